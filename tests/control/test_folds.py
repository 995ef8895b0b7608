"""Equilibria that fold back, on the saddle of the hard plants."""

import pytest
import torch

import torch_stc as stc
from experiments.support.families import saddle_rate
from tests.helpers import QUICK
from torch_stc.learner.modelling import Modeller

SHARE = 0.7
# Its equilibria solve x + s v (1 + 3 (1 − s) v) + 3 (1 − s)² v² x = 0, with v = 2 u.
PUSHES = torch.linspace(-2, 2, 4001).double()
FOLD = float((-SHARE * PUSHES * (1 + 3 * (1 - SHARE) * PUSHES) / (1 + 3 * (1 - SHARE) ** 2 * PUSHES**2)).max())


def saddle(x, u):
    return x + torch.stack(saddle_rate(0.06, SHARE)(x.movedim(-1, 0), u.movedim(-1, 0), [0]), -1)


def planned(equations, hidden_bounds):
    task = stc.Task([(-1, 1)], [(-1, 1)], message_cost=0.02, max_hold=10)
    modeller = Modeller(True, False, equations, None, torch.tensor(hidden_bounds).double())
    return QUICK.plan(modeller.before_any_data(task, torch.device("cpu")), task)


@pytest.fixture(scope="module")
def controller():
    """The middle of these bounds lies on the far branch."""
    return planned(saddle, [(-0.4, 2)])


def test_it_rests_on_the_branch_that_is_easier_to_control(controller):
    assert torch.cat(controller.planned_target()) == pytest.approx([0, 0, 0], abs=1e-3)


def test_it_aims_short_of_the_fold_and_says_so(controller):
    assert controller.holdable()[0].tolist() == pytest.approx([-torch.inf, 2 / 3 * FOLD], rel=0.02)
    live, state = controller.start(), torch.zeros(2).double()
    with pytest.warns(stc.SetpointWarning, match="held safely only"):  # noqa: PT031
        for _ in range(40):
            input, hold = live(state[:1], setpoint=[1.5 * FOLD])
            for _ in range(hold):
                state = saddle(state, input)
    assert state[0] == pytest.approx(2 / 3 * FOLD, abs=0.01)


def test_an_input_at_its_bound_is_no_fold():
    controller = planned(lambda x, u: x + 0.1 * torch.stack([x[..., 1], x[..., 0] + 0.3 * u[..., 0]], -1), [(-1, 1)])
    assert controller.holdable().isinf().all()
