"""The prediction-error likelihood of P parameter vectors θ. It holds in closed loop, and on unstable plants.

The Kalman gains come from the linear part alone. They then depend only on which readings are missing. Where few are,
all runs share them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .records import Records
from .structure import LEAST_NOISE, Dynamics, Parts, Structure

# The gains are taken to have settled after so many steps.
SETTLING = 60
# A miss of more deviations than this counts only by its logarithm.
OUTLYING = 3.0
FORECAST_STEPS = 12


class Innovations(NamedTuple):
    """The errors of prediction at the N readings."""

    errors: np.ndarray  # (P, N m), in deviations
    log_deviations: np.ndarray  # (P, N m)
    points: np.ndarray  # the filtered state and the acting inputs at each step, by the first θ

    def take(self, rows: np.ndarray) -> Innovations:
        return Innovations(self.errors[rows], self.log_deviations[rows], self.points)

    def loss(self) -> np.ndarray:
        """Return the negative log likelihood ``(P,)``, up to a constant."""
        squares = (self.errors / OUTLYING) ** 2
        robust = OUTLYING**2 * (np.minimum(squares, 1) + np.log(np.maximum(squares, 1))) / 2
        return np.nan_to_num((robust + self.log_deviations).sum(1), nan=np.inf)

    def weights(self) -> np.ndarray:
        """Return how much each of the first θ's errors counts, ``(N m,)``."""
        return 1 / np.maximum((self.errors[0] / OUTLYING) ** 2, 1)


def innovations(structure: Structure, thetas: np.ndarray, records: Records) -> Innovations:
    """Filter all runs with each of ``(P, size)``."""
    parts, m, n, p = structure.split(thetas), structure.m, structure.n, structure.p
    dynamics, acting = Dynamics(structure, parts), records.acting(structure.dead_time)
    gains, whiteners = _gains(structure, parts, dynamics, _pattern(records))
    low, high = records.reach.T
    targets = records.readings[1:]
    uninformative = np.isnan(targets) | (targets <= low) | (targets >= high)
    irregular = set(np.nonzero(uninformative & records.present[..., None])[0].tolist())
    wrapping = set(np.nonzero(records.turns)[0].tolist())

    points = np.empty((len(thetas), records.running[0], len(structure.spread)))
    points[..., :m], points[..., m:n] = records.readings[0], parts.start[:, None]
    load = np.zeros((*points.shape[:2], dynamics.cycle.shape[1]))
    errors, visited, silent_steps = [], [], ~np.isfinite(targets).any((1, 2))
    for step, count in enumerate(records.running.tolist()):
        points, target = points[:, :count], targets[step, :count]
        points[..., n:] = acting[step, :count]
        if step < structure.dead_time:
            points[..., n : n + p] = parts.earlier[:, None]
        if structure.loaded:
            load = load[:, :count]
            points[..., n : n + p] += load[..., :p]
        visited.append(points[0].copy())
        state = dynamics(points)
        if step in wrapping:
            state[..., :m] += records.turns[step, :count]
        if structure.loaded:
            load = load @ dynamics.cycle.transpose(0, 2, 1)
        points[..., :n] = state
        if silent_steps[step]:
            continue
        error, age = target - state[..., :m], min(step, len(gains) - 1)
        if step in irregular:
            # A sensor at the end of its range says only that the state is there or beyond.
            silent = np.isnan(target) | ((target <= low) & (error > 0)) | ((target >= high) & (error < 0))
            error[silent] = 0
        gain = gains[age][:, :count]
        correction = error @ gain[:, 0] if gain.shape[1] == 1 else (error[:, :, None] @ gain)[:, :, 0]
        points[..., :n] += correction[..., :n]
        if structure.loaded:
            load += correction[..., n:]
        errors.append(error[:, records.read[step, :count]] if step in irregular else error)

    steps, runs = records.read.nonzero()
    whiteners = whiteners[np.minimum(steps, len(gains) - 1), :, runs * records.sparse].swapaxes(0, 1)
    whitened = np.einsum("pnij,pnj->pni", whiteners, np.concatenate(errors, 1)) * records.known
    log_deviations = -np.log(np.diagonal(whiteners, axis1=2, axis2=3)) * records.known
    return Innovations(
        whitened.reshape(len(thetas), -1), log_deviations.reshape(len(thetas), -1), np.concatenate(visited)
    )


def _pattern(records: Records) -> np.ndarray:
    """Return which readings ``(T, E, m)`` the gains count on, or for all runs alike those of the first steps."""
    if records.sparse:
        return np.isfinite(records.readings[1:])
    return np.ones((min(len(records.inputs), SETTLING), 1, records.m), dtype=bool)


def forecast_error(structure: Structure, theta: np.ndarray, records: Records, points: np.ndarray) -> float:
    """Return the root mean square error over ``FORECAST_STEPS`` steps from each of the filtered ``points``.

    The load stays as it was. The result is the geometric mean over the sensors.
    """
    dynamics, acting, n = (
        Dynamics(structure, structure.split(theta[None])),
        records.acting(structure.dead_time),
        structure.n,
    )
    steps, runs = records.present.nonzero()
    state, load, errors = points[:, :n], points[:, n:] - acting[steps, runs], []
    for ahead in range(FORECAST_STEPS):
        now = np.minimum(steps + ahead, len(acting) - 1)
        state = dynamics(np.hstack([state, acting[now, runs] + load])[None])[0]
        state[:, : structure.m] += records.turns[now, runs]
        errors.append(
            (state[:, : structure.m] - records.readings[now + 1, runs])[steps + ahead < records.lengths[runs]]
        )
    squares = np.ma.masked_invalid(np.concatenate(errors).clip(-2, 2) ** 2).mean(0).filled(4.0)
    return float(np.exp(np.log(squares + LEAST_NOISE**2).mean() / 2))


def _gains(
    structure: Structure, parts: Parts, dynamics: Dynamics, pattern: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the transposed gains ``(T, P, E, m, d)``, and the maps ``(T, P, E, m, m)`` that whiten the errors.

    The d entries are the state's, and then those of any load. ``pattern`` says which readings ``(T, E, m)`` come.
    """
    m, n, flow, input_gain = structure.m, structure.n, dynamics.flow, dynamics.input_gain[..., : structure.p]
    own_noise = parts.process_noise
    start = np.concatenate([parts.noise, np.repeat(parts.scatter, n - m, 1)], 1)
    if structure.loaded:
        pairs = 2 * structure.p
        flow = np.pad(flow, ((0, 0), (0, pairs), (0, pairs)))
        flow[:, :n, n : n + structure.p], flow[:, n:, n:] = input_gain, dynamics.cycle
        input_gain = np.pad(input_gain, ((0, 0), (0, pairs), (0, 0)))
        variances = np.repeat(np.exp(2 * parts.log_load)[..., None], pairs, 2)
        own_noise, start = np.hstack([own_noise, variances[:, 0]]), np.hstack([start, variances[:, 1]])
    process_noise = _diagonal(own_noise) + input_gain * parts.input_variance[:, None] @ input_gain.transpose(0, 2, 1)
    unknown_input = parts.scatter[:, None] * input_gain @ input_gain.transpose(0, 2, 1)
    flow, process_noise, unknown_input = flow[:, None], process_noise[:, None], unknown_input[:, None]
    covariance, back = np.repeat(_diagonal(start)[:, None], pattern.shape[1], 1), flow.swapaxes(2, 3).copy()
    gains = np.zeros((len(pattern), *covariance.shape[:2], m, covariance.shape[2]))
    whiteners, noise = np.zeros_like(gains[..., :m]), parts.noise[:, None]
    for step, (read, gain, whitener) in enumerate(zip(pattern, gains, whiteners, strict=True)):
        covariance = flow @ covariance @ back + process_noise
        if step < structure.dead_time:
            covariance += unknown_input
        if not read.any():
            continue
        # One sensor after another, so that nothing is inverted. ``fresh`` maps the errors to this sensor's news.
        for index, unit in enumerate(np.eye(m)):
            column, fresh = covariance[:, :, index], unit - gain[..., index]
            variance = np.abs(column[..., index, None]) + noise[..., index, None]
            share = (column / variance * read[:, index, None])[:, :, None]
            gain += fresh[..., None] * share
            whitener[:, :, index] = fresh / np.sqrt(variance)
            covariance = covariance - column[..., None] * share
        covariance = (covariance + covariance.swapaxes(2, 3)) / 2
    return gains, whiteners


def _diagonal(entries: np.ndarray) -> np.ndarray:
    return entries[..., None] * np.eye(entries.shape[-1])
