import itertools
import warnings

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.researched import HARD
from experiments.support.textbook import OTHERS
from tests.helpers import QUICK, Heater, OwnPlanner, heater_data, heater_task, linear_data
from torch_stc.control.run import Report
from torch_stc.learner.exploration import EpsilonGreedy, Probing, Setting

TASK = stc.Task([(-1, 1)], [(-1, 1)])


def decisions(strategy, rate, input=0.0, model=None, count=1000):
    def policy(state):
        return torch.tensor([input], dtype=torch.float64), 10

    explore = strategy(
        Setting(TASK, policy, model, rate, False, 0, torch.zeros(0, 2), torch.Generator().manual_seed(0), 100)
    )
    inputs, holds = zip(*(explore(Report(TASK.setpoint[None])) for _ in range(count)), strict=True)
    return torch.cat(inputs), torch.tensor(holds)


@pytest.mark.parametrize("rate", [0, 0.1, 0.5, 1])
def test_the_rate_counts_messages_for_the_paper_and_steps_for_probing(rate):
    inputs, _ = decisions(EpsilonGreedy, rate)
    assert (inputs != 0).double().mean() == pytest.approx(rate, abs=0.04)
    inputs, holds = decisions(Probing, rate)
    assert (inputs != 0).sum() / holds.sum() == pytest.approx(rate, abs=0.04)
    assert (holds[inputs != 0] == 1).all()


def test_a_saturated_input_is_still_dithered():
    inputs, _ = decisions(Probing, 1, input=1.0)
    assert (inputs < 1).all()


def test_a_strong_input_is_dithered_gently():
    model = stc.GPDynamics.fit(linear_data([[1.0]], [[30.0]]))
    inputs, _ = decisions(Probing, 1, model=model, count=100)
    assert 0.1 < 30 * inputs.abs().max() <= 0.3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"buffered": True},
        {"observer": True},
        {"planner": stc.GridPlanner()},
        {"guide": lambda x: [5 * (53 - x[0])]},
    ],
    ids=lambda options: "".join(options) or "plain",
)
def test_learning_keeps_min_hold(options):
    plant, options, spans = Heater(), {"planner": QUICK} | options, []
    guide = options.pop("guide", None)
    plant.end_episode = lambda: spans.extend([len(list(span)) for _, span in itertools.groupby(plant.inputs)][:-1])
    learner = stc.Learner(heater_task(min_hold=5), seed=0, **options)
    learner.learn(plant, episodes=2, progress=False, explore_around=guide)
    assert len(spans) > 15
    assert min(spans) == 5
    assert stc.simulate(Heater(), learner.controller).states[-1].item() == pytest.approx(45, abs=1.5)


@pytest.mark.slow
def test_after_two_crashes_it_keeps_away_from_where_episodes_end():
    case = HARD["Moore–Greitzer"]
    learner = stc.Learner(case.task, planner=QUICK, seed=0).learn(case.plant(), episodes=5, progress=False)
    assert [episode["stopped"] is None for episode in learner.history[1:]] == [False, False, True, True]
    # Predictive control on the true equations has 20.8.
    assert stc.simulate(case.plant(), learner.controller).total() < 20.8


def test_it_explores_along_a_schedule():
    schedule = np.repeat([[45.0], [70], [30]], 30, 0)
    learner = stc.Learner(heater_task(), planner=QUICK, seed=0).fit(heater_data(20))
    states = learner.learn(Heater(), episodes=1, steps=90, setpoint=schedule, progress=False).transitions.states[20:]
    assert states.max() > 60
    assert states[-1] < 42
    with pytest.raises(ValueError, match="one setpoint"):
        stc.Learner(heater_task(), planner=stc.GridPlanner()).learn(Heater(), setpoint=schedule)


@pytest.mark.parametrize("observer", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_first_inputs_start_small_and_grow_while_the_plant_stays_within_its_bounds(observer, seed):
    def first_episode(gain):
        inputs, states = [], []

        def heat(x, u):
            inputs.append(u[0]), states.append(x[0])
            return x + 0.05 * (20 - x + gain * u)

        learner = stc.Learner(heater_task(), planner=OwnPlanner(), observer=observer, seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            learner.learn(stc.plants.from_numpy(heat), episodes=1, progress=False)
        return np.array(inputs), np.array(states)

    inputs, _ = first_episode(0.6)
    assert inputs[:5].max() < 10
    assert inputs.max() > 70
    # At half of its power, this one would rest at 520.
    inputs, states = first_episode(10)
    assert len(inputs) == 100
    assert 60 < states.max() < 90


@pytest.mark.slow
def test_a_plant_that_falls_before_the_inputs_have_grown_gets_random_ones_again():
    case = OTHERS["levitation"]
    for seed in range(3):
        learner = stc.Learner(case.task, planner=QUICK, seed=seed).learn(case.plant(), episodes=3, progress=False)
        assert learner.history[0]["steps"] < 15
        assert stc.simulate(case.plant(), learner.controller).late_error() < 0.01
