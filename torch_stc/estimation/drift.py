"""Tell when the model no longer explains the plant, because its gain or its speed has changed.

A jump of the load is a surprise that the filter soon explains. Drift is an error that keeps following the input.
"""

from __future__ import annotations

from collections.abc import Callable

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
from .scores import Score, Scorer
from .silence import stretches

# A sound model may miss any one move by the first share of it, and all moves alike by the second.
RELATIVE_ERROR, TOLERANCE = 0.2, 0.05
# The drift is reported above the first squared distance from that, in deviations, and until it is below the second.
ALARM, ALL_CLEAR = 16.0, 6.0
# The evidence fades with new information, over about so many readings that each tell all that one can.
MEMORY = 30.0
# In half-ranges: the least noise of a measured state, its spread, and the noise on the input.
LEAST_NOISE, SPREAD, INPUT_NOISE = 1e-3, 0.3, 5e-3


class DriftTest:
    """A score test of one run, for the log gain of each input and the log speed.

    Attributes:
        drifting: Its verdict.
    """

    def __init__(self, task: Task, estimator: Estimator) -> None:
        self._task, self.drifting, p = task, False, task.sizes[1]
        self._score, self._information = np.zeros(p + 1), np.zeros((p + 1, p + 1))
        # Where the whole state is measured, the run has no filter that follows a load. So the test has its own.
        self._own: Estimator | None = None
        self.follow(estimator)

    def follow(self, estimator: Estimator) -> None:
        """Take the evidence from this estimator of the run from now on."""
        matcher, input_range = estimator.predictor.matcher, estimator.predictor.input_range
        if estimator.predictor.observer is None:
            observer = observer_of_full_state(matcher, self._task)
            estimator = self._own = Estimator(Predictor(matcher, observer, input_range), self._task)
        assert isinstance(estimator.filter, Filter)
        estimator.filter.scorer = Scorer(
            gain_and_speed(matcher, self._task), len(input_range), RELATIVE_ERROR, self._add
        )

    def hear(self, reading: Tensor, steps: int, held: Tensor, disturbances: Tensor) -> None:
        """Take in a sound reading ``(1, n)`` after steps under ``held``, unless the run's own filter has."""
        if self._own is not None:
            self._own.disturbances = disturbances
            for start, end in stretches(steps, len(self._own.on_the_way)):
                self._own.advance(held[None], end - start)
            self._own.filter.read(reading)

    def _add(self, score: Score) -> None:
        *facts, miss, precision = torch.cat([score.slopes[0], score.miss, score.precision]).tolist()
        slopes = np.array(facts)
        fading = np.exp(-precision * slopes @ slopes * RELATIVE_ERROR**2 / MEMORY)
        self._score = fading * self._score + precision * miss * slopes
        self._information = fading * self._information + precision * np.outer(slopes, slopes)
        self.drifting = self.distance() > (ALL_CLEAR if self.drifting else ALARM)

    def distance(self) -> float:
        """Return the squared score over its variance, if the plant is the model within the tolerance."""
        information = self._information + 1e-6 * np.eye(len(self._score))
        return float(self._score @ np.linalg.solve(information + TOLERANCE**2 * information @ information, self._score))


def gain_and_speed(matcher: FirstOrderMatcher, task: Task) -> Callable[[Tensor, Tensor, Step], Tensor]:
    """Return the regressors of each input's log gain about its mean in the data, and of the log speed."""
    n, p = len(matcher.posterior.noise), task.sizes[1]
    centre = matcher.posterior.centre[n : n + p]

    def regressors(state: Tensor, input: Tensor, step: Step) -> Tensor:
        of_gains = step.jacobian[..., n:] * (input[:, None, :p] - centre)
        return torch.cat([of_gains, wrap(step.mean - state, task.angles)[..., None]], 2)

    return regressors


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
