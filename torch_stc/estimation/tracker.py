"""Follow one plant from message to message: its estimate, its sensors' health, and whether its model still holds."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

from torch import Tensor

from .._core.batching import Job
from .._core.rows import revised
from ..task import Task
from . import requests
from .drift import DriftTest, scoring
from .estimator import Estimator
from .health import Health
from .prediction import LATE, Belief
from .silence import Window, is_evidence, spaced_stretches, stretches

# After a silence this many steps beyond ``max_hold``, nothing useful is left of a belief, so it starts afresh.
MOST_LATE = 1000
# The drift test's own filter linearises the model at most this often, as for ``linearisations``.
TEST_SPACING = 1.0


class Tracker:
    """The memory of one run.

    Args:
        task: The task.
        new_estimator: Makes the estimator of a new run.
        withholds: Whether to keep suspect readings from the filter.
        tests_drift: Whether to test for drift.

    Attributes:
        estimator: The present one.
        health: Of the sensors.
        drift: The test.
        spiked: Whether the newest reading may have been a spike.
    """

    def __init__(
        self, task: Task, new_estimator: Callable[[], Estimator], *, withholds: bool, tests_drift: bool
    ) -> None:
        self._task, self._new_estimator, self._tests_drift = task, new_estimator, tests_drift
        self._begin()
        self.health = Health(task, self.estimator, withholds=withholds)
        self.drift, self.spiked = DriftTest(task.sizes[1]), False

    def _begin(self, forecast: Tensor | None = None) -> None:
        self.estimator, self._last_hold = self._new_estimator(), 0
        self._scoring = scoring(self.estimator, self._task) if self._tests_drift else self.estimator
        if forecast is not None:
            self.estimator.disturbances = forecast

    def take_over(self, earlier: Tracker | None, held: Tensor, steps: tuple[Tensor, ...], forecast: Tensor) -> None:
        """Begin on a plant that is running, from its last ``steps`` as for ``Estimator.resume``."""
        if earlier is not None and earlier.health.failed:
            self.health.sensors = copy.deepcopy(earlier.health.sensors)
        self.estimator.resume(held, *steps)
        self.estimator.disturbances = forecast

    def follow(
        self, readings: Tensor, elapsed: int, held: Tensor, window: Window | None, silence: int, forecast: Tensor
    ) -> Job[Belief | None]:
        """Return the belief about the step at which an order will act, or None if nothing is known.

        Args:
            readings: The newest, ``(k, 1, m)``.
            elapsed: The steps since the last message.
            held: The order meanwhile.
            window: Its window, if any.
            silence: For how many of those steps the readings are known to have stayed inside it.
            forecast: Of the disturbances from now on.
        """
        if elapsed > self._task.max_hold + MOST_LATE:
            self._begin(forecast)
            self.health.forget_readings()
            self.spiked = (yield from self.health.read(self.estimator, readings[-1], elapsed, held)).spiked
            return (yield from requests.ahead(self.estimator))

        estimator = self.estimator
        if forecast.numel():
            estimator.disturbances = self._scoring.disturbances = revised(estimator.disturbances, forecast, elapsed)
        readings = readings[-min(max(elapsed, 1), self._task.max_hold + LATE) :]
        unread = elapsed - len(readings) + 1
        yield from self._pass(unread, held, window, silence)
        self._last_hold = elapsed
        for index in range(len(readings)):
            if index:
                yield from requests.advance(estimator, held, 1)
            heard = yield from self.health.read(estimator, readings[index], 1 if index else unread, held)
            self.drift.add(heard.scores)
        if self._scoring is not estimator:
            yield from self._score(readings[-1], elapsed, held)
        if (belief := (yield from requests.ahead(estimator))) is None:
            self._begin(forecast)
            heard = yield from self.health.read_again(self.estimator, readings[-1])
            belief = yield from requests.ahead(self.estimator)
        self.spiked = heard.spiked
        return belief

    def _pass(self, steps: int, held: Tensor, window: Window | None, silence: int) -> Job[None]:
        """Let steps without a reading pass."""
        estimator, lag = self.estimator, len(self.estimator.on_the_way)
        if window is None:
            followed = min(steps, self._task.max_hold + LATE)
            estimator.skip(held[None], steps - followed)
            spans = spaced_stretches(followed, lag, estimator.predictor.spacing)
            # One linearisation also serves for all of an earlier order that is still on its way.
            if estimator.predictor.spacing == math.inf and 1 < lag <= min(steps, self._last_hold) and steps == followed:
                spans = [(0, lag), *spans[lag:]]
            for start, end in spans:
                yield from requests.advance(estimator, held, end - start)
            return
        for start, end in stretches(steps, lag):
            yield from requests.advance(estimator, held, end - start)
            if end >= self._task.min_hold and is_evidence(end, silence):
                yield from requests.read_silence(estimator.filter, window)

    def _score(self, reading: Tensor, steps: int, held: Tensor) -> Job[None]:
        """Give the drift test's own filter the newest reading."""
        estimator = self._scoring
        spacing = max(estimator.predictor.spacing, TEST_SPACING)
        for start, end in spaced_stretches(steps, len(estimator.on_the_way), spacing):
            yield from requests.advance(estimator, held, end - start)
        self.drift.add((yield from requests.read(estimator.filter, self.health.sound(reading))).scores)
