import copy
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, OwnPlanner
from torch_stc.validation.excursions import failed


def pendulum(**options):
    env = gymnasium.make("Pendulum-v1", **options)
    return stc.plants.from_gymnasium(env, to_state=lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]])


def idle(state):
    return [0.0], 4


def test_a_seed_gives_the_environments_own_start():
    seen, _ = gymnasium.make("Pendulum-v1").reset(seed=3)
    run = stc.simulate(pendulum(), idle, steps=1, seed=3)
    assert run.states.dtype == torch.float64
    assert run.states[0].tolist() == pytest.approx([np.arctan2(seen[1], seen[0]), seen[2]])


def test_a_given_start_is_really_taken():
    run = stc.simulate(pendulum(), lambda state: [1.0], steps=1, initial_state=[0.5, 0])
    assert run.states[1, 1].item() == pytest.approx(0.05 * (15 * np.sin(0.5) + 3), rel=1e-6)


def test_a_start_that_cannot_be_set_is_refused():
    with pytest.raises(ValueError, match="leave initial_state out"):
        stc.plants.from_gymnasium(gymnasium.make("Pendulum-v1")).reset([1, 0, 0])


def test_truncation_ends_a_run_within_a_hold():
    run = stc.simulate(pendulum(max_episode_steps=6), idle, steps=20)
    assert (len(run.inputs), run.messages, run.stopped) == (6, 2, "the plant ended the run")
    assert stc.simulate(pendulum(max_episode_steps=6), idle, steps=6).stopped is None


def test_termination_ends_a_run():
    plant = stc.plants.from_gymnasium(gymnasium.make("MountainCarContinuous-v0"))
    assert len(stc.simulate(plant, idle, initial_state=[0.44, 0.05]).inputs) == 1


def test_actions_are_what_the_space_holds():
    env, sent = gymnasium.make("Pendulum-v1"), []
    env = gymnasium.wrappers.TransformAction(env, lambda action: sent.append(action) or action, env.action_space)
    stc.simulate(stc.plants.from_gymnasium(env), lambda state: [5.0], steps=1)
    assert env.action_space.contains(sent[0])


def test_what_is_refused():
    with pytest.raises(ValueError, match="must be a Box, Discrete"):
        stc.plants.from_gymnasium(SimpleNamespace(action_space=gymnasium.spaces.Text(3)))
    with pytest.raises(TypeError, match="from_gymnasium"):
        stc.simulate(gymnasium.make("Pendulum-v1"), idle)


def swing_up_task():
    cost = stc.QuadraticCost(np.diag([1, 0.1]))
    return stc.Task([(-np.pi, np.pi), (-8, 8)], [(-2, 2)], angles=[0], cost=cost, message_cost=0.3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_learners_seed_seeds_the_environment():
    first, second = (
        stc.Learner(swing_up_task(), planner=OwnPlanner(), seed=1).learn(
            pendulum(), episodes=1, steps=10, progress=False
        )
        for _ in range(2)
    )
    assert torch.equal(first.transitions.states, second.transitions.states)


@pytest.mark.slow
def test_it_swings_up_from_hanging_still():
    learner = stc.Learner(swing_up_task(), seed=0).learn(pendulum(), episodes=3, steps=200, progress=False)
    for angle in (np.pi, -3.1):
        run = stc.simulate(pendulum(), learner.controller, steps=200, initial_state=[angle, 0])
        assert run.late_error() < 0.05
        assert run.messages < 45


def test_inputs_that_the_space_clips_are_recorded_as_applied():
    task = stc.Task([(-np.pi, np.pi), (-8, 8)], [(-10, 10)], angles=[0])
    with pytest.warns(stc.RunWarning, match="clips or rounds some inputs"):
        learner = stc.Learner(task, planner=stc.GridPlanner(), seed=0).learn(pendulum(), episodes=1, progress=False)
    rates = learner.model.predict(learner.transitions.states[5], [[0], [1]]).mean[:, 1]
    assert rates.diff().item() == pytest.approx(0.15, abs=0.005)


def test_truncation_is_not_failure():
    options = {"runs": 2, "steps": 30, "region": [(0, 0)] * 2, "progress": False}
    assert stc.evaluate(pendulum(max_episode_steps=20), idle, swing_up_task(), **options).settled_share == 1


class Dial(gymnasium.Env, gymnasium.utils.EzPickle):
    action_space, gain = gymnasium.spaces.Box(-1, 1), 1.0

    def __init__(self):
        gymnasium.utils.EzPickle.__init__(self)

    def reset(self, *, seed=None):
        self.state = np.zeros(1)
        return self.state, {}

    def step(self, action):
        self.state = self.state + self.gain * action
        return self.state, 0.0, False, False, {}


def test_a_start_in_other_units_is_refused():
    with pytest.raises(ValueError, match="cannot be put at a given state"):
        stc.plants.from_gymnasium(Dial(), to_state=np.degrees).reset([10])


def test_evaluate_runs_from_the_environments_own_starts_if_it_takes_no_others():
    class Hidden(Dial):
        def reset(self, *, seed=None):
            self.state = np.random.default_rng(seed).uniform(0.002, 0.004, 1)
            return self.state, {}

    plant, task = stc.plants.from_gymnasium(Hidden(), to_state=np.degrees), stc.Task([(-90, 90)], [(-1, 1)])
    result = stc.evaluate(plant, lambda x: -np.radians(x), task, runs=4, steps=8, progress=False)
    assert result.settled_share == 1
    assert len(result.starts.unique()) == 4
    assert result.starts.flatten().tolist() == pytest.approx([np.degrees(0.003)] * 4, rel=0.34)
    with pytest.raises(ValueError, match="leave region out"):
        stc.evaluate(plant, idle, task, region=[(1, 2)], progress=False)


def test_a_copy_keeps_an_edit():
    env = Dial()
    env.gain = 3.0
    plant = copy.deepcopy(stc.plants.from_gymnasium(env))
    plant.reset()
    assert plant.step([1]).item() == 3


def test_the_old_api_is_named():
    env = Dial()
    env.reset = lambda seed=None: np.zeros(2)
    with pytest.raises(TypeError, match="old gym API"):
        stc.plants.from_gymnasium(env).reset()


@pytest.mark.filterwarnings("ignore::torch_stc.DataWarning")
def test_ending_at_the_goal_is_success():
    car = stc.plants.from_gymnasium(gymnasium.make("MountainCarContinuous-v0"))
    task = stc.Task([(-1.2, 0.6), (-0.07, 0.07)], [(-1, 1)], setpoint=[0.5, 0])

    def pump(state):
        return [1.0 if state[1] >= 0 else -1.0], 3

    options = {"steps": 200, "progress": False}
    result = stc.evaluate(car, pump, task, runs=3, region=[(-0.6, -0.4), (0, 0)], **options)
    assert result.settled_share == 1
    assert "reached in 3" in str(result)
    learner = stc.Learner(task, planner=stc.GridPlanner(state_points=3, input_points=3), seed=0, exploration=0.1)
    history = learner.learn(car, episodes=1, explore_around=pump, **options).history
    assert history[0]["succeeded"]
    assert not failed(history[0])


@pytest.mark.parametrize(("name", "succeeds"), [("CartPole-v1", False), ("MountainCar-v0", True)])
def test_a_fall_is_no_success_and_the_end_of_a_penalty_is(name, succeeds):
    run = stc.simulate(
        stc.plants.from_gymnasium(gymnasium.make(name)), lambda x: [(1 + succeeds) * (x[1] >= 0)], steps=199, seed=0
    )
    assert (run.stopped is not None, run.succeeded, run.failed) == (True, succeeds, not succeeds)


def test_discrete_actions_are_input_levels():
    acrobot = stc.plants.from_gymnasium(gymnasium.make("Acrobot-v1"))
    with pytest.warns(stc.RunWarning, match=r"input_levels=\[\[0, 1, 2\]\]"):
        assert stc.simulate(acrobot, lambda _: [1.7], steps=3).inputs.flatten().tolist() == [2] * 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning", "ignore::torch_stc.DataWarning")
def test_it_balances_with_discrete_actions():
    plant = stc.plants.from_gymnasium(gymnasium.make("CartPole-v1"))
    task = stc.Task([(-2.4, 2.4), (-3, 3), (-0.2, 0.2), (-3, 3)], [(0, 1)], input_levels=[[0, 1]], max_hold=3)
    learner = stc.Learner(task, planner=QUICK, seed=0).learn(plant, episodes=3, steps=50, progress=False)
    assert stc.simulate(plant, learner.controller, steps=150, seed=1).stopped is None
