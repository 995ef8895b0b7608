from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import torch_stc as stc
from experiments.limits import FREE, RELAY, STAGE, heater
from tests.helpers import QUICK, Oven, drive
from torch_stc.control.limits import AUTHORITY

A, B = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])


def stage():
    return stc.plants.from_numpy(lambda x, u: A @ x + B * u)


@pytest.fixture(scope="module")
def learner():
    return stc.Learner(STAGE, planner=QUICK, seed=0).learn(stage(), episodes=3, progress=False)


def test_they_hold_between_messages_and_while_learning(learner):
    runs = [stc.simulate(stage(), learner.controller, initial_state=[start, 0]) for start in (1.8, -1, 0.4)]
    assert max(run.breach() for run in runs) < 0.005
    assert max(run.late_error() for run in runs) < 0.05
    # The best input sequence with a fixed hold, optimised on the true plant, has 8.19.
    assert runs[0].total(STAGE) < 8.19
    assert max(entry["breach"] for entry in learner.history) < 0.005
    assert learner.transitions.inputs[0].abs() < 0.1


def test_from_outside_it_returns_as_fast_as_it_can(learner):
    run = stc.simulate(stage(), learner.controller, initial_state=[1.5, -1.3])
    assert run.inputs[:4, 0].tolist() == pytest.approx([2] * 4, abs=0.02)
    assert run.states[5:, 1].abs().max() < 0.505


def test_it_brakes_before_a_wall(learner):
    task = replace(STAGE, state_limits=[(-0.02, np.inf), FREE])
    controller = QUICK.plan(learner.model, task)
    for start in ([1.8, 0], [0.8, -1.4]):
        run = stc.simulate(stage(), controller, initial_state=start)
        assert run.breach() < 0.005
        assert run.late_error() < 0.05

    def can_be_saved(state, authority):
        """Ask a linear programme for inputs that keep 30 steps inside."""
        powers = [np.linalg.matrix_power(A, k)[0] for k in range(31)]
        effects = [[powers[k - j] @ B if j <= k else 0 for j in range(30)] for k in range(30)]
        free = np.array(powers[1:]) @ state
        return linprog(np.zeros(30), -np.array(effects), free + 0.02, bounds=(-2 * authority, 2 * authority)).success

    terminal = controller.limits.terminal
    for state in np.random.default_rng(0).uniform([0, -1.5], [0.7, 0], (40, 2)):
        inside = bool((terminal.normals.numpy() @ state <= terminal.offsets.numpy()).all())
        assert can_be_saved(state, 0.95 * AUTHORITY) <= inside <= can_be_saved(state, 1)


def test_a_setpoint_outside_is_refused(learner):
    with pytest.raises(ValueError, match="outside state_limits"):
        replace(STAGE, setpoint=[0, 1])
    with pytest.raises(ValueError, match="outside state_limits"):
        learner.controller.start()([0, 0], setpoint=[0, 1])


def test_they_stay_where_they_are_under_a_new_setpoint(learner):
    readings, _ = drive(stage(), learner.controller.start(), 100, start=[1, 0], setpoint=[-1, 0])
    assert np.abs(readings[:, 1]).max() < 0.505
    assert readings[-1, 0] == pytest.approx(-1, abs=0.05)


def test_with_an_observer(oven):
    run = stc.simulate(Oven(), QUICK.plan(oven.model, Oven.task(state_limits=[(-np.inf, 50.5)])), seed=1)
    assert run.breach() < 0.005
    assert run.late_error() < 0.03


def test_an_evaluation_counts_a_breach(learner):
    result = stc.evaluate(
        stage(), lambda x: [-2 * x[0] - 2 * x[1]], STAGE, runs=4, region=[(1.5, 2), (0, 0)], progress=False
    )
    assert (result.late_error < 0.05).all()
    assert result.settled_share == 0
    assert "passed in 4" in repr(result)


class Fuse:
    """A current that trips at 1, which a full input passes in one step."""

    finished = False

    def reset(self, state=None):
        self.x, self.finished = 0.0, False
        return [self.x]

    def step(self, input):
        self.x = 0.8 * self.x + 3 * float(input[0])
        self.finished = abs(self.x) > 1
        return [self.x]


def test_learning_does_not_trip_a_fuse():
    task = stc.Task([(-1, 1)], [(-1, 1)], setpoint=[0.7], state_limits=[(-0.95, 0.95)])
    learner = stc.Learner(task, planner=QUICK, seed=0).learn(Fuse(), episodes=3, steps=60, progress=False)
    assert [entry["stopped"] for entry in learner.history] == [None] * 3
    assert stc.simulate(Fuse(), learner.controller).late_error() < 0.01


@pytest.mark.slow
def test_a_relay_gets_only_its_levels_and_beats_a_thermostat():
    learner = stc.Learner(RELAY, planner=QUICK, seed=0, buffered=True).learn(heater(), episodes=2, progress=False)
    run = stc.simulate(heater(), learner.controller)
    assert set(run.inputs[:, 0].tolist()) == set(learner.transitions.inputs[:, 0].tolist()) == {0, 100}
    # The best thermostat, by ``experiments.limits.best_thermostat``, has 1.10.
    assert run.total(RELAY) < 1.10


@pytest.mark.parametrize(
    "changes", [{"state_limits": [(-1, 1)] * 2}, {"input_levels": [[-1, 1]]}, {"loss": 0.1}], ids=str
)
def test_the_grid_planner_says_what_it_cannot_do(task, changes):
    with pytest.raises(ValueError, match=f"cannot plan with {next(iter(changes))}"):
        stc.Learner(replace(task, **changes), planner=stc.GridPlanner())
