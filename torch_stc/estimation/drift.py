"""Tell when the model no longer explains the plant, because its gain or its speed has changed.

A jump of the load is a surprise that the filter soon explains. Drift is an error that keeps following the input.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import Box, wrap
from ..dynamics import Observer
from ..dynamics.first_order import FirstOrderMatcher, Step
from ..task import Task
from .estimator import Estimator
from .filter import Filter
from .prediction import Predictor
from .scores import Regressors, Scorer

# A sound model may miss any one move by the first share of it, and all moves alike by the second.
RELATIVE_ERROR, TOLERANCE = 0.1, 0.04
# The drift is reported above the first squared distance from that, in deviations, until it has been below the second
# for so many readings.
ALARM, ALL_CLEAR, CALM_READINGS = 12.0, 5.0, 10
# The test keeps so many of the latest readings that had at least this Fisher information. Those at rest have none.
MEMORY, LEAST_INFORMATION = 60, 3.0
# It also tests so many of the newest alone, since those from before a change hide it.
RECENT = 15
# One jump of the load misleads a few readings in a row, so the verdict must stand without any so many.
LEFT_OUT = 2
# The variance of what a change leaves unexplained is measured. The filter's own counts for so many readings.
PRIOR_READINGS = 2.0
# In half-ranges: the least noise of a measured state, its spread, and the noise on the input.
LEAST_NOISE, SPREAD, INPUT_NOISE = 1e-3, 0.3, 5e-3


class DriftTest:
    """A score test of one run, for the log gain of each input and the log speed.

    Attributes:
        drifting: Its verdict.
    """

    def __init__(self, p: int) -> None:
        self.drifting, self._calm, self._rows = False, 0, np.zeros((0, p + 2))

    def add(self, scores: list[list[float]]) -> None:
        """Take in each sensor's slopes, miss and precision."""
        for *facts, precision in scores:
            if LEAST_INFORMATION <= precision * sum(slope * slope for slope in facts[:-1]) < np.inf:
                self._rows = np.vstack([self._rows[1 - MEMORY :], np.array(facts) * precision**0.5])
                found = max(distance(self._rows), distance(self._rows[-RECENT:]))
                self._calm = self._calm + 1 if found < ALL_CLEAR else 0
                self.drifting = found > ALARM or (self.drifting and self._calm < CALM_READINGS)


def scoring(estimator: Estimator, task: Task) -> Estimator:
    """Return an estimator whose filter scores its readings for the test: the given one, if it has an observer.

    Where the whole state is measured, a run has no filter that follows a load. So the test gets its own.
    """
    predictor, p = estimator.predictor, task.sizes[1]
    if predictor.observer is None:
        observer = observer_of_full_state(predictor.matcher, task)
        estimator = Estimator(
            Predictor(predictor.matcher, observer, predictor.input_range, spacing=predictor.spacing), task
        )
    assert isinstance(estimator.filter, Filter)
    estimator.filter.score_with(Scorer(gain_and_speed(predictor.matcher, task), p + 1, p, RELATIVE_ERROR))
    return estimator


def distance(rows: np.ndarray) -> float:
    """Return the squared score over its variance, from each reading's whitened slopes and miss ``(K, q + 1)``."""
    if len(rows) <= LEFT_OUT:
        return 0.0
    sums = np.pad((rows[:, :, None] * rows[:, None]).cumsum(0), ((1, 0), (0, 0), (0, 0)))
    moments, unit = sums[-1] - sums[LEFT_OUT:] + sums[:-LEFT_OUT], np.eye(rows.shape[1] - 1)
    information, score, squares = moments[:, :-1, :-1] + 1e-6 * unit, moments[:, :-1, -1:], moments[:, -1:, -1:]
    unexplained = squares - score.swapaxes(1, 2) @ np.linalg.solve(information + unit, score)
    variance = (unexplained + PRIOR_READINGS) / (len(rows) - LEFT_OUT + PRIOR_READINGS)
    covariance = variance * information + TOLERANCE**2 * information @ information
    return float((score.swapaxes(1, 2) @ np.linalg.solve(covariance, score)).min())


def gain_and_speed(matcher: FirstOrderMatcher, task: Task) -> Regressors:
    """Return the regressors of each input's log gain about its mean in the data, and of the log speed."""
    n = len(matcher.posterior.noise)
    return partial(_gain_and_speed, matcher.posterior.centre[n : n + task.sizes[1]], task.angles)


def _gain_and_speed(centre: Tensor, angles: tuple[int, ...], state: Tensor, input: Tensor, step: Step) -> Tensor:
    of_gains = step.jacobian[..., state.shape[1] :] * (input[:, None, : len(centre)] - centre)
    return torch.cat([of_gains, wrap(step.mean - state, angles)[..., None]], 2)


def observer_of_full_state(matcher: FirstOrderMatcher, task: Task) -> Observer:
    """Return what a filter needs to know of sensors that read the whole state."""
    states, inputs = Box(task.state_bounds), Box(task.input_bounds)
    return Observer(
        dead_time=0,
        buffered=False,
        noise=matcher.posterior.noise.cpu().sqrt().maximum(LEAST_NOISE * states.half_range),
        input_variance=(INPUT_NOISE * inputs.half_range) ** 2,
        reach=task.state_bounds.new_tensor([-torch.inf, torch.inf]).expand_as(task.state_bounds),
        region=task.state_bounds,
        earlier_input=task.idle_input,
        start=states.centre,
        start_covariance=torch.diag(4 * states.half_range**2),
        typical=states.centre,
        typical_covariance=torch.diag((SPREAD * states.half_range) ** 2),
    ).to(matcher.device)
