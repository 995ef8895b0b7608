"""A dead time for each input."""

from collections import deque

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.compiled import Compiled
from tests.helpers import QUICK, hasty_distilling, needs
from torch_stc.identification.delay_line import DelayLine
from torch_stc.identification.records import Records, Run
from torch_stc.identification.stagger import staggered
from torch_stc.identification.structure import Structure

GAINS = np.array([[0.1, 0.05], [0.04, -0.12]])


class Column:
    def __init__(self, dead_times=(1, 4), gain=1.0, seed=0):
        self.dead_times, self.gain, self.random = dead_times, gain, np.random.default_rng(seed)

    def reset(self, state=None):
        self.state, self.on_the_way = np.array([0.3, -0.3]), [deque([0.0] * steps) for steps in self.dead_times]
        return self.read()

    def step(self, input):
        for queue, entry in zip(self.on_the_way, input, strict=True):
            queue.append(float(entry))
        self.state = [0.9, 0.92] * self.state + self.gain * GAINS @ [queue.popleft() for queue in self.on_the_way]
        return self.read()

    def read(self):
        return self.state + self.random.normal(0, 0.01, 2)

    def series(self, steps, hold=1):
        inputs = np.repeat(self.random.uniform(-1, 1, (steps // hold, 2)), hold, 0)
        return np.array([self.reset(), *map(self.step, inputs)]), inputs

    def log(self, steps=200):
        return stc.Transitions.from_series(*self.series(steps, 4))


def column_task(**changes):
    return stc.Task([(-1, 1)] * 2, [(-1, 1)] * 2, message_cost=0.05, max_hold=15, **changes)


@pytest.fixture(scope="module")
def learner():
    return stc.Learner(column_task(wake=True), observer=True, planner=QUICK, seed=0).fit(Column().log())


def late_error(controller, **column):
    return float(stc.simulate(Column(**column), controller, steps=80).states[50:].abs().mean())


@pytest.mark.parametrize("dead_times", [(0, 8), (10, 0), (3, 2), (2, 2)])
def test_the_differences_are_found(dead_times):
    records = Records([Run(*map(torch.from_numpy, Column(dead_times).series(600)))], column_task())
    assert staggered(records, None).later.tolist() == [each - min(dead_times) for each in dead_times]


def test_the_line_delays_each_input_by_its_own_steps():
    later = np.array([2, 0, 3])
    line = DelayLine(Structure(1, 3, 1, (), np.zeros(0), np.zeros((0, 5)), np.ones(5), later=later))
    inputs, waiting = np.random.default_rng(0).normal(size=(8, 3)), np.zeros(5)
    for step, input in enumerate(inputs):
        wide = np.concatenate([[7.0], waiting, input, [9.0]])
        acting = [inputs[step - steps, index] * (step >= steps) for index, steps in enumerate(later)]
        assert wide[line.columns].tolist() == [7, *acting, 9]
        waiting = line.after(wide[None])[0]


def test_it_forecasts_within_twice_the_noise_and_controls(learner):
    assert repr(learner.observer).startswith("Observer(order=2, dead_times=(1, 4),")
    runs = (Column(seed=seed).series(29) for seed in range(1, 9))
    misses = [learner.forecast(readings[:20], inputs).mean.numpy() - readings[20:] for readings, inputs in runs]
    assert np.sqrt(np.mean(np.square(misses))) < 0.02
    assert learner.validate().reasons == []
    assert late_error(learner.controller) < 0.03


@pytest.mark.slow
def test_a_change_of_gain_leaves_the_line_as_it_is(learner, tmp_path):
    learner.save(tmp_path / "column.pt")
    adapted = stc.Learner.load(tmp_path / "column.pt").adapt(Column(gain=1.8, seed=1).log())
    assert adapted.adaptation.taken
    assert adapted.model.linearise([0, 0], [0, 0])[0][3:] == pytest.approx(np.eye(2, 5, 2), abs=1e-6)
    assert late_error(adapted.controller, gain=1.8) < 0.03


@needs("cc")
@pytest.mark.slow
def test_its_c_decides_as_python_does(learner, monkeypatch, tmp_path):
    hasty_distilling(monkeypatch)
    small = learner.controller.distil()
    assert late_error(small) < 0.04
    c, python = Compiled(small.export_c(tmp_path, name="column"), "column").start(), small.start()
    for reading in ([0.3, -0.3], [0.2, -0.25], [0.1, -0.1]):
        assert c(reading, elapsed=3)[0] == pytest.approx(python(reading, elapsed=3)[0].numpy(), abs=2e-3)
