"""Fill the gaps between sparse readings, so that a first guess can be made as from dense ones.

Given its poles and its dead time, a linear response is linear in all its other numbers. So a grid of pairs of poles is
tried by least squares at the readings. The best response fills the gaps, and what it misses is interpolated.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

from .records import Records

# In steps: the time constants of real poles, and the periods of complex ones with their damping ratios.
TIME_CONSTANTS = (0.3, 2, 5, 12, 30, 80, np.inf)
PERIODS, DAMPING_RATIOS = np.geomspace(6, 200, 30), (0.08, 0.4)
# The grid is tried on at most so many runs.
MOST_RUNS = 8


def interpolated(records: Records) -> Records:
    """Return the records with straight lines across their gaps."""
    return _with_filled(records, np.zeros_like(records.readings))


def bridged(records: Records, most_dead_time: int) -> tuple[Records, int]:
    """Return the records with their gaps filled by the best response, and its dead time."""
    denominators, runs = list(_denominators()), min(len(records.lengths), MOST_RUNS)
    misfits = np.empty((len(denominators), most_dead_time + 1, records.m))
    for row, denominator in enumerate(denominators):
        responses = _Responses(records, denominator, runs)
        for dead_time, sensor in np.ndindex(misfits.shape[1:]):
            misfits[row, dead_time, sensor] = responses.fit(sensor, dead_time)[1]
    dead_time, paths = int(np.log(misfits.min(0) + 1e-12).sum(1).argmin()), np.empty_like(records.readings)
    for sensor, row in enumerate(misfits[:, dead_time].argmin(0)):
        responses = _Responses(records, denominators[row], len(records.lengths))
        steps, each = np.indices(paths.shape[:2]).reshape(2, -1)
        path = responses.design(steps, each, dead_time) @ responses.fit(sensor, dead_time)[0]
        paths[..., sensor] = path.reshape(paths.shape[:2])
    return _with_filled(records, paths), dead_time


def _denominators() -> Iterator[np.ndarray]:
    for pair in itertools.combinations(np.exp(-1 / np.array(TIME_CONSTANTS)), 2):
        yield np.poly(pair)
    for frequency, damping in itertools.product(2 * np.pi / PERIODS, DAMPING_RATIOS):
        radius = np.exp(-damping * frequency)
        yield np.array([1, -2 * radius * np.cos(frequency), radius**2])


class _Responses:
    """Of the first few runs' inputs, of a constant, and of each run's start, through one pair of poles."""

    def __init__(self, records: Records, denominator: np.ndarray, runs: int) -> None:
        self._records, self._runs, steps = records, runs, len(records.readings)
        # A row of zeros in front stands for all earlier steps.
        self._forced = np.pad(lfilter([1], denominator, records.inputs[:, :runs], axis=0), ((1, 0), (0, 0), (0, 0)))
        impulse = lfilter([1], denominator, np.eye(1, steps)[0])
        self._free, self._constant = np.column_stack([impulse, np.pad(impulse, (1, 0))[:-1]]), impulse.cumsum()

    def design(self, steps: np.ndarray, runs: np.ndarray, dead_time: int) -> np.ndarray:
        """Return the regressors at some steps of some runs."""
        p, own = self._records.p, runs[:, None] == np.arange(self._runs)
        inputs = [self._forced[(steps - dead_time - lag).clip(0), runs, :p] for lag in (0, 1)]
        disturbances = [self._forced[(steps - lag).clip(0), runs, p:] for lag in (0, 1)]
        starts = (own[..., None] * self._free[steps, None]).reshape(len(steps), -1)
        return np.column_stack([*inputs, *disturbances, self._constant[steps], starts])

    def fit(self, sensor: int, dead_time: int) -> tuple[np.ndarray, float]:
        """Return the weights and the mean squared misfit. It fits the changes between readings, since loads drift."""
        readings = _unwrapped(self._records)[:, : self._runs, sensor]
        runs, steps = np.isfinite(readings).T.nonzero()
        joined = np.diff(runs) == 0
        design, changes = (
            np.diff(self.design(steps, runs, dead_time), axis=0)[joined],
            np.diff(readings[steps, runs])[joined],
        )
        weights = np.linalg.lstsq(design, changes, rcond=1e-8)[0]
        return weights, float(((design @ weights - changes) ** 2).sum() / max(len(changes), 1))


def _unwrapped(records: Records) -> np.ndarray:
    return records.readings - _turned(records) if records.turns.any() else records.readings


def _turned(records: Records) -> np.ndarray:
    return np.pad(records.turns.cumsum(0), ((1, 0), (0, 0), (0, 0)))


def _with_filled(records: Records, paths: np.ndarray) -> Records:
    """Return records that are ``filled`` with paths ``(T + 1, E, m)``, bent so as to pass through the readings."""
    misses, steps, result = _unwrapped(records) - paths, np.arange(len(paths)), copy.copy(records)
    for run, sensor in np.ndindex(paths.shape[1:]):
        known = np.isfinite(misses[:, run, sensor])
        misses[:, run, sensor] = np.interp(steps, steps[known], misses[known, run, sensor])
    result.filled = paths + misses + _turned(records)
    return result
