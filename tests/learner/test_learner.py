import dataclasses
import math
import warnings

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Failing, pendulum_data, pendulum_step, same_decisions, uniform

SHORT = {"steps": 30, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::torch_stc.ConvergenceWarning")


@pytest.fixture
def learner(task):
    return stc.Learner(task, planner=QUICK, seed=0)


def test_the_defaults_learn_the_pendulum(task, capsys):
    plant = stc.plants.Pendulum()
    learner = stc.Learner(task, seed=0).learn(plant, episodes=3)
    run = stc.simulate(plant, learner.controller)
    assert run.messages <= 12
    assert run.late_error() <= 0.005
    assert [entry["episode"] for entry in learner.history] == [1, 2, 3]
    assert "3/3" in capsys.readouterr().err


def test_awkward_units_and_an_unknown_resting_input():
    def f(x, u):
        millimetres, kelvin = x
        return [millimetres + 2e-4 * (kelvin - 600), kelvin + 0.1 * (300 - kelvin) + u[0] / 50]

    task = stc.Task([(0.1, 0.5), (400, 800)], [(0, 5000)], initial_state=[0.15, 500], setpoint=[0.4, 600])
    plant = stc.plants.from_numpy(f)
    run = stc.simulate(plant, stc.Learner(task, planner=QUICK, seed=0).learn(plant, episodes=3, **SHORT).controller)
    assert run.late_error() < 0.02
    assert run.inputs[-1].item() == pytest.approx(1500, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "even_the_first"), [(60, False), (2300, True)])
def test_an_input_that_throws_the_plant_out_in_one_step(gain, even_the_first):
    plant = stc.plants.from_numpy(lambda x, u: 1.1 * x + gain * u)
    learner = stc.Learner(stc.Task([(-1, 1)], [(-1, 1)], initial_state=[0.5]), planner=QUICK, seed=0)
    learner.learn(plant, episodes=6, **SHORT)
    assert (learner.history[0]["steps"] <= 3) == even_the_first
    assert stc.simulate(plant, learner.controller).late_error() < 0.01


@pytest.mark.parametrize("buffered", [False, True])
def test_it_learns_only_from_what_was_transmitted(task, buffered):
    learner = stc.Learner(task, planner=QUICK, seed=0, buffered=buffered)
    learner.learn(stc.plants.Pendulum(), episodes=2, **SHORT)
    steps, messages = (sum(entry[key] for entry in learner.history) for key in ("steps", "messages"))
    data = learner.transitions
    assert len(data) == steps if buffered else len(data) < messages < steps
    torch.testing.assert_close(data.next_states, pendulum_step(data.states, data.inputs))


def test_a_periodic_controller_can_be_learned(task):
    learner = stc.Learner(dataclasses.replace(task, min_hold=5, max_hold=5), planner=QUICK, seed=0)
    run = stc.simulate(stc.plants.Pendulum(), learner.learn(stc.plants.Pendulum(), episodes=3, **SHORT).controller)
    assert run.holds.unique().tolist() == [5]
    assert run.late_error() < 0.01


@pytest.mark.slow
def test_the_seed_decides_everything(task):
    first, second, other = (
        stc.Learner(task, planner=QUICK, seed=seed).learn(stc.plants.Pendulum(noise=0.01), episodes=2, **SHORT)
        for seed in (1, 1, 2)
    )
    assert same_decisions(first.controller, second.controller)
    assert first.history == second.history != other.history


@pytest.mark.parametrize("fault", [[math.nan, 0], [math.inf, 0], [1e200, 0]])
@pytest.mark.slow
def test_a_plant_that_diverges_ends_its_episode(learner, fault):
    plant = Failing(8, fault)
    learner.learn(plant, episodes=2, **SHORT)
    assert len(learner.transitions) == 8
    assert all(entry["stopped"] for entry in learner.history)
    assert torch.stack(plant.inputs).abs().max() <= 1.5


def test_a_plant_that_gives_nothing_is_reported(learner):
    with pytest.warns(stc.RunWarning, match="no episode gave a usable transition"):
        learner.learn(Failing(0, [math.nan, 0]), episodes=2, **SHORT)
    with pytest.raises(RuntimeError, match="call learn or fit first"):
        learner.controller([0, 0])


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError("link down")])
def test_an_interruption_loses_nothing(task, fault, tmp_path):
    learner = stc.Learner(task, planner=QUICK, seed=0, buffered=True).fit(pendulum_data(40))
    good, plant = learner.controller, Failing(7, fault)
    with pytest.raises(type(fault)):
        learner.learn(plant, checkpoint=tmp_path / "run.pt", **SHORT)
    assert learner.controller is good
    assert plant.endings == 1
    for kept in (learner, stc.Learner.load(tmp_path / "run.pt")):
        assert (len(kept.transitions), len(kept.model.transitions)) == (47, 40)
        assert same_decisions(kept.controller, good)


def test_a_failed_fit_keeps_the_data_and_the_controller(learner, monkeypatch):
    good = learner.fit(pendulum_data(40)).controller
    monkeypatch.setattr(stc.GPDynamics, "fit", lambda *args, **options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        learner.learn(stc.plants.Pendulum(), **SHORT)
    assert learner.controller is good
    assert len(learner.transitions) > 40


@pytest.mark.slow
def test_safety_limits_end_an_episode_at_once(learner):
    learner.learn(stc.plants.Pendulum(), episodes=1, safety_limits=[(-1.2, 1.2), (-math.inf, math.inf)], **SHORT)
    assert learner.transitions.states[:, 0].max() <= 1.2 < learner.transitions.next_states[-1, 0]
    assert "safety_limits" in learner.history[0]["stopped"]


def test_exploring_around_a_users_controller_stays_near_it(learner):
    def law(x):
        return (-2 * x[..., :1] - x[..., 1:]).clamp(-1.5, 1.5)

    learner.learn(stc.plants.Pendulum(), episodes=2, explore_around=law, **SHORT)
    data = learner.transitions
    assert len(data) == 60
    dithers = (data.inputs - law(data.states)).abs()
    # In the second episode, a model says how large a dither may be.
    assert 0 < dithers[:30].max() <= 0.3 * 1.5
    assert dithers.median() < 1e-12
    assert stc.simulate(stc.plants.Pendulum(), learner.controller).late_error() < 0.05


def test_logs_alone_give_a_controller_and_learning_goes_on(learner):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        learner.fit(pendulum_data(60))
    assert stc.simulate(stc.plants.Pendulum(), learner.controller).late_error() < 0.01
    assert learner.learn(stc.plants.Pendulum(), episodes=1, **SHORT).history[0]["stopped"] is None
    assert len(learner.transitions) > 60


def test_a_long_log_is_kept_whole_but_modelled_by_a_subset(learner, monkeypatch):
    monkeypatch.setattr("torch_stc.identification.dataset.MODEL_POINTS", 100)
    learner.fit(pendulum_data(20_000))
    assert (len(learner.transitions), len(learner.model.transitions)) == (20_000, 100)


def logged(law, count=80, shift=0.0):
    x = uniform(0, count, 2) + shift
    return stc.Transitions(x, law(x), pendulum_step(x, law(x)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (logged(lambda x: 0 * x[:, :1] + 0.3), "input 0 never varied"),
        (logged(lambda x: -x[:, :1] - 0.5 * x[:, 1:]), "fixed function of the state"),
        (logged(lambda x: (-3 * x[:, :1] - 2 * x[:, 1:]).clamp(-1.5, 1.5).round(decimals=3)), "fixed function"),
        (logged(lambda x: -x[:, :1].sin() - x[:, 1:] ** 3), "fixed function"),
        (pendulum_data(3), "too few"),
    ],
)
def test_logs_that_cannot_support_a_controller(learner, data, message):
    with pytest.raises(stc.DataError, match=message):
        learner.fit(data)
    assert len(learner.transitions) == len(data)


@pytest.mark.filterwarnings("ignore::torch_stc.SetpointWarning")
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (logged(lambda x: -x[:, :1] + 0.02 * uniform(1, 80, 1)), "function of the state but for"),
        (logged(lambda x: uniform(1, 80, 1), shift=1.5), "never came near its setpoint"),
    ],
)
def test_logs_that_barely_can(learner, data, message):
    with pytest.warns(stc.DataWarning, match=message):
        learner.fit(data)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"episodes": 0}, ValueError, "episodes"),
        ({"safety_limits": [(-1, 1)]}, ValueError, "safety_limits describes 1 states"),
        ({"safety_limits": [(-0.5, 0.5)] * 2}, ValueError, "outside safety_limits"),
        ({"safety_limits": [(np.nan, 2)] * 2}, ValueError, "safety_limits"),
        ({"checkpoint": "no/such/folder/run.pt"}, FileNotFoundError, "create it first"),
        ({"explore_around": 3}, TypeError, "explore_around"),
    ],
)
def test_bad_options_fail_before_the_plant_moves(learner, options, error, message):
    plant = Failing(100, None)
    with pytest.raises(error, match=message):
        learner.learn(plant, progress=False, **options)
    assert plant.inputs == []
