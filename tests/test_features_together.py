"""Observer, limits, levels, angles and the link, together: learned, saved, distilled and compiled."""

import math
from unittest import mock

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.compiled import Compiled
from tests.helpers import QUICK, drive, needs
from torch_stc.distillation import imitation

LEVELS = [-2, -1, -0.4, 0, 0.4, 1, 2]
CHANGES = {
    "observer": {},
    "limits": {"state_limits": [(-np.inf, np.inf), (-0.6, 0.6)]},
    "levels": {"input_levels": [LEVELS]},
    "angles": {"angles": [0]},
    "link": {"loss": 0.1, "delay": 1},
}
# All at once, which has every pair, and then without the filter, which could hide a fault of the others.
SETS = [tuple(CHANGES), ("limits", "levels", "angles", "link")]


class Turntable:
    """It must turn from 2.2 to 3.6 rad. If its angle wraps, that is across the seam."""

    def __init__(self, features):
        self.wraps, self.noise = "angles" in features, 0.004 * ("observer" in features)
        self.reseed(0)

    def reseed(self, seed):
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        self.x = np.array([2.2, 0.0] if state is None else state.tolist())
        return self.read()

    def step(self, input):
        self.x = self.x + 0.1 * np.array([self.x[1], float(input[0]) - self.x[1]])
        return self.read()

    def read(self):
        angle, rate = self.random.normal(self.x, self.noise)
        return [math.remainder(angle, math.tau) if self.wraps else angle, rate]


def make_task(features):
    changes = {key: value for feature in features for key, value in CHANGES[feature].items()}
    return stc.Task([(1.6, 5.6), (-2, 2)], [(-2, 2)], initial_state=[2.2, 0], setpoint=[3.6, 0], max_hold=5, **changes)


@pytest.fixture(scope="module", params=SETS, ids="+".join)
def made(request, tmp_path_factory):
    """The features, and their controller from a saved file. With ``meta`` as the default, no tensor lacks a device."""
    features, path = request.param, tmp_path_factory.mktemp("together") / "learner.pt"
    with torch.device("meta"), mock.patch.object(imitation, "ROUNDS", 2):
        learner = stc.Learner(make_task(features), planner=QUICK, observer="observer" in features, seed=0)
        learner.learn(Turntable(features), episodes=2, progress=False).save(path)
        controller = stc.Learner.load(path).controller
        return features, learner, controller, controller.distil()


def assert_sound(run, features):
    assert run.late_error() < 0.1
    assert run.breach() < 0.005
    assert "levels" not in features or set(run.inputs[:, 0].tolist()) <= set(LEVELS)


@needs("cc")
@pytest.mark.slow
def test_they_work_together(made, tmp_path):
    features, learner, controller, distilled = made
    runs = [stc.simulate(Turntable(features), each, seed=0) for each in (learner.controller, controller, distilled)]
    assert torch.equal(runs[0].inputs, runs[1].inputs)
    for run in runs[1:]:
        assert_sound(run, features)
    assert_sound(stc.simulate(stc.plants.from_model(learner.model), controller, seed=0), features)

    compiled = Compiled(distilled.export_c(tmp_path, name="table"), "table")
    python, c = (drive(Turntable(features), each.start(), 25, setpoint=[3.4, 0])[1] for each in (distilled, compiled))
    np.testing.assert_allclose(c, python, atol=5e-3)
