"""A plan pays for leaving the data."""

import warnings

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.drones import Planar
from tests.helpers import QUICK, uniform

TASK = stc.Task([(-1, 1)] * 2, [(-1, 1)], cost=stc.QuadraticCost(np.diag([1, 0.01])), message_cost=0.01)


def cart(x, u):
    return torch.cat([x[..., :1] + 0.1 * x[..., 1:], x[..., 1:] + 0.1 * u], -1)


def planned(reach, task=TASK):
    x, u = uniform(0, 60, 3).split([2, 1], 1)
    return QUICK.plan(stc.GPDynamics.fit(stc.Transitions(x, reach * u, cart(x, reach * u))), task)


def test_three_integrators_are_not_lost_to_a_saturation_just_beyond_the_data():
    def chain(x, u):
        return x + 0.1 * torch.cat([x[..., 1:], 5 * u.clamp(-0.12, 0.12)], -1)

    task = stc.Task([(-1, 1)] * 3, [(-1, 1)], cost=stc.QuadraticCost(np.diag([1, 0.01, 0.01])), message_cost=0.2)
    x, u = uniform(0, 60, 4).split([3, 1], 1)
    controller = QUICK.plan(stc.GPDynamics.fit(stc.Transitions(x, 0.1 * u, chain(x, 0.1 * u))), task)
    assert stc.simulate(stc.plants.from_torch(chain), controller, initial_state=[0.8, 0, 0]).late_error() < 0.01


def test_gentle_data_give_gentler_inputs_and_small_ones_stay_as_they_are():
    gentle, bold = planned(0.1), planned(1.0)
    assert bold([0.2, 0])[0] == -1
    assert -0.7 < gentle([0.2, 0])[0] < -0.1
    assert gentle([0.005, 0])[0] == pytest.approx(bold([0.005, 0])[0].item(), rel=0.02)


def test_plants_side_by_side_decide_as_each_does_alone():
    controller, states = planned(0.1), torch.tensor([[0.8, 0], [0.005, 0], [-0.5, 0.3]])
    together = controller(states)[0]
    torch.testing.assert_close(together, torch.stack([controller(state)[0] for state in states]))


def test_a_setpoint_beyond_the_data_is_still_reached():
    x, u = (0.2 * uniform(0, 60, 3)).split([2, 1], 1)
    controller = QUICK.plan(stc.GPDynamics.fit(stc.Transitions(x, u, cart(x, u))), TASK)
    run = stc.simulate(stc.plants.from_torch(cart), controller, initial_state=[0, 0], setpoint=[0.9, 0], steps=150)
    assert run.late_error() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_drone_that_saturates_beyond_its_pilots_data(seed):
    drone = Planar()
    learner = drone.learner(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert stc.simulate(drone, learner.controller).total() < 1.25 * drone.tuned_lqr()
