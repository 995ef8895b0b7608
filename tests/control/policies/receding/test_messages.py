"""No message is wasted: where nothing can be gained, the holds are long."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.compiled import Compiled
from experiments.support.random_plants import Case
from tests.helpers import QUICK, Heater, Oven, Shed, heater_data, heater_step, heater_task, linear_data, needs, uniform
from torch_stc.control.fleet import Fleet
from torch_stc.control.policies.receding.search import Search
from torch_stc.control.run import Report, Runtime


def linear_plant(A, B):
    return stc.plants.from_numpy(lambda x, u: np.array(A) @ x + np.array(B) @ u)


def mean_total(plant, controller, starts, steps=120):
    """A controller does not know when its run ends. So it pays only for the part of its last hold that was used."""
    runs = [stc.simulate(plant, controller, steps=steps, initial_state=each) for each in starts]
    return np.mean([run.total() - run.task.message_cost * (run.holds.sum() - steps) / run.holds[-1] for run in runs])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::torch_stc.ConvergenceWarning", "ignore::torch_stc.RunWarning")
def test_on_its_own_model_it_is_as_good_as_the_best_periodic_lqr(seed):
    random = np.random.default_rng(seed)
    A, B = np.eye(2) + 0.1 * np.array([[0, 1], random.uniform(-1, 0.1, 2)]), [[0], [random.uniform(0.05, 0.3)]]
    task = stc.Task([(-1, 1)] * 2, [(-1, 1)], message_cost=10 ** random.uniform(-2, -0.5), max_hold=12)
    model, plant, starts = stc.GPDynamics.fit(linear_data(A.tolist(), B)), linear_plant(A, B), 0.8 * uniform(seed, 4, 2)
    best = min(mean_total(plant, stc.baselines.periodic_lqr(model, task, hold=hold), starts) for hold in (2, 4, 6, 12))
    assert mean_total(plant, QUICK.plan(model, task), starts) < 1.01 * best


@pytest.mark.parametrize("size", [-3, 3])
def test_errors_of_the_value_buy_no_messages(size):
    """The heater needs 27 steps at full power, and its value is off by factors of up to 100."""
    controller = QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task(setpoint=[65]))
    spoiled = copy.deepcopy(controller)
    spoiled.value.remainder.weights += size * uniform(0, *spoiled.value.remainder.weights.shape).abs()
    sound, run = (stc.simulate(Heater(), each) for each in (controller, spoiled))
    assert run.messages <= sound.messages + 1 <= 13
    assert run.total() < 1.01 * sound.total()


@pytest.mark.slow
def test_three_cars_send_as_seldom_as_periodic_lqr():
    A = np.eye(6) + 0.1 * np.pad(np.eye(3, k=-1) - np.eye(3), ((0, 3), (3, 0)))
    B = 0.1 * np.eye(6, 3, k=-3)
    task, plant = stc.Task([(-5, 5)] * 3 + [(-3, 3)] * 3, [(-3, 2)] * 3), linear_plant(A, B)
    x, u = (3 * uniform(0, 100, 9)).split([6, 3], 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, x @ torch.tensor(A).T + u @ torch.tensor(B).T))
    controller, starts = QUICK.plan(model, task), uniform(1, 6, 6) * torch.tensor([3] * 3 + [1.5] * 3)
    assert np.mean([stc.simulate(plant, controller, initial_state=each).messages for each in starts]) < 12
    periodic = stc.baselines.periodic_lqr(model, task, hold=10)
    assert mean_total(plant, controller, starts) < mean_total(plant, periodic, starts)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_stc.ConvergenceWarning")
def test_one_input_follows_a_circle():
    def step(x, u):
        return x + 0.1 * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])

    random, turned = np.random.default_rng(0), 0.05 * np.arange(300)
    x, u = random.uniform([-2, -2, -np.pi], [2, 2, np.pi], (300, 3)), random.uniform([0, -2], [1, 2], (300, 2))
    task = stc.Task([(-2, 2), (-2, 2), (-np.pi, np.pi)], [(0, 1), (-2, 2)], angles=[2], initial_state=[1, 0, np.pi / 2])
    learner = stc.Learner(task, planner=QUICK, seed=0).fit(stc.Transitions(x, u, step(x.T, u.T).T))
    circle = np.c_[np.cos(turned), np.sin(turned), (turned + 1.5 * np.pi) % math.tau - np.pi]
    run = stc.simulate(stc.plants.from_numpy(step), learner.controller, steps=126, setpoint=circle)
    assert run.messages == 13
    assert (run.states - run.setpoints)[:, :2].abs().max() < 0.05


@pytest.mark.parametrize("wake", [False, True])
def test_a_price_on_energy_buys_no_messages(oven, wake):
    task = Oven.task(max_hold=60, message_cost=0.2, wake=wake, input_cost=stc.PolynomialCost({(1,): 2e-3}))
    run = stc.simulate(Oven(), QUICK.plan(oven.model, task), steps=600, seed=0)
    assert run.messages <= 13
    # At rest x = 20 + 0.6 u, so (x − 50)² / 2450 + 0.002 u is least at 45.9.
    assert run.states[-100:].mean() == pytest.approx(45.9, abs=0.3)


def test_a_cost_with_no_curvature_rests_where_it_is_least():
    # At rest x = 20 + 0.6 u, so 10⁻⁴ (e⁴ + u) is least at e³ = −1 / 2.4.
    costs = {"cost": stc.PolynomialCost({(4,): 1e-4}), "input_cost": stc.PolynomialCost({(1,): 1e-4})}
    controller = QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task(message_cost=0.1, **costs))
    run = stc.simulate(stc.plants.from_numpy(heater_step), controller, steps=300)
    assert run.states[-1].item() == pytest.approx(45 - 2.4 ** (-1 / 3), abs=0.03)
    assert run.messages <= 31


class Hot(Shed):
    """The air is so warm that the shed rests above its setpoint with the heater off."""

    @property
    def disturbances(self):
        return np.full((self.rows, 1), 32.0)


@pytest.fixture(scope="module")
def too_warm(noisy_shed):
    task = replace(noisy_shed.task, setpoint=torch.tensor([28.0]), initial_state=torch.tensor([40.0]))
    return QUICK.plan(noisy_shed.model, task)


def test_with_the_input_at_a_bound_it_sleeps(too_warm):
    run = stc.simulate(Hot(noise=0.1), too_warm, steps=300, seed=0)
    assert run.inputs.max() == 0
    assert run.messages <= 11


@needs("cc")
@pytest.mark.slow
def test_so_do_the_distilled_copy_and_its_c(too_warm, tmp_path):
    distilled = too_warm.distil()
    assert stc.simulate(Hot(noise=0.1), distilled, steps=300, seed=0).messages <= 12
    lives = distilled.start(), Compiled(distilled.export_c(tmp_path, name="shed"), "shed").start()
    for reading in (40.0, 34.0, 32.5):
        orders = [np.hstack([*live([reading], disturbances=[32.0]), *live.window]) for live in lives]
        np.testing.assert_allclose(orders[1], orders[0], atol=1e-2)
    assert orders[1][[0, 1, 3]].tolist() == [0, 30, np.inf]


def test_plants_with_schedules_of_their_own_are_searched_together(shed, monkeypatch):
    sizes, order = [], Search.order
    monkeypatch.setattr(Search, "order", lambda *given: (sizes.append(len(given[1].belief.state)), order(*given))[1])
    schedules = [np.repeat([[45], [40 + 3 * plant]], [5 + 4 * plant, 30], 0) for plant in range(5)]
    reports = [Report([[45.0]], disturbances=[[20.0]], setpoints=each) for each in schedules]
    together = Fleet(Runtime(shed.controller), 5).answer(np.arange(5), reports)
    assert sizes == [5]
    alone = [shed.controller.start()([45.0], disturbances=[20.0], setpoint=each) for each in schedules]
    np.testing.assert_allclose(
        np.c_[together.inputs[:, 0], together.hold], [np.hstack(each) for each in alone], atol=1e-6
    )


@pytest.mark.slow
def test_an_oscillator_takes_the_long_holds_that_it_plans():
    # Its best hold lies beyond half a period, where a held input loses control. If that peak of the cost bars the
    # first hold alone, each plan is one short hold and then long ones, which never come.
    case = Case(228)
    controller = case.learner().controller
    run = stc.simulate(case, controller, steps=600, seed=0)
    assert run.messages < 30
