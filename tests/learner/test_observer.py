import math

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.hardware import RIGS, Running, score
from tests.helpers import QUICK, Oven, as_log, drive, oven_log, pendulum_data, pendulum_step, uniform

SHORT = {"steps": 60, "progress": False}


def test_it_finds_the_order_the_dead_time_and_the_noise(oven):
    assert (oven.observer.order, oven.observer.dead_time) == (2, Oven.DEAD_TIME)
    assert oven.observer.noise.item() == pytest.approx(Oven.NOISE, rel=0.15)
    assert repr(oven.observer).startswith("Observer(order=2, dead_time=2, noise=[0.")
    assert len(oven.model.gps) == 2


@pytest.mark.slow
def test_a_smooth_input_does_not_pass_a_lag_off_as_dead_time():
    rig, steps = RIGS["heater"], np.arange(501)
    low, high = rig.task().input_bounds[0].tolist()
    waves = sum(np.sin(steps / period + period) for period in (3.7, 5.3, 8.9, 14.1, 23.3, 41.7))
    inputs = iter((low + high) / 2 + (high - low) / 12 * waves)
    log = as_log(stc.simulate(Running(rig), lambda _: [next(inputs)], steps=500, seed=0))
    observer = stc.Learner(rig.task(), planner=QUICK, observer=True).fit(log).observer
    assert (observer.order, observer.dead_time) == (2, rig.dead_time)


@pytest.mark.slow
def test_an_unstable_plant_is_learned_in_closed_loop_from_one_sensor():
    rig = RIGS["pendulum"]
    learner = stc.Learner(rig.task(), planner=QUICK, observer=True, seed=0)
    learner.learn(Running(rig), episodes=4, steps=rig.steps, progress=False)
    result = score(rig, learner.controller, seeds=range(2))
    assert learner.observer.order == 2
    assert result.late_error < 0.15
    assert result.messages < 25


def test_forecasts_are_near_and_their_bands_honest(oven):
    log, deviations = oven_log(330, seed=1), []
    for first in range(0, 300, 5):
        forecast = oven.forecast(log.states[first : first + 20], log.inputs[first : first + 29])
        miss = forecast.mean - log.states[first + 20 : first + 30]
        assert miss.abs().max() < 1
        deviations.append(miss / forecast.variance.sqrt())
    assert 0.5 < torch.cat(deviations).std() < 1.3


def test_a_forecast_without_an_observer_is_the_models(task):
    learner, inputs = stc.Learner(task, planner=QUICK).fit(pendulum_data(80)), 0.3 * uniform(0, 5, 1)
    states = [torch.tensor([0.2, 0.0], dtype=torch.float64)]
    for input in inputs:
        states.append(pendulum_step(states[-1], input))
    torch.testing.assert_close(learner.forecast(states[:2], inputs).mean, torch.stack(states[2:]), rtol=0, atol=1e-3)
    with pytest.raises(ValueError, match="need at least 2 inputs"):
        learner.forecast(states[:2], inputs[:1])


@pytest.mark.slow
def test_it_resumes_exactly(tmp_path):
    def start(episodes):
        learner = stc.Learner(Oven.task(max_hold=5), planner=QUICK, observer=True, buffered=True, seed=3)
        return learner.learn(Oven(), episodes=episodes, checkpoint=tmp_path / f"{episodes}.pt", **SHORT)

    start(1)
    resumed, straight = stc.Learner.load(tmp_path / "1.pt").learn(Oven(), episodes=1, **SHORT), start(2)
    assert resumed.history == straight.history
    first, second = (drive(Oven(), each.controller.start(), 30)[1] for each in (resumed, straight))
    assert np.array_equal(first, second)


class Patchy(Oven):
    def step(self, input):
        reading = super().step(input)
        return [math.nan] if self.random.random() < 0.1 else reading


@pytest.mark.slow
def test_missing_readings_end_no_episode():
    learner = stc.Learner(Oven.task(), planner=QUICK, observer=True, seed=0)
    learner.learn(Patchy(), episodes=2, steps=150, progress=False)
    assert [entry["steps"] for entry in learner.history] == [150, 150]
    assert stc.simulate(Patchy(), learner.controller).late_error() < 0.03


@pytest.mark.slow
def test_evaluate_and_sweep_take_it(oven):
    result = stc.evaluate(Oven(), oven.controller, oven.task, runs=3, region=[(20, 30)], progress=False)
    assert result.settled_share == 1
    assert result.coverage > 0.85
    options = {"message_costs": [0.1], "seeds": [0], "episodes": 2, "planner": QUICK, "observer": True}
    swept = stc.sweep(Oven(), Oven.task(max_hold=4), **options, **SHORT)
    assert swept.records[0]["late_error"] < 0.05
    assert swept.controller(0.1, 0).observer.order > 1


def test_what_is_refused(task):
    with pytest.raises(ValueError, match="GridPlanner cannot plan with an observer"):
        stc.Learner(task, planner=stc.GridPlanner(), observer=True)
    with pytest.raises(stc.DataError, match="consecutive steps"):
        stc.Learner(task, observer=True).fit(pendulum_data(50))
