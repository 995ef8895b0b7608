"""Draw the parameters θ that the data leave possible, for the structure that was chosen.

Four things add up. Laplace's approximation has the noise. The jackknife over the folds has what is slow, such as a
load, and what the structure cannot express. The load that the data were taken under is unknown. And each rival of
another dead time moves θ to its fit at that one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .descent import Fit, covariance_root, descend
from .holdout import HeldOut
from .likelihood import Filtered
from .search import QUICK_ROUNDS
from .selection import Candidate
from .structure import Dynamics

DRAWS, PROPOSALS = 64, 256
# The slopes of a nonlinear model are taken at so many points of the data: for each draw, and for the fit.
POINTS, MANY_POINTS = 12, 200
# A draw counts as stable if its log grows by no more than this in a forecast.
GROWTH = 0.25
# Errors of forecasts overlap, so it takes about so many readings to tell rivals apart as well as one sample would.
READINGS_PER_SAMPLE = 8
TYPICAL_HOLD = 10
# A load spreads so many times as far as it moves in one forecast, up to so many half-ranges of the inputs in the data.
LOAD_FACTOR, LARGEST_LOAD = 1.5, 0.2
# Beyond its draws, a gain may be off by the first share, and by the second share of how it varies with the input.
LEAST_TOLERANCE, CURVE_SHARE = 0.015, 0.5
# Where weather is measured, more of it is not. And an input that was only on or off has a curve that nobody has seen.
OF_WEATHER, OF_SWITCHING = 0.08, 0.25


class Spread(NamedTuple):
    changes: np.ndarray  # (K, size): of θ
    dead_times: np.ndarray  # (K,)


@np.errstate(all="ignore")
def spread(candidates: list[Candidate]) -> Spread:
    """Return draws around the first candidate."""
    (fit, held_out, _), random = candidates[0], np.random.default_rng(0)
    steps = len(held_out.misses)
    folds = (held_out.thetas - held_out.thetas.mean(0)) * (1 - 1 / len(held_out.thetas)) ** 0.5
    root = np.hstack([laplace_root(fit), folds.T])
    changes = random.standard_normal((PROPOSALS, root.shape[1])) @ root.T
    changes += random.standard_normal((PROPOSALS, fit.structure.p)) @ _of_a_load(fit, held_out)

    scores = np.nan_to_num([each.score for each in candidates], posinf=1e9)
    chosen = random.choice(len(scores), PROPOSALS, p=softmax(-scores * len(fit.filtered.records) / READINGS_PER_SAMPLE))
    dead_times = np.array([each.fit.structure.dead_time for each in candidates])[chosen]
    for dead_time in set(dead_times.tolist()):
        changes[dead_times == dead_time] += _at_dead_time(fit, dead_time).theta - fit.theta

    # Feedback hides whether a slow mode decays. Where the fit is stable, the prior is that the plant is too.
    radii = np.abs(
        np.linalg.eigvals(_slopes(fit, fit.theta + np.vstack([0 * changes[0], changes]))[..., : fit.structure.n])
    ).max(2)
    excess = ((radii[1:] - 1 - GROWTH / steps) * (radii[0] < 1)).max(1).clip(0)
    kept = excess.argsort(kind="stable")[:DRAWS]
    return Spread(changes[kept], dead_times[kept])


@np.errstate(all="ignore")
def tolerance(fit: Fit, draws: Spread) -> float:
    """Return how far the log of the model's gain may be from that of a plant that has not changed."""
    records, n, p = fit.filtered.records, fit.structure.n, fit.structure.p
    own = step_responses(fit, fit.theta[None], TYPICAL_HOLD)[0, ..., :p]
    responses = step_responses(fit, fit.theta + draws.changes, 2 * TYPICAL_HOLD)[..., :p]
    # Each draw is taken at the same steps after the input is ordered.
    ages = np.arange(1, TYPICAL_HOLD + 1) + fit.structure.dead_time - draws.dead_times[:, None]
    responses = np.pad(responses, ((0, 0), (1, 0), (0, 0), (0, 0)))[np.arange(len(ages))[:, None], ages.clip(0)]
    of_draws = np.sqrt(((responses - own) ** 2).mean(0).sum() / (own**2).sum())
    # A load that comes after a valve moves the input along its curve, and the filter takes it to come before.
    points, dynamics = _some_points(fit, MANY_POINTS), fit.filtered.dynamics
    points[:, :n] = np.median(points[:, :n], 0)
    slopes = np.nan_to_num(dynamics.jacobians(points, dynamics.features(points)))[..., n : n + p]
    of_curve = CURVE_SHARE * np.sqrt(slopes.var(0).sum() / (slopes.mean(0) ** 2).sum())
    parts = [LEAST_TOLERANCE, of_draws, of_curve, OF_WEATHER * bool(records.d), OF_SWITCHING * records.switched]
    return float(np.nan_to_num(np.linalg.norm(parts), nan=1.0).clip(max=1))


def laplace_root(fit: Fit) -> np.ndarray:
    """Return R, where R Rᵀ is the covariance of θ if the RBFs keep their widths."""
    free = ~fit.structure.entries("log_widths")
    return np.eye(len(free))[:, free] @ covariance_root(fit.curvature[free][:, free])


def step_responses(fit: Fit, thetas: np.ndarray, steps: int) -> np.ndarray:
    """Return the readings ``(P, steps, m, p + d)`` after a step of each input, by each θ's mean slopes in the data."""
    structure, slopes = fit.structure, _slopes(fit, thetas).mean(1)
    flow, responses = slopes[..., : structure.n], [slopes[..., structure.n :]]
    for _ in range(steps - 1):
        responses.append(flow @ responses[-1] + responses[0])
    return np.stack(responses, 1)[:, :, : structure.m]


def _some_points(fit: Fit, count: int) -> np.ndarray:
    return fit.filtered.points[np.linspace(0, len(fit.filtered.points) - 1, count + 1, dtype=int)[1:]]


def _slopes(fit: Fit, thetas: np.ndarray) -> np.ndarray:
    """Return the Jacobians ``(P, POINTS, n, D)`` of each θ."""
    points = _some_points(fit, POINTS)
    models = (Dynamics(fit.structure, theta) for theta in thetas)
    return np.nan_to_num([each.jacobians(points, each.features(points)) for each in models])


def _of_a_load(fit: Fit, held_out: HeldOut) -> np.ndarray:
    """Return the changes ``(p, size)`` of θ for a deviation of a constant load on each input.

    The data cannot tell the load that they were taken under. How far it moves shows in how the misses grow.
    """
    structure, steps = fit.structure, len(held_out.misses)
    squares = np.ma.masked_invalid(held_out.misses**2)
    early, late = (part.mean((0, 1)).filled(0).sum() for part in (squares[:1], squares[steps // 2 :]))
    responses = step_responses(fit, fit.theta[None], steps)[0, steps // 2 :, :, : structure.p]
    load = np.nan_to_num(LOAD_FACTOR * np.sqrt(max(late - early, 0) / (responses**2).mean(0).sum())).clip(
        max=LARGEST_LOAD
    )
    changes = np.zeros((structure.p, len(fit.theta)))
    structure.split(changes).slope[..., -1] = load * fit.filtered.dynamics.input_gain[structure.ends, : structure.p].T
    return changes


def _at_dead_time(fit: Fit, dead_time: int) -> Fit:
    """Return the fit of the same states and features with any dead time."""
    if dead_time == fit.structure.dead_time:
        return fit
    structure, filtered = fit.structure._replace(dead_time=dead_time), fit.filtered
    start = Filtered(structure, fit.theta, filtered.records, filtered.states, fit.origin.fixed)
    return descend(start, fit.sizes, QUICK_ROUNDS, free=~structure.entries("log_widths"))
