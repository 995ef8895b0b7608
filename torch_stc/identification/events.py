"""Find the stretches of a log in which the plant did not follow its logged inputs, as in a defrost.

Two ARX models take turns by a Markov chain, and only the first has the inputs. Both are fitted by expectation and
maximisation (Hamilton, 1990).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .records import Records, lagged
from .structure import LEAST_NOISE

# With more lags of the inputs, the first model could learn an event by the pattern that a thermostat answers it with.
READING_LAGS, INPUT_LAGS, DISTURBANCE_LAGS = 4, 3, 2
DEAD_TIMES = range(11)
ROWS_PER_UNKNOWN = 20
# A search starts with this share of the steps in events: those at which a single model's misses, the readings or the
# inputs are highest or lowest, on average over so many steps.
FIRST_SHARE, SMOOTHING = 0.25, 15
MOST_ROUNDS = 20
# The most chances, in a step, that an event begins and that it ends.
MOST_CHANCES = (0.05, 0.3)
# Events must gain this much log likelihood for each step of the log, and leave this share of its steps to the plant.
LEAST_GAIN, LEAST_SHARE = 0.15, 0.3
# An event shows in the readings up to so many steps after it has begun.
LATE = 2


class _Regimes(NamedTuple):
    log_likelihood: float
    chances: np.ndarray  # (N,): that each step lies in an event


def find_events(records: Records) -> np.ndarray | None:
    """Return the steps ``(N,)`` that lie in events, if the log suggests any. A nonlinearity can suggest them too."""
    usable = (records.ages >= READING_LAGS) & np.isfinite(records.targets).all(0)

    def rows(table: np.ndarray) -> np.ndarray:
        return records.in_order(table)[usable]

    inputs, disturbances = np.split(records.inputs, [records.p], 2)
    past = lagged(records.filled[:-1], READING_LAGS), lagged(disturbances, DISTURBANCE_LAGS)
    free, targets = (
        np.pad(rows(np.dstack(past)), ((0, 0), (0, 1)), constant_values=1),
        rows(records.filled[1:] - records.turns),
    )
    if records.sparse or len(free) < ROWS_PER_UNKNOWN * (free.shape[1] + INPUT_LAGS * records.p):
        return None

    designs = [
        np.hstack([free, rows(lagged(records.acting(late)[..., : records.p], INPUT_LAGS))]) for late in DEAD_TIMES
    ]
    singles = [_regress(design, targets, np.ones(len(targets))) for design in designs]
    likelihoods, tried = [_log_densities(*single).sum() for single in singles], []
    # Events mislead a single model about the dead time, so it is also tried without any.
    for index in sorted({0, int(np.argmax(likelihoods))}):
        residuals, variances = singles[index]
        for start in _extremes(residuals / np.sqrt(variances), targets, rows(inputs)):
            tried.append(_fitted(designs[index], free, targets, start))
    found, events = max(tried, key=lambda each: each.log_likelihood), np.zeros(len(usable), bool)
    events[usable] = found.chances > 0.5
    # The first steps of a run have no lags, and go with the first that has.
    first = np.flatnonzero(records.ages < READING_LAGS)
    events[first] = events[(first - records.ages[first] + READING_LAGS).clip(max=len(events) - 1)]
    events = np.convolve(events, np.ones(LATE + 1))[LATE:] > 0
    is_clear = found.log_likelihood - max(likelihoods) > LEAST_GAIN * len(targets)
    return events if is_clear and 0 < events.mean() < 1 - LEAST_SHARE else None


def _extremes(*signals: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the steps at which each of some signals ``(N, k)`` is highest, and those at which it is lowest."""
    for signal in signals:
        level = np.convolve(signal.sum(1), np.ones(SMOOTHING), "same")
        yield from (side * level >= np.quantile(side * level, 1 - FIRST_SHARE) for side in (1, -1))


def _fitted(driven: np.ndarray, free: np.ndarray, targets: np.ndarray, start: np.ndarray) -> _Regimes:
    """Fit the regressors with the inputs and those without, from a guess at the events."""
    found = _Regimes(-np.inf, start.astype(float))
    for _ in range(MOST_ROUNDS):
        weights = np.array([1 - found.chances, found.chances])
        (of_plant, least), (of_events, variances) = map(_regress, (driven, free), (targets, targets), weights)
        # Otherwise the calm steps would pass for events.
        densities = _log_densities(of_plant, least), _log_densities(of_events, np.maximum(variances, least))
        count = (np.diff(found.chances > 0.5).sum() + 1) / 2
        before, found = found, _smoothed(*densities, *np.minimum(count / (weights.sum(1) + 1), MOST_CHANCES).tolist())
        if found.log_likelihood < before.log_likelihood + 1:
            break
    return found


def _regress(design: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals of weighted least squares, and their variances."""
    weighted = design.T * weights
    coefficients = np.linalg.solve(weighted @ design + 1e-6 * np.eye(len(weighted)), weighted @ targets)
    residuals = targets - design @ coefficients
    return residuals, weights @ residuals**2 / (weights.sum() + 1e-9) + LEAST_NOISE**2


def _log_densities(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return -(residuals**2 / variances + np.log(variances)).sum(1) / 2


def _smoothed(of_plant: np.ndarray, of_events: np.ndarray, begins: float, ends: float) -> _Regimes:
    """Return what the forward and the backward pass make of each step's log densities, given the chain's chances."""
    log_ratios = (of_events - of_plant).clip(-60, 60)
    ratios, prior_odds, later_odds = np.exp(log_ratios).tolist(), [begins / ends], [1.0]
    for ratio in ratios[:-1]:
        odds = prior_odds[-1] * ratio
        prior_odds.append((begins + odds * (1 - ends)) / (1 - begins + odds * ends))
    for ratio in ratios[:0:-1]:
        odds = later_odds[-1] * ratio
        later_odds.append((ends + odds * (1 - ends)) / (1 - begins + odds * begins))
    prior = np.array(prior_odds)
    log_likelihood = (np.logaddexp(of_plant, of_events + np.log(prior)) - np.log1p(prior)).sum()
    return _Regimes(float(log_likelihood), 1 - 1 / (1 + prior * ratios * later_odds[::-1]))
