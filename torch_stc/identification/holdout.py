"""Judge a fit by its forecasts of data that it was not fitted to. Each fold of the records is held out in turn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .descent import Fit, descend
from .likelihood import Filtered
from .records import FOLDS, Records
from .structure import LEAST_NOISE

# A fit without one fold takes so many rounds: from the fit to all, or with RBFs from the linear one. Those have many
# local optima, so a start from all the data would stay where the fold had put it.
ROUNDS, ROUNDS_WITH_RBFS = 2, 8
MOST_ORIGINS = 600
# Forecasts span a long hold. On an unstable plant they end once the log of an error has grown so much, or at the least.
HORIZON, GROWTH, LEAST_HORIZON = 64, 2.0, 8
# In half-ranges of the data. A forecast that has run away counts for no more.
LARGEST_MISS = 2.0


class HeldOut(NamedTuple):
    """Of K forecasts over H steps."""

    thetas: np.ndarray  # (FOLDS, size): the fits without each fold
    misses: np.ndarray  # (H, K, m). NaN where there is nothing to compare with

    def log_error(self, chosen: np.ndarray | bool = True) -> float:
        """Return the log of the mean absolute miss, averaged over sensors, folds and spans of steps that double.

        Were the folds pooled, the one with the widest swings would decide alone, by how luckily each fit extrapolates.
        """
        sizes = np.ma.masked_invalid(np.where(chosen, np.abs(self.misses), np.nan))
        spans = np.split(sizes, 2 ** np.arange((len(sizes) - 1).bit_length()))
        parts = (part for span in spans for part in np.array_split(span, FOLDS, 1) if part.size)
        means = np.ma.concatenate([np.ma.zeros(0), *(part.mean((0, 1)) for part in parts)]).compressed()
        return float(np.log(means + LEAST_NOISE).mean()) if len(means) else 0.0


def forecast_horizon(fit: Fit) -> int:
    """Return the steps over which models of a plant are compared, by how errors grow where most of its data lie.

    Over more, the winner would be whichever is least unstable. A linear fit through wide swings understates the growth.
    """
    dynamics, points = fit.filtered.dynamics, fit.filtered.points[_origins(fit.filtered.records)]
    flows = np.nan_to_num(dynamics.jacobians(points, dynamics.features(points)))[..., : fit.structure.n]
    radius = np.median(np.abs(np.linalg.eigvals(flows)).max(1)) if len(flows) else 1.0
    return int(max(GROWTH / max(np.log(radius + 1e-9), GROWTH / HORIZON), LEAST_HORIZON))


def held_out(fit: Fit, horizon: int) -> HeldOut:
    """Fit again without each fold, and forecast that fold."""
    records, thetas, misses = fit.filtered.records, [], []
    origins, rounds = _origins(records), ROUNDS_WITH_RBFS if len(fit.structure.centres) else ROUNDS
    # All fits then share their features.
    free = ~fit.structure.entries("log_widths")
    for fold in range(FOLDS):
        others = records.counted & (records.folds != fold)
        filtered = descend(fit.origin, fit.sizes, rounds, counted=others, free=free).filtered
        if filtered.fixed:
            filtered = Filtered(fit.structure, filtered.theta, records, filtered.states)
        thetas.append(filtered.theta)
        misses.append(_misses(filtered, origins[records.folds[origins] == fold], horizon))
    return HeldOut(np.array(thetas), np.concatenate(misses, 1))


def _origins(records: Records) -> np.ndarray:
    """Return steps that follow a reading, from all over the data."""
    steps = np.flatnonzero(np.roll(np.isfinite(records.targets).any(0), 1) & (records.ages > 0))
    return steps[:: len(steps) // MOST_ORIGINS + 1]


@np.errstate(all="ignore")
def _misses(filtered: Filtered, origins: np.ndarray, horizon: int) -> np.ndarray:
    records, dynamics, structure = filtered.records, filtered.dynamics, filtered.structure
    m, n, p = structure.m, structure.n, structure.p
    steps = np.minimum(origins + np.arange(horizon)[:, None], len(records.ages) - 1)
    same_run = records.ages[steps] - records.ages[origins] == np.arange(horizon)[:, None]
    known = np.logical_and.accumulate(same_run & ~records.in_order(records.unknown_input)[steps])
    state, load, readings = filtered.states[origins, :n], filtered.states[origins, n:], []
    for step in steps:
        points = np.hstack([state, filtered.inputs[step]])
        points[:, n : n + p * structure.loaded] += load[:, :p]
        state, load = dynamics(points), load @ dynamics.cycle.T
        state[:, :m] += records.target_turns.T[step]
        readings.append(state[:, :m].clip(*records.reach.T))
    targets = records.targets.T[steps]
    misses = np.nan_to_num(np.array(readings) - targets, nan=LARGEST_MISS).clip(-LARGEST_MISS, LARGEST_MISS)
    return np.where(known[..., None] & np.isfinite(targets), misses, np.nan)
