import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.hardware import RIGS, Running
from experiments.support.textbook import OTHERS
from tests.helpers import QUICK, as_log, heater_step, heater_task, pendulum_data
from torch_stc.validation.outliers import wild_rows

HEATER = stc.plants.from_numpy(heater_step)


def pi_log(spoiled=None, seed=0):
    """Return 300 rows under a dithered PI. ``spoiled`` maps rows to what they read."""
    random, x, integral, readings, inputs = np.random.default_rng(seed), 20.0, 0.0, [], []
    for _ in range(300):
        readings.append(x + random.normal(0, 0.05))
        integral += 0.2 * (45 - readings[-1])
        inputs.append(np.clip(3 * (45 - readings[-1]) + integral + random.normal(0, 10), 0, 100))
        x = heater_step(x, inputs[-1])
    for row, value in (spoiled or {}).items():
        readings[row] = value
    readings, inputs = np.array(readings)[:, None], np.array(inputs)[:, None]
    return stc.Transitions(readings[:-1], inputs[:-1], readings[1:])


def found(log, task):
    return wild_rows(log, task).nonzero()[:, 0].tolist()


def test_a_spike_in_a_log_is_named_kept_and_harmless():
    clean = stc.simulate(HEATER, stc.Learner(heater_task(), planner=QUICK).fit(pi_log()).controller)
    with pytest.warns(stc.DataWarning, match="rows 149, 150 of"):
        learner = stc.Learner(heater_task(), planner=QUICK).fit(pi_log({150: 85}))
    run = stc.simulate(HEATER, learner.controller)
    assert (len(learner.transitions), len(learner.model.transitions)) == (299, 297)
    assert run.messages == clean.messages
    assert run.states[-1].item() == pytest.approx(45, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "spoiled",
    [
        {},
        {150: 52},
        {150: -127},
        {3: 70},
        {0: 85},
        {299: 85},
        {100: 1e6, 200: 0},
        dict.fromkeys(range(80, 85), 85),
        dict.fromkeys(range(80, 83), -999),
        {80: 60, 81: 25, 82: 77},
    ],
    ids=str,
)
def test_exactly_the_rows_that_touch_a_wild_reading_are_found(spoiled, seed):
    expected = {row for place in spoiled for row in (place - 1, place) if 0 <= row < 299}
    assert found(pi_log(spoiled, seed), heater_task()) == sorted(expected)


def test_a_spike_among_unordered_transitions(task):
    data = pendulum_data(200, noise=0.01)
    data.next_states[17, 1] += 2
    assert found(data, task) == [17]


@pytest.mark.parametrize("name", ["stirred-tank", "levitation", "van-der-pol", "lorenz", "bioreactor", "oven"])
def test_nonlinearity_is_not_taken_for_wild(name):
    case, random = OTHERS[name], np.random.default_rng(0)
    plant, reached = case.plant(), []
    states, inputs = (
        random.uniform(*pairs.T, (150, len(pairs))) for pairs in (case.task.state_bounds, case.task.input_bounds)
    )
    for state, input in zip(states, inputs, strict=True):
        plant.reset(state)
        reached.append(plant.step(input))
    assert found(stc.Transitions(states, inputs, torch.stack(reached)), case.task) == []


class Glitching:
    """Its 30th reading is a thermometer's error code."""

    count = 0

    def reset(self, state=None):
        return HEATER.reset(state)

    def step(self, input):
        self.count += 1
        reading = HEATER.step(input)
        return [-127] if self.count == 30 else reading


def test_an_error_code_on_a_rig():
    with pytest.warns(stc.DataWarning, match="wild readings"):
        learner = stc.Learner(heater_task(), planner=QUICK, seed=0).learn(Glitching(), episodes=3, progress=False)
    assert stc.simulate(HEATER, learner.controller).states[-1].item() == pytest.approx(45, abs=0.05)


def test_the_swings_of_a_hidden_state_are_not_wild():
    rig, random = RIGS["spring"], np.random.default_rng(0)
    kicks = iter([*random.uniform(-3, 3, 8), *random.uniform(-0.05, 0.05, 200)])
    log = as_log(stc.simulate(Running(rig), lambda _: ([next(kicks)], 4), steps=700))
    assert found(log, rig.task()) == []
    log.next_states[400] = log.states[401] = 15
    assert found(log, rig.task()) == [400, 401]
