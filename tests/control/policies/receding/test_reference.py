import copy

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, pendulum_step, uniform
from torch_stc.control.policies.receding.backup import best_options
from torch_stc.control.policies.receding.reference import Reference


def tracking(controller, errors, inputs):
    changed, forms = copy.deepcopy(controller), 50 * torch.eye(2, dtype=torch.float64).expand(len(errors), 2, 2)
    changed.reference = Reference(errors, inputs, 0 * forms[:, :1], forms, len(errors) - 5)
    return changed


def test_only_the_plants_near_a_reference_track_it(controller):
    errors = torch.linspace(0.8, 0, 20, dtype=torch.float64)[:, None] * torch.tensor([1, -0.3])
    tracker = tracking(controller, errors, 0 * errors[:, :1])
    states = torch.stack([1.5 * errors[8], -1.5 * errors[8], 1.5 * errors[10]])
    inputs = tracker(states)[0]
    torch.testing.assert_close(inputs, torch.stack([tracker(state)[0] for state in states]), rtol=0, atol=1e-5)
    assert ((inputs - controller(states)[0]).abs()[:, 0] > 1e-3).tolist() == [True, False, True]


@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning")
def test_on_a_reference_through_the_seam_it_orders_the_references_input():
    x, u = (uniform(0, 200, 3) * torch.tensor([np.pi, 3, 1.5])).split([2, 1], 1)
    task = stc.Task([(-np.pi, np.pi), (-3, 3)], [(-1.5, 1.5)], angles=[0], max_hold=4, initial_state=[0, 0])
    controller = QUICK.quick_plan(
        stc.GPDynamics.fit(stc.Transitions(x, u, pendulum_step(x, u)), angles=[0]), task, None
    )
    states, input = [x.new_tensor([[2.6, 1.0]])], x.new_tensor([[1.2]])
    for _ in range(19):
        states.append(pendulum_step(states[-1], input))
    errors = controller.objective.unit_error(torch.cat(states))
    assert errors[:, 0].diff().min() < -1
    inputs, holds = tracking(controller, errors, (input / 1.5).expand(20, 1))(task.error(torch.cat(states[:6])))
    assert inputs.flatten().tolist() == pytest.approx([1.2] * 6, abs=0.02)
    assert holds.tolist() == [4] * 6


def test_the_backup_finds_the_least_of_a_grid_of_inputs(controller):
    objective, inputs = controller.objective, torch.linspace(-1.5, 1.5, 601, dtype=torch.float64)[:, None]
    start, hold = inputs.new_tensor([[0.5, -0.2]]), 4
    found = best_options(controller.design(), controller.first_situation(start), [hold])[0]
    state, totals = start.expand(len(inputs), -1), 0
    for _ in range(hold):
        state = pendulum_step(state, inputs)
        totals = totals + objective.error_cost(state)
    best = inputs[(totals + controller.value(objective.unit_error(state))).argmin()]
    assert objective.inputs.from_unit(found).item() == pytest.approx(best.item(), abs=0.02)
