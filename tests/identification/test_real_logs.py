"""Logs in which things happen that nobody logged, sensors that report on change, and bounds that should not matter."""

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.homes import DAY, Den, HeatPump
from tests.helpers import QUICK, Oven, oven_log
from torch_stc.identification.dataset import Dataset
from torch_stc.identification.events import find_events
from torch_stc.identification.records import Records, Run
from torch_stc.identification.search import Search
from torch_stc.identification.selection import choose


def records_of(log, task):
    return Records(Dataset(log).runs(), task)


def fitted(task, log):
    return stc.Learner(task, planner=QUICK, observer=True, seed=0).fit(log)


def daytime(den):
    return np.reshape(den.true[:-1], (-1, DAY))[:, 8 * 6 : 22 * 6]


@pytest.mark.parametrize("seed", range(3))
def test_the_nights_of_a_resting_boiler_are_found_and_nothing_else(seed):
    events = find_events(records_of(Den(seed, boiler_rests=True).log(), Den.task()))
    hours = np.arange(len(events)) % DAY / 6
    assert events[hours < 4.5].mean() > 0.95
    assert events[(hours > 6) & (hours < 22)].mean() < 0.02
    assert find_events(records_of(Den(seed).log(), Den.task())) is None


@pytest.mark.slow
def test_a_boiler_that_rests_at_night_leaves_the_days_at_the_setpoint():
    with pytest.warns(stc.DataWarning, match="did not follow its logged inputs"):
        learner = fitted(Den.task(), Den(3, boiler_rests=True).log())
    den = Den(4, boiler_rests=True)
    stc.simulate(den, learner.controller, steps=3 * DAY)
    assert daytime(den).mean() == pytest.approx(21, abs=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning")
def test_defrosts_do_not_spoil_the_model_of_a_heat_pump():
    with pytest.warns(stc.DataWarning, match="in 30 stretches"):
        learner = fitted(HeatPump.task(), HeatPump(2).log())
    assert learner.observer.noise.item() == pytest.approx(0.05, rel=0.1)
    pump = HeatPump(3)
    assert not stc.simulate(pump, learner.controller, steps=600).degraded.any()
    assert pump.error_between_defrosts() < 0.55


@pytest.mark.slow
def test_a_den_that_was_fitted_in_mild_weather_follows_in_cold():
    den = Den(6, outdoors=6)
    stc.simulate(den, fitted(Den.task(), Den(5, outdoors=12).log()).controller, steps=3 * DAY)
    assert np.abs(np.subtract(den.true, 21)).max() < 1


def test_a_deadband_is_told_from_a_coarse_sensor():
    log = Den(0, deadband=0.5).log(3)
    found = records_of(log, Den.task())
    assert found.deadband * found.reading_box.half_range.numpy() == pytest.approx(0.5)
    log = Den(0).log(3)
    coarse = log.changed(states=(2 * log.states).round() / 2, next_states=(2 * log.next_states).round() / 2)
    found = records_of(coarse, Den.task())
    assert not found.deadband.any()
    assert found.rounding * found.reading_box.half_range.numpy() ** 2 == pytest.approx(0.5**2 / 12)


@pytest.mark.slow
def test_a_sensor_that_reports_on_change_brings_no_fault_and_no_storm():
    den, under_the_thermostat = Den(8, deadband=0.5), Den(8, deadband=0.5)
    run = stc.simulate(den, fitted(Den.task(), Den(7, deadband=0.5).log(7)).controller, steps=5 * DAY)
    under_the_thermostat.log(5)
    assert not run.faults.any()
    assert run.messages < 50
    assert np.mean((daytime(den) - 21) ** 2) < np.mean((daytime(under_the_thermostat) - 21) ** 2)


@pytest.mark.slow
def test_the_model_does_not_hang_on_the_bounds_or_the_seed(oven):
    other = stc.Learner(stc.Task([(0, 300)], [(-50, 100)], setpoint=[40]), planner=QUICK, observer=True, seed=5)
    state, models = oven.observer.typical + 0.3, (oven.model, other.fit(oven_log()).model)
    torch.testing.assert_close(*(model.rollout(state, [70], 20).mean for model in models), rtol=1e-4, atol=1e-4)
    assert other.observer.dead_time == Oven.DEAD_TIME


@pytest.mark.slow
def test_the_curve_of_a_valve_is_found_through_the_noise():
    random, task = np.random.default_rng(0), stc.Task([(0, 1)], [(0, 1)], setpoint=[0.4])
    valves, state, readings = np.repeat(random.uniform(0, 1, 60), 10), np.zeros(2), []
    for valve in valves:
        readings.append(random.normal(state[0], 0.02))
        state = state + np.array([0.1, 0.3]) * ([state[1], valve**2] - state)
    learner = fitted(task, stc.Transitions.from_series(readings, valves))
    ends = [learner.forecast(readings[:30], np.r_[valves[:29], [valve] * 80]).mean[-1, 0] for valve in (0.2, 0.5, 0.9)]
    assert ends == pytest.approx([0.04, 0.25, 0.81], abs=0.04)


def test_an_input_whose_effect_depends_on_the_state_is_no_outage():
    random, state, rows = np.random.default_rng(0), np.zeros(2), []
    for input in random.integers(2, size=400).astype(float):
        rows.append([state[0] + random.normal(0, 0.005), input])
        state = state + [
            0.4 * state[1] * (1 - input) + 0.5 * input * (1 - state[0]),
            -0.5 * state[1] - 0.25 * (1 - input),
        ]
    readings, inputs = torch.tensor(rows).split(1, 1)
    task = stc.Task([(-1, 1)], [(0, 1)], setpoint=[0.7], input_levels=[[0, 1]])
    fit, held_out, _ = choose(Records([Run(readings, inputs[:-1])], task), None, Search)[0]
    assert fit.structure.bilinear
    assert not fit.filtered.records.unknown_input.any()
    assert np.nanmean(held_out.misses[9] ** 2) ** 0.5 < 0.02


def test_a_plant_that_was_lost_early_is_fitted_on_the_steps_before():
    readings = torch.cat([torch.linspace(-0.5, 0.5, 100), torch.linspace(1.5, 20, 10), torch.full((500,), 20.0)])
    run = Run(readings.double()[:, None], torch.rand(609, 1, generator=torch.Generator().manual_seed(0)).double())
    assert len(Records([run], stc.Task([(-1, 1)], [(0, 1)]))) == 99
