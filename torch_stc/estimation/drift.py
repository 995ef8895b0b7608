"""Tell when the model no longer explains the plant, because its gain or its speed has changed.

A jump of the load is a surprise that the filter soon explains. Drift is an error that keeps following the input.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import on_host, on_rows
from .._core.coordinates import Box, wrap
from ..dynamics import Observer
from ..dynamics.local_model import LocalModel, Step
from ..task import Task
from .prediction import Predictor
from .scores import Regressors, Score, Scorer

# A sound model may miss any one move by this share of it. Its observer says by how much it may miss all alike.
RELATIVE_ERROR = 0.1
# The drift is reported above the first squared distance from that, in deviations, until it has been below the second
# for so many readings.
ALARM, ALL_CLEAR, CALM_READINGS = 18.0, 5.0, 10
# The test keeps so many of the latest readings that had at least this Fisher information. Those at rest have none.
MEMORY, LEAST_INFORMATION = 60, 3.0
# It also tests so many of the newest alone, since those from before a change hide it. They lie at one operating point,
# where a sound model's gains may err so many times as much.
RECENT, LOCAL = 15, 2.0
# A run's first few also have the error of the filter's start, and are not tested.
UNTESTED = 3
# One jump of the load misleads a few readings in a row, so the verdict must stand without any so many.
LEFT_OUT = 2
# The variance of what a change leaves unexplained is measured. The filter's own counts for so many readings.
PRIOR_READINGS = 2.0
# In half-ranges: the least noise of a measured state, its spread, and the noise on the input.
LEAST_NOISE, SPREAD, INPUT_NOISE = 1e-3, 0.3, 5e-3


class Drift(NamedTuple):
    """A score test of S runs, for the q = p + 1 logs of each input's gain and of the speed."""

    readings: np.ndarray  # (S, MEMORY, q + 1): the whitened slopes and miss of each, newest last
    known: np.ndarray  # (S,): how many have come, until the untested ones are past. Zeros stand before them
    calm: np.ndarray  # (S,): for how many readings the distance has been below ALL_CLEAR
    drifting: np.ndarray  # (S,): the verdict


def start(count: int, p: int) -> Drift:
    return Drift(np.zeros((count, MEMORY, p + 2)), np.zeros(count, int), np.zeros(count, int), np.zeros(count, bool))


def scorer(predictor: Predictor, task: Task) -> Scorer:
    """Return what lets a filter score its readings for the test."""
    return Scorer(
        gain_and_speed(predictor.matcher, predictor.observer, task), predictor.p + 1, predictor.p, RELATIVE_ERROR
    )


def tested(drift: Drift, scores: list[Score], tolerance: float) -> Drift:
    """Return the test after each sensor's score. A sound model has that deviation in each of the logs."""
    for score in scores:
        slopes, miss, precision = map(on_host, score[1:])
        with np.errstate(all="ignore"):
            whitened = np.column_stack([slopes, miss]) * np.sqrt(precision)[:, None]
            information = np.square(whitened[:, :-1]).sum(1)
        drift = on_rows(
            (information >= LEAST_INFORMATION) & (information < np.inf),
            partial(_with_reading, tolerance),
            drift,
            whitened,
        )
    return drift


def _with_reading(tolerance: float, drift: Drift, whitened: np.ndarray) -> Drift:
    readings = np.concatenate([drift.readings[:, 1:], whitened[:, None]], 1)
    count = np.minimum(drift.known + 1, MEMORY + UNTESTED)
    found = distance(readings, count - UNTESTED, tolerance)
    if count.max() - UNTESTED > RECENT:
        found = np.fmax(found, distance(readings, np.minimum(count - UNTESTED, RECENT), tolerance, LOCAL))
    calm = (drift.calm + 1) * (found < ALL_CLEAR)
    return Drift(readings, count, calm, (found > ALARM) | (drift.drifting & (calm < CALM_READINGS)))


def distance(readings: np.ndarray, count: np.ndarray, tolerance: float, of_gains: float = 1.0) -> np.ndarray:
    """Return the squared score over its variance ``(S,)``, from so many of the newest whitened readings."""
    longest = count.max()
    if longest <= LEFT_OUT:
        return np.zeros(len(count))
    used = np.arange(longest) >= longest - count[:, None]
    rows = readings[:, -longest:] * used[..., None]
    sums = np.cumsum(rows[..., None] * rows[..., None, :], 1)
    sums = np.concatenate([0 * sums[:, :1], sums], 1)
    moments, unit = sums[:, -1:] - sums[:, LEFT_OUT:] + sums[:, :-LEFT_OUT], np.eye(rows.shape[2] - 1)
    information, score, squares = moments[..., :-1, :-1] + 1e-6 * unit, moments[..., :-1, -1:], moments[..., -1:, -1:]
    unexplained = squares - score.swapaxes(2, 3) @ np.linalg.solve(information + unit, score)
    variance = (unexplained + PRIOR_READINGS) / (np.maximum(count - LEFT_OUT, 0) + PRIOR_READINGS)[:, None, None, None]
    allowed = tolerance * np.append(np.full(len(unit) - 1, of_gains), 1.0)
    covariance = variance * information + information * allowed**2 @ information
    distances = (score.swapaxes(2, 3) @ np.linalg.solve(covariance, score))[..., 0, 0]
    least = distances.min(1, initial=np.inf, where=used[:, : distances.shape[1]])
    return np.where(count > LEFT_OUT, least, 0.0)


def gain_and_speed(matcher: LocalModel, observer: Observer | None, task: Task) -> Regressors:
    """Return the regressors of each input's log gain about its mean in the data, and of the log speed."""
    return partial(_gain_and_speed, matcher.typical_input[: task.sizes[1]], has_speed(matcher, observer), task.angles)


def has_speed(matcher: LocalModel, observer: Observer | None) -> Tensor:
    """Return which states ``(n,)`` are the plant's own. An input on its way moves on by a step, whatever changes."""
    n = len(matcher.noise)
    return torch.arange(n, device=matcher.device) < (n if observer is None else observer.order)


def _gain_and_speed(
    centre: Tensor, own: Tensor, angles: tuple[int, ...], state: Tensor, input: Tensor, step: Step
) -> Tensor:
    of_gains = step.jacobian[..., state.shape[1] :] * (input[:, None, : len(centre)] - centre)
    return torch.cat([of_gains, (own * wrap(step.mean - state, angles))[..., None]], 2)


def with_observer(predictor: Predictor, task: Task) -> Predictor:
    """Return a model that a filter can follow a load on, also where the whole state is measured."""
    observer = predictor.observer or _observer_of_full_state(predictor.matcher, task)
    return Predictor(predictor.matcher, observer, predictor.input_range, spacing=predictor.spacing)


def _observer_of_full_state(matcher: LocalModel, task: Task) -> Observer:
    states, inputs = Box(task.state_bounds), Box(task.input_bounds)
    return Observer(
        dead_time=0,
        buffered=False,
        noise=matcher.noise.cpu().sqrt().maximum(LEAST_NOISE * states.half_range),
        input_variance=(INPUT_NOISE * inputs.half_range) ** 2,
        reach=task.state_bounds.new_tensor([-torch.inf, torch.inf]).expand_as(task.state_bounds),
        region=task.state_bounds,
        earlier_input=task.idle_input,
        start=states.centre,
        start_covariance=torch.diag(4 * states.half_range**2),
        typical=states.centre,
        typical_covariance=torch.diag((SPREAD * states.half_range) ** 2),
    ).to(matcher.device)
