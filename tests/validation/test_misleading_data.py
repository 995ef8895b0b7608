"""Data that could give a model which misleads the planner."""

import itertools

import numpy as np
import pytest
import torch
from scipy.integrate import odeint

import torch_stc as stc
from experiments.support.hardware import RIGS, Running
from tests.helpers import QUICK, Heater, as_log, heater_step, heater_task, learned, pendulum_data, uniform
from torch_stc.validation.regimes import other_regime


@pytest.mark.slow
@pytest.mark.parametrize("episodes", [3, 6])
def test_a_daily_swing_is_a_load_and_not_a_state(episodes):
    plant = Heater(noise=0.05, swing=5)
    learner = learned(plant, heater_task(), episodes=episodes, observer=True)
    stc.simulate(plant, learner.controller, steps=388)
    assert learner.observer.order == 1
    assert np.sqrt(np.mean((np.array(plant.temperatures[101:]) - 45) ** 2)) < 0.25


def test_without_an_observer_that_swing_is_named():
    with pytest.warns(stc.DataWarning, match="slow load.*observer=True"):
        learned(Heater(noise=0.05, swing=5), heater_task(), planner=QUICK)


def cart_with_a_stop(x, u):
    position, speed, angle, rate = x + 0.05 * np.array([x[1], u[0], x[3], 20 * np.sin(x[2]) - 2 * u[0] * np.cos(x[2])])
    if abs(position) >= 0.5:
        return [0.5 * np.sign(position), 0, angle, rate + 2 * speed]
    return [position, speed, angle, rate]


@pytest.mark.slow
def test_an_end_stop_is_left_out_and_named():
    plant = stc.plants.from_numpy(cart_with_a_stop)
    task = stc.Task([(-0.5, 0.5), (-2, 2), (-0.4, 0.4), (-2, 2)], [(-10, 10)], initial_state=[0.2, 0, 0.1, 0])
    with pytest.warns(stc.DataWarning, match="rows 16, 17 of .* another law"):
        learner = learned(plant, task, episodes=4, seed=101)
    A, B = np.eye(4) + 0.05 * np.array([[0, 1, 0, 0], [0] * 4, [0, 0, 0, 1], [0, 0, 20, 0]]), [[0], [0.05], [0], [-0.1]]
    periodic = [stc.baselines.periodic_lqr((A, B), task, hold=hold) for hold in range(1, 6)]
    best = min(stc.simulate(plant, each).total(task) for each in periodic)
    assert stc.simulate(plant, learner.controller).total(task) < 1.15 * best


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_bounce_is_another_regime_and_a_bend_is_not(task, noise):
    data = pendulum_data(210, noise=noise)
    bounced = data.next_states[:, 0] > 1.55
    reached = torch.where(bounced[:, None], data.next_states * torch.tensor([1, -0.7]), data.next_states)
    assert 2 <= bounced.sum() <= 8
    assert not other_regime(data, task).any()
    assert torch.equal(other_regime(stc.Transitions(data.states, data.inputs, reached), task), bounced)


def test_a_saturating_input_is_no_other_regime():
    x, u = uniform(0, 200, 2).split(1, 1)
    data = stc.Transitions(x, u, 0.9 * x + u.clamp_max(0.8))
    assert not other_regime(data, stc.Task([(-1, 1)], [(-1, 1)])).any()


def column_step(x, u):
    """Four stages of an extraction, which settle within a step."""

    def rates(x, time):
        liquid, gas = np.split(x, 2)
        transfer = 5 * (liquid - gas**2)
        return np.r_[
            -u[0] / 5 * np.diff(liquid, prepend=0.6) - transfer, u[1] / 5 * np.diff(gas, append=0.05) + transfer
        ]

    return odeint(rates, x, [0, 1], rtol=1e-8, atol=1e-10)[-1]


@pytest.mark.slow
def test_collinear_states_leave_a_stable_plant_stable():
    start, resting_input = np.repeat([0.4, 0.2], 4), [150, 180]
    rest = column_step(column_step(column_step(start, resting_input), resting_input), resting_input)
    task = stc.Task([(0, 1)] * 8, [(5, 500), (10, 1000)], initial_state=start, setpoint=rest)
    plant = stc.plants.from_numpy(column_step)
    learner = learned(plant, task, episodes=6, seed=100, planner=QUICK)
    assert stc.simulate(plant, learner.controller).total(task) < 1.1


@pytest.mark.slow
def test_a_thermostats_log_gives_a_controller_that_beats_it():
    """A radiator that gives most of its heat when half open, under weather that is not logged."""

    class LinearConstraints:
        def reset(self, state=None):
            self.air, self.water, self.clock, self.random = 19.0, 25.0, 0, np.random.default_rng(0)
            return [self.air]

        def step(self, input):
            for _ in range(3):
                emitted = 0.012 * (self.water - self.air)
                self.air += emitted + 0.01 * (5 + 4 * np.sin(self.clock / 23) - self.air)
                self.water += 0.2 * float(input[0]) * (60 - self.water) - 8 * emitted
            self.clock += 1
            return [round(self.random.normal(self.air, 0.05), 1)]

    def thermostat():
        valve = 0.0

        def decide(air):
            nonlocal valve
            valve = float(air < 21) if abs(air - 21) > 0.3 else valve
            return [valve]

        return decide

    task = stc.Task([(15, 25)], [(0, 1)], setpoint=[21], max_hold=36, message_cost=0.02)
    logged = stc.simulate(LinearConstraints(), thermostat(), steps=1000)
    learner = stc.Learner(task, observer=True, planner=QUICK, seed=0).fit(as_log(logged))
    run = stc.simulate(LinearConstraints(), learner.controller, steps=1000)
    switches = int(logged.inputs.diff(dim=0).abs().sum())
    assert run.total(task) < logged.state_cost(task) + 0.02 * switches
    assert run.messages < 250


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_stc.ConvergenceWarning")
def test_falls_do_not_keep_an_observer_from_learning_to_balance():
    rig = RIGS["cart-pole"]
    learner = stc.Learner(rig.task(max_hold=100), observer=True, planner=QUICK, seed=0)
    learner.learn(Running(rig), episodes=7, steps=60, progress=False)
    assert stc.simulate(Running(rig), learner.controller, steps=150, seed=0).stopped is None


@pytest.mark.parametrize("observer", [False, True])
def test_a_step_test_from_cold(observer):
    path = torch.tensor(list(itertools.accumulate([50] * 99, heater_step, initial=20.0))).double().round(decimals=2)
    log = stc.Transitions(path[:-1, None], torch.full((99, 1), 50), path[1:, None])
    with pytest.warns(stc.DataWarning, match=r"assumed to have rested at \(20\) under the input \(0\)"):
        learner = stc.Learner(heater_task(), observer=observer, planner=QUICK, seed=0).fit(log)
    assert len(learner.transitions) == 99
    assert stc.simulate(Heater(), learner.controller).states[-1].item() == pytest.approx(45, abs=0.05)
