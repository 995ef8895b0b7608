import warnings

import numpy as np
import pytest

import torch_stc as stc
from experiments.support.hardware import RIGS, Running, Sensor
from tests.helpers import QUICK, Oven, as_log, heater_step, heater_task, oven_log


class Heater:
    """With a faulty ``sensor`` of the state, or a faulty ``actuator`` of this input and the one before it."""

    def __init__(self, sensor=lambda x: x, actuator=lambda now, before: now):
        self.sensor, self.actuator = sensor, actuator

    def reset(self, state=None):
        self.x, self.before = 20.0, 0.0
        return [self.sensor(self.x)]

    def step(self, input):
        self.x, self.before = heater_step(self.x, self.actuator(float(input[0]), self.before)), float(input[0])
        return [self.sensor(self.x)]


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]


def learning(plant, task=None, episodes=4, seed=0, **options):
    learner = stc.Learner(task or heater_task(), planner=QUICK, seed=seed)
    return said(lambda: learner.learn(plant, episodes=episodes, progress=False, **options))


FAULTS = {
    "stuck": (Heater(lambda x: 20.0), "sensor of state 0 seems frozen"),
    "kelvin": (Heater(lambda x: x + 273.15), "readings lie outside state_bounds"),
    "late": (Heater(actuator=lambda now, before: before), "explains the plant poorly.*observer=True"),
    "on or off": (Heater(actuator=lambda now, before: 100.0 * (now > 50)), "explains the plant poorly.*input_levels"),
    "unplugged": (Heater(lambda x: x + 25, lambda now, before: 10.0), "input 0 has no effect"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_learn_names_the_fault(fault):
    plant, message = FAULTS[fault]
    with pytest.warns(stc.DataWarning, match=message), warnings.catch_warnings():
        warnings.simplefilter("ignore", (stc.SetpointWarning, stc.ConvergenceWarning, stc.RunWarning))
        stc.Learner(heater_task(), planner=QUICK, seed=0).learn(plant, episodes=4, progress=False)


@pytest.mark.parametrize("fault", ["kelvin", "late", "on or off", "unplugged"])
def test_fit_names_it_too(fault):
    (plant, message), random = FAULTS[fault], np.random.default_rng(0)
    log = as_log(stc.simulate(plant, lambda _: [random.uniform(0, 100)], steps=200))
    with pytest.warns(stc.DataWarning, match=message), warnings.catch_warnings():
        warnings.simplefilter("ignore", (stc.SetpointWarning, stc.ConvergenceWarning))
        stc.Learner(heater_task(), planner=QUICK).fit(log)


class Tripping(Heater):
    finished = property(lambda self: self.x > 22)


def test_episodes_that_keep_ending_early():
    assert any("ended early, most because the plant ended the run" in text for text in learning(Tripping()))


@pytest.mark.slow
def test_a_hidden_state_is_named_until_there_is_an_observer():
    assert "not the whole state" in said(lambda: stc.Learner(Oven.task(), planner=QUICK).fit(oven_log(200)))[0]
    assert said(lambda: stc.Learner(Oven.task(), planner=QUICK, observer=True).fit(oven_log(200))) == []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_input_that_saturates_early_is_no_fault(seed):
    plant = Heater(actuator=lambda now, before: min(now, 100))
    assert learning(plant, heater_task(input_bounds=[(0, 255)]), seed=seed) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant", [stc.plants.Pendulum(noise=0.02), stc.plants.BatchReactor(), stc.plants.TwoTanks()], ids=type
)
def test_sound_plants_hear_nothing(plant):
    assert learning(plant, plant.task(), 3) == []


def test_a_hidden_tank_is_named_though_a_smooth_input_almost_hides_it():
    rig, steps = RIGS["tanks"], iter(range(1000))

    def smooth(_):
        step = next(steps)
        return [3.3 + 1.5 * np.sin(step / 9) + np.sin(step / 23)]

    log = as_log(stc.simulate(Running(rig._replace(sensors=[Sensor(1, (0.05, 0.6), 1e-4, 1e-5)])), smooth, steps=1000))
    assert "not the whole state" in said(lambda: stc.Learner(rig.task(), planner=QUICK).fit(log))[0]
