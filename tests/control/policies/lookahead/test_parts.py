import copy

import pytest
import torch

import torch_stc as stc
from tests.helpers import uniform
from torch_stc.control.equilibrium import Linearisation
from torch_stc.control.objective import Objective
from torch_stc.control.policies.lookahead import PerStepComparison, RecoverableSet, Reference, WideSearch
from torch_stc.control.policies.lookahead.terminal_set import RECOVERY


@pytest.mark.parametrize("side", [-1, 1])
def test_an_unstable_state_is_recoverable_as_far_as_an_input_holds_it(side):
    """x' = 1.25 x + u rests at x = −4 u, and runs away beyond."""
    zero = torch.zeros(1, dtype=torch.float64)
    local = Linearisation(zero, zero, zero, zero[None], zero.new_tensor([[1.25, 1.0]]))
    recoverable = RecoverableSet.of(Objective(stc.Task([(-9, 9)], [(-1, 2)])), local).half_spaces
    edge = zero.new_tensor([[RECOVERY * {-1: -8, 1: 4}[side]]])
    assert recoverable.excess(edge, zero[None, None]).max() == pytest.approx(0, abs=1e-9)


def with_parts(controller, *parts):
    changed = copy.deepcopy(controller)
    changed.parts.extend(parts)
    return changed


def test_only_the_plants_near_a_reference_track_it(controller):
    errors = torch.linspace(0.8, 0, 20, dtype=torch.float64)[:, None] * torch.tensor([1, -0.3])
    forms = 50 * torch.eye(2, dtype=torch.float64).expand(20, 2, 2)
    tracking = with_parts(controller, Reference(errors, 0 * errors[:, :1], 0 * forms[:, :1], forms, 15))
    states = torch.stack([1.5 * errors[8], -1.5 * errors[8], 1.5 * errors[10]])
    inputs = tracking(states)[0]
    torch.testing.assert_close(inputs, torch.stack([tracking(state)[0] for state in states]), rtol=0, atol=1e-5)
    assert ((inputs - controller(states)[0]).abs()[:, 0] > 1e-3).tolist() == [True, False, True]


def test_the_order_of_the_parts_changes_no_decision(oven):
    forwards = with_parts(oven.controller, PerStepComparison(), WideSearch())
    backwards = copy.deepcopy(forwards)
    backwards.parts = torch.nn.ModuleList(reversed(backwards.parts))
    readings = 50 + 30 * uniform(0, 5, 1)
    torch.testing.assert_close(forwards.maps(readings), backwards.maps(readings), rtol=0, atol=1e-4)


def test_some_holds_score_as_they_do_among_all(oven):
    controller, holds = oven.controller, oven.controller.lqr.holds
    situation = controller.first_situation(50 + 30 * uniform(0, 5, 1))
    among_all = [part[1::3] for part in controller.options(situation, holds)]
    torch.testing.assert_close(list(controller.options(situation, holds[1::3])), among_all, rtol=0, atol=1e-5)
