from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Oven, linear_data


def test_losses_are_paid_for_and_leave_the_input(model, task):
    controller = stc.baselines.periodic_lqr(model, replace(task, loss=0.3), hold=2)
    run = stc.simulate(stc.plants.Pendulum(noise=0.01), controller, steps=1500, seed=0)
    lost = run.message_steps[run.lost]
    assert run.lost.double().mean() == pytest.approx(0.3, abs=0.04)
    assert run.holds[run.lost].eq(1).all()
    assert torch.equal(run.inputs[lost], run.inputs[lost - 1])
    assert torch.equal(run.lost, stc.simulate(stc.plants.Pendulum(), controller, steps=1500, seed=0).lost)


def test_it_predicts_through_the_delay(model, task):
    plant, late = stc.plants.Pendulum(), QUICK.plan(model, replace(task, delay=3))
    run = stc.simulate(plant, late, initial_state=[0.3, 0])
    direct = stc.simulate(plant, QUICK.plan(model, task), initial_state=run.states[3], steps=97)
    assert run.inputs[:3].eq(0).all()
    torch.testing.assert_close(run.states[3:], direct.states, rtol=0, atol=0.01)
    with pytest.raises(TypeError, match="start"):
        late([0, 0])


def test_the_gain_under_loss_is_the_best_by_the_second_moments():
    """For x' = 1.2 x + u, the cost of a gain under geometric overruns is a sum that can be searched."""
    loss, hold, gains = 0.2, 2, np.linspace(-1, -0.3, 7001)[:, None]
    steps = np.arange(1, hold + 3)
    reached = 1.2**steps + gains * (1.2**steps - 1) / 0.2
    odds = np.array([0.8, 0.16, 0.04])
    costs = (reached**2).cumsum(1)[:, hold - 1 :] @ odds / (1 - (reached**2)[:, hold - 1 :] @ odds).clip(1e-9)
    task = stc.Task([(-1, 1)], [(-9, 9)], cost=stc.QuadraticCost([[1]]), loss=loss)
    controller = stc.baselines.periodic_lqr(([[1.2]], [[1]]), task, hold=hold, input_weight=0)
    assert controller([1.0])[0].item() == pytest.approx(gains[costs.argmin(), 0], abs=1e-3)


def test_a_lossy_link_changes_the_plan_and_not_the_learning():
    plant = stc.plants.from_numpy(lambda x, u: 1.2 * x + u)
    tasks = [stc.Task([(-1, 1)], [(-1, 1)], initial_state=[0.5], **link) for link in ({}, {"loss": 0.3, "delay": 1})]
    direct, lossy = (
        stc.Learner(task, planner=QUICK, seed=0).learn(plant, episodes=2, steps=30, progress=False) for task in tasks
    )
    assert direct.history == lossy.history
    assert stc.simulate(plant, lossy.controller, seed=0).late_error() < 0.01


def test_limits_allow_for_a_hold_that_runs_on():
    model = stc.GPDynamics.fit(linear_data([[1.0]], [[0.2]]))
    task = stc.Task([(-1, 1)], [(-1, 1)], initial_state=[-0.9], state_limits=[(-np.inf, 0.05)], loss=0.2)
    plant = stc.plants.from_numpy(lambda x, u: x + 0.2 * u)
    result = stc.evaluate(plant, QUICK.plan(model, task), task, runs=20, steps=40, progress=False)
    assert result.settled_share >= 0.95


def test_with_an_observer(oven):
    run = stc.simulate(Oven(), QUICK.plan(oven.model, Oven.task(loss=0.3, delay=2)), steps=150, seed=0)
    assert run.lost.any()
    assert run.late_error() < 0.02


def test_an_unstable_plant_is_steered_more_gently_where_a_message_may_be_lost():
    model = stc.GPDynamics.fit(linear_data([[1.2]], [[0.3]]))
    sure, lossy = (QUICK.plan(model, stc.Task([(-1, 1)], [(-1, 1)], loss=loss))([0.5])[0] for loss in (0, 0.3))
    assert sure < lossy < -0.5 * 0.2 / 0.3


@pytest.mark.slow
def test_the_cart_pole_stays_up_over_a_lossy_link():
    plant = stc.plants.CartPole()
    learner = stc.Learner(plant.task(loss=0.2, delay=1), planner=QUICK, seed=0).learn(plant, episodes=6, progress=False)
    runs = [stc.simulate(plant, learner.controller, steps=200, seed=seed) for seed in range(20)]
    assert max(run.late_error() for run in runs) < 0.05
