import copy
import math
import pickle

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import same_decisions, uniform


@pytest.mark.parametrize("batch", [(), (0,), (3,), (2, 2)])
def test_shapes_and_types(any_controller, batch):
    input, hold = any_controller(np.zeros((*batch, 2), dtype=np.float32))
    assert (input.shape, input.dtype) == ((*batch, 1), torch.float64)
    assert (hold.shape, hold.dtype) == (batch, torch.int64)


@pytest.mark.parametrize("size", [1, 10, 1e10, 1e160, 1e308])
def test_any_finite_state_gets_a_decision_within_the_limits(any_controller, size):
    input, hold = any_controller(size * uniform(0, 8, 2))
    assert (input.abs() <= 1.5).all()
    assert ((hold >= 1) & (hold <= 10)).all()


def test_a_batch_decides_like_single_states(any_controller):
    states = uniform(1, 4, 2)
    singles = [torch.stack(part) for part in zip(*map(any_controller, states), strict=True)]
    torch.testing.assert_close(list(any_controller(states)), singles, rtol=0, atol=1e-4)


def test_the_input_can_enter_a_users_own_graph(any_controller):
    weight = torch.ones(1, requires_grad=True)
    input, _ = any_controller([0.5, 0])
    (weight * input).sum().backward()
    assert weight.grad.item() == pytest.approx(input.item())


def test_bad_states(any_controller):
    with pytest.raises(ValueError, match="NaN"):
        any_controller([math.nan, 0])
    with pytest.raises(ValueError, match="state has 3 entries, but state_bounds describes 2 states"):
        any_controller([0, 0, 0])


def test_saved_alone(any_controller, tmp_path):
    any_controller.save(tmp_path / "controller.pt")
    loaded = stc.Controller.load(tmp_path / "controller.pt")
    assert same_decisions(loaded, any_controller)
    assert loaded.task.message_cost == 0.3


def test_it_stays_in_float64_inside_a_float32_network(any_controller):
    assert same_decisions(torch.nn.Sequential(copy.deepcopy(any_controller)).float()[0], any_controller)


def test_pickling(any_controller):
    assert same_decisions(pickle.loads(pickle.dumps(any_controller)), any_controller)
