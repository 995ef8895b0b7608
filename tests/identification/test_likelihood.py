"""Identification's filter, against a plain Kalman filter and against finite differences."""

import numpy as np
import pytest
import torch

import torch_stc as stc
from torch_stc.identification import Run
from torch_stc.identification.gains import Pattern, slow_gains
from torch_stc.identification.likelihood import Filtered
from torch_stc.identification.records import Records
from torch_stc.identification.structure import Parts, Structure

KINDS = {
    "linear": {},
    "loaded": {"loaded": True},
    "bent": {"bent": True, "loaded": True},
    "bilinear": {"bilinear": True},
    "RBFs": {"centres": np.random.default_rng(0).uniform(-1, 1, (4, 6))},
}


def records(missing):
    """Two runs of two readings, two inputs and a disturbance."""
    random, runs = np.random.default_rng(1), []
    for steps in (40, 25):
        readings = random.uniform(-1, 1, (steps + 1, 2))
        readings[1:-1][random.random((steps - 1, 2)) < missing] = np.nan
        runs.append(Run(torch.tensor(readings), torch.tensor(random.uniform(-1, 1, (steps, 3)))))
    return Records(runs, stc.Task([(-1, 1)] * 2, [(-1, 1)] * 2, disturbance_bounds=[(-1, 1)]))


def model(dead_time, **kind):
    structure = Structure(2, 2, dead_time, (0,), np.array([0.3]), np.zeros((0, 6)), np.ones(6))._replace(**kind)
    parts = Parts(*(np.random.default_rng(2).normal(0, 0.15, shape) for shape in structure.shapes))
    return structure, parts._replace(log_noise=parts.log_noise - 1, log_load=parts.log_load - 3).flat()


@pytest.mark.parametrize("missing", [0, 0.4])
def test_the_errors_are_those_of_a_kalman_filter(missing):
    data, (structure, theta), expected = records(missing), model(0), []
    found, parts = Filtered(structure, theta, data), structure.split(theta)
    A, B, offset = np.split(structure.coefficients(parts), [3, 6], 1)
    noise = np.diag(parts.process_noise) + B[:, :2] * parts.input_variance @ B[:, :2].T
    for run, steps in enumerate(data.lengths):
        mean, P = np.append(data.readings[0, run], parts.start), np.diag([*parts.noise, *parts.scatter])
        for input, reading in zip(data.inputs[:steps, run], data.readings[1:, run], strict=False):
            mean, P, seen = (
                A @ mean + B @ input + offset[:, 0],
                A @ P @ A.T + noise,
                np.flatnonzero(np.isfinite(reading)),
            )
            C, miss = np.eye(3)[seen], reading[seen] - mean[seen]
            S = C @ P @ C.T + np.diag(parts.noise[seen])
            expected += list(np.linalg.solve(np.linalg.cholesky(S), miss))
            gain = P @ C.T @ np.linalg.inv(S)
            mean, P = mean + gain @ miss, P - gain @ C @ P
    np.testing.assert_allclose(found.errors.T[data.counted.T], expected, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("missing", [0, 0.4])
def test_the_gradient_is_that_of_the_loss(kind, missing):
    data = records(missing)
    data = data.with_unknown_inputs(np.arange(len(data.ages)) // 5 == 3)
    found = Filtered(*model(2, **KINDS[kind]), data)
    nudges = 1e-4 * np.eye(len(found.theta))
    above, below = (
        np.array([found.at(found.theta + each).loss(data.counted) for each in side]) for side in (nudges, -nudges)
    )
    assert np.isfinite(above).all()
    np.testing.assert_allclose(found.derivatives(data.counted)[0], (above - below) / 2e-4, rtol=2e-3, atol=2e-2)


@pytest.mark.parametrize(("pole", "has_one"), [(0.95, True), (1.15, False)])
def test_only_a_stable_plant_has_a_slow_filter(pole, has_one):
    structure = Structure(1, 1, 0, (), np.zeros(0), np.zeros((0, 2)), np.ones(2))
    parts = Parts._make(map(np.zeros, structure.shapes))._replace(slope=np.array([[pole - 1, 0]]))
    pattern = Pattern.shared(1, np.arange(100), np.zeros(100, bool))
    assert (slow_gains(structure, parts.flat(), pattern, np.zeros(1)) is not None) == has_one
