"""What is rehearsed is what is deployed."""

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Heater, Oven, heater_data, heater_task
from torch_stc.plants.draws import Draws
from torch_stc.simulation.rehearsal import rehearse

STEPS = 90


class OneDraw:
    """The plant of a rehearsal, as a user's."""

    def __init__(self, controller, start, load):
        self.draws = Draws(controller.predictor(), controller.objective, start, STEPS, load, 0)

    def reset(self, state=None):
        return self.draws.reset()[0]

    def step(self, input):
        return self.draws.step(np.zeros(1, int), input.numpy()[None])[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"move_cost": 0.05},
        {"wake": True, "max_hold": 25, "min_hold": 2},
        {"loss": 0.3, "delay": 2, "input_cost": stc.QuadraticCost([[1e-6]])},
        {"state_limits": [(15, 52)], "input_levels": [range(0, 101, 5)]},
    ],
    ids=lambda changes: "+".join(changes),
)
@pytest.mark.parametrize("observer", [False, True])
def test_a_rehearsal_costs_what_a_run_on_the_same_plant_does(oven, observer, changes):
    model, task = (
        (oven.model, Oven.task(**changes)) if observer else (stc.GPDynamics.fit(heater_data()), heater_task(**changes))
    )
    controller, load = QUICK.plan(model, task), torch.tensor([[12.0]], dtype=torch.float64)
    start = model.observer.start[None] if observer else task.initial_state[None]
    plant = OneDraw(controller, start, load)
    run = stc.simulate(plant, controller.start(), steps=STEPS, seed=0)
    true = stc.Trajectory(plant.draws.states[0, :, :1], run.inputs, run.holds, task=task)
    rehearsal = rehearse(controller, controller.predictor(), start, STEPS, loads=load)
    assert rehearsal.totals.item() == pytest.approx(true.total())
    assert rehearsal.breaches.item() == pytest.approx(true.breach())


def test_the_total_counts_each_cost_once():
    task = stc.Task(
        [(-9, 9)], [(-9, 9)], cost=stc.QuadraticCost([[1.0]]), input_cost=stc.QuadraticCost([[0.1]]), move_cost=7
    )
    states, inputs = (torch.tensor(each, dtype=torch.float64)[:, None] for each in ([5, 2, 1, 0], [3, 3, 1]))
    run = stc.Trajectory(states, inputs, torch.tensor([2, 1]), task=task)
    assert run.total() == pytest.approx(run.state_cost() + 19 * task.input_cost([1.0]).item() + 2 * 0.1 + 7)


def test_a_lost_plant_is_charged_to_the_end():
    controller = stc.baselines.periodic_lqr(([[1.5]], [[0.01]]), stc.Task([(-1, 1)], [(-1, 1)]), hold=1)
    rehearsal = rehearse(controller, controller.predictor(), torch.tensor([[0.9], [0.0]], dtype=torch.float64), 50)
    assert rehearsal.settled.tolist() == [False, True]
    assert rehearsal.totals.tolist() == pytest.approx([55, 5], abs=1)


def test_a_run_that_the_user_started_has_its_link_imitated():
    controller = QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task(loss=0.4, delay=3))
    ours, expected = (stc.simulate(Heater(), each, seed=1) for each in (controller.start(), controller))
    assert ours.lost.any()
    assert not ours.inputs[:3].any()
    assert torch.equal(ours.states, expected.states)
    assert ours.total() == expected.total()
