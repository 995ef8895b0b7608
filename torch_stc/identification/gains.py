"""The Kalman gains of P parameter vectors θ, for identification's filter.

They come from the model's linear part alone. So they depend only on which readings came and which inputs are known.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .structure import Parts, Structure

# The gains are taken to have settled after so many steps: of known inputs, and of unknown ones.
SETTLING, SETTLING_UNKNOWN = 60, 12
# The variance of an input that is not known, in half-ranges.
UNKNOWN_VARIANCE = 1.0
# A slow filter takes in this share of a reading's error. Its sensors' deviations are raised by one of these factors.
SLOW_GAIN, NOISE_FACTORS = 0.1, np.geomspace(2, 32, 17)


class Pattern(NamedTuple):
    """E sequences of T steps that gains are worked out for, and where each of the N steps of the data finds its own."""

    read: np.ndarray  # (T, E, m)
    unknown_input: np.ndarray  # (T, E)
    places: np.ndarray  # (N,): among the T E

    @classmethod
    def shared(cls, m: int, ages: np.ndarray, unknown_input: np.ndarray) -> Pattern:
        """Return one sequence for runs that miss few readings: a start, unknown inputs, and the steps after them."""
        if not unknown_input.any():
            length = min(ages.max() + 1, SETTLING)
            return cls(np.ones((length, 1, m), bool), np.zeros((length, 1), bool), np.minimum(ages, length - 1))
        lengths, steps = np.array([SETTLING, SETTLING_UNKNOWN, SETTLING]), np.arange(len(ages))
        since = steps - np.maximum.accumulate(steps * ((ages == 0) | (unknown_input != np.roll(unknown_input, 1))))
        stage = np.where(unknown_input, 1, 2 * (since < ages))
        places = (lengths.cumsum() - lengths)[stage] + np.minimum(since, lengths[stage] - 1)
        return cls(np.ones((lengths.sum(), 1, m), bool), np.repeat([False, True, False], lengths)[:, None], places)


class Gains(NamedTuple):
    """For each of the T E steps of a pattern. The z entries are the state's, and then those of any load."""

    gains: np.ndarray  # (P, m, z, T E)
    whiteners: np.ndarray  # (P, m, m, T E): the maps from the errors to independent ones of unit variance


def kalman_gains(structure: Structure, parts: Parts, pattern: Pattern, rounding: np.ndarray) -> Gains:
    """Follow the Riccati recursion of each of P θ. The variances ``rounding`` add to the sensors' noise."""
    m, (flow, input_gain, noise, start) = structure.m, _augmented(structure, parts, parts.noise + rounding)
    of_input, longest = (input_gain @ input_gain.swapaxes(1, 2))[:, None], structure.dead_times.max()
    flow, noise, sensor_noise = flow[:, None], noise[:, None], parts.noise[:, None] + rounding
    covariance, back = np.repeat(start[:, None], pattern.read.shape[1], 1), flow.swapaxes(2, 3).copy()
    shares = np.zeros((len(pattern.read), *covariance.shape[:2], m, covariance.shape[2]))
    variances = np.full_like(shares[..., :1], np.inf)
    any_read, any_unknown = list(pattern.read.sum((1, 2))), list(pattern.unknown_input.sum(1))
    for step, read in enumerate(pattern.read):
        covariance = flow @ covariance @ back + noise
        if step < longest:
            unlogged = input_gain[:, None] * (step < structure.dead_times)
            covariance += parts.scatter[..., None, None] * (unlogged @ unlogged.swapaxes(2, 3))
        if any_unknown[step]:
            covariance += UNKNOWN_VARIANCE * pattern.unknown_input[step, :, None, None] * of_input
        if not any_read[step]:
            continue
        # One sensor after another, so that nothing is inverted.
        for index in range(m):
            column = covariance[:, :, index]
            variances[step, :, :, index] = variance = np.abs(column[..., index, None]) + sensor_noise[..., index, None]
            shares[step, :, :, index] = share = column / variance * read[:, index, None]
            covariance = covariance - column[..., None] * share[:, :, None]
        covariance = (covariance + covariance.swapaxes(2, 3)) / 2
    return _for_all_sensors(shares, variances)


def _for_all_sensors(shares: np.ndarray, variances: np.ndarray) -> Gains:
    """Join the gains ``(T, P, E, m, z)`` of each sensor's news, which have the variances ``(T, P, E, m, 1)``."""
    m = shares.shape[3]
    gains, whiteners = np.zeros_like(shares), np.zeros_like(shares[..., :m])
    for index, unit in enumerate(np.eye(m)):
        # From the errors of all sensors to this one's news.
        fresh = unit - gains[..., index]
        gains += fresh[..., None] * shares[..., index, None, :]
        whiteners[..., index, :] = fresh / np.sqrt(variances[..., index, :])
    tables = (table.transpose(1, 3, 4, 0, 2) for table in (gains, whiteners))
    return Gains._make(table.reshape(*table.shape[:3], -1) for table in tables)


def slow_gains(structure: Structure, theta: np.ndarray, pattern: Pattern, rounding: np.ndarray) -> Gains | None:
    """Return the gains of one θ, as if its sensors were so noisy that its filter is slow.

    That is None if it nearly is, or if no noise makes it so, as on an unstable plant.
    """
    parts = structure.split(theta[None])
    variances = np.median(kalman_gains(structure, parts, pattern, rounding).whiteners[0].diagonal(), 0) ** -2.0
    for factor in NOISE_FACTORS:
        found = kalman_gains(structure, parts, pattern, rounding + factor**2 * variances)
        if np.median(found.gains[0, :, : structure.m].diagonal(), 0).max() < SLOW_GAIN:
            return found if factor > NOISE_FACTORS[0] else None
    return None


def _augmented(
    structure: Structure, parts: Parts, sensor_noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the flow, the input's gain, the covariance that a step adds and that at a start, with any load."""
    m, n, p, count = structure.m, structure.n, structure.p, len(parts.slope)
    size, slopes = n + 2 * p * structure.loaded, structure.linear_part(parts, structure.coefficients(parts))
    flow, input_gain = np.zeros((count, size, size)), np.zeros((count, size, p))
    flow[:, :n, :n], input_gain[:, :n] = slopes[..., :n], slopes[..., n : n + p]
    own_noise, start = parts.process_noise, np.hstack([sensor_noise, np.repeat(parts.scatter, n - m, 1)])
    if structure.loaded:
        flow[:, :, n : n + p], flow[:, n:, n:] = input_gain, structure.cycle(parts)
        variances = np.repeat(np.exp(2 * parts.log_load)[..., None], 2 * p, 2)
        own_noise, start = np.hstack([own_noise, variances[:, 0]]), np.hstack([start, variances[:, 1]])
    of_input = input_gain * parts.input_variance[:, None] @ input_gain.swapaxes(1, 2)
    return flow, input_gain, own_noise[..., None] * np.eye(size) + of_input, start[..., None] * np.eye(size)
