"""Follow S plants from message to message: their states, their sensors' health, and whether their model still holds."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._core.batches import all_on_host, on_host, on_rows
from .._core.pieces import last_switch, row_at
from .._core.rows import Rows
from ..dynamics.observer import USUAL_TOLERANCE
from ..task import Task
from . import drift
from .drift import Drift
from .estimator import Acting, Estimator, first_inputs
from .filter import Filter
from .full_state import UNSEEN_LOAD, FullState
from .health import Health, Sensors
from .prediction import LATE, Belief, Predictor
from .silence import Striding, Window

# After a silence this many steps beyond ``max_hold``, nothing useful is left of a belief, so it starts afresh.
MOST_LATE = 1000
# The drift test's own filter linearises the model at most this often, as for ``linearisations``.
TEST_SPACING = 1.0


class Estimate(NamedTuple):
    """What is known of S plants at their newest readings."""

    filter: Any  # the ``Modes`` of a ``Filter``, or what a ``FullState`` has ``Known``
    on_the_way: Tensor  # (S, lag, p): the inputs that have been ordered and have not acted yet, oldest first
    last_hold: np.ndarray  # (S,): the steps before those readings for which one input was ordered
    sensors: Sensors | None
    drift: Drift | None
    drift_filter: Any  # where the whole state is measured, the ``Modes`` of one that follows a load


class Interval(NamedTuple):
    """The time since the last message of each of S plants."""

    elapsed: np.ndarray  # (S,)
    held: np.ndarray  # (S, s, p): the order meanwhile
    disturbances: Rows  # from its start on
    readings: Rows  # the newest, oldest first
    window: Window | None  # that was in force
    silence: np.ndarray  # (S,): for how many steps the readings are known to have stayed inside it


class Tracker:
    """It holds no memory: each method takes an ``Estimate``.

    Args:
        predictor: The model.
        task: The task.
        follows_load: As for ``FullState``.
        health: What checks the readings, if anything.
        tests_drift: Whether to test for drift.
    """

    def __init__(
        self,
        predictor: Predictor,
        task: Task,
        *,
        follows_load: bool = False,
        health: Health | None = None,
        tests_drift: bool = False,
    ) -> None:
        self._task, self.health, self._tests_drift = task, health, tests_drift
        self._first_inputs, self._drift_estimator = first_inputs(predictor, task), None
        self._tolerance = USUAL_TOLERANCE if predictor.observer is None else predictor.observer.tolerance
        lag, disturbed, scorer = len(self._first_inputs), bool(task.sizes[2]), None
        if tests_drift:
            scorer = drift.scorer(predictor, task)
        if predictor.observer is not None:
            self.filter: Filter | FullState = Filter(predictor, task.angles, scorer)
        else:
            self.filter = FullState(predictor, task, follows_load=follows_load)
            if tests_drift:
                filter = Filter(drift.with_observer(predictor, task), task.angles, scorer)
                self._drift_estimator = Estimator(
                    filter, task, Striding(lag, max(predictor.spacing, TEST_SPACING), disturbed)
                )
        # Disturbances are averaged over each leg, so under a window those stay as short as the exported C's.
        spacing = 0.0 if disturbed and predictor.wake else predictor.spacing
        striding = Striding(lag, spacing, disturbed, predictor.wake, task.min_hold, task.max_hold + LATE)
        self.estimator = Estimator(self.filter, task, striding)

    def start(self, count: int) -> Estimate:
        """Return what is known of so many plants before any reading."""
        return Estimate(
            self.filter.start(count),
            self._first_inputs.repeat(count, 1, 1),
            np.zeros(count, int),
            None if self.health is None else self.health.start(count),
            drift.start(count, self._task.sizes[1]) if self._tests_drift else None,
            None if self._drift_estimator is None else self._drift_estimator.filter.start(count),
        )

    def follow(self, estimate: Estimate, interval: Interval) -> Estimate:
        """Advance through the silence, check each reading, and take it in."""
        steps = followed_steps(self._task, interval.elapsed)
        estimate = on_rows(steps < interval.elapsed, self._after_a_long_silence, estimate)
        acting = Acting.of(estimate.on_the_way, interval.held, interval.disturbances)
        counts = np.minimum(interval.readings.counts, np.clip(steps, 1, self._task.max_hold + LATE))
        readings, start = interval.readings.after(interval.readings.counts - counts), 0 * steps
        for index in range(counts.max()):
            end = steps - counts + 1 + index
            # A sensor has had its symptoms through all of a long silence.
            unread = end - start + (interval.elapsed - steps)
            facts = interval, acting.after(start), end - start, readings.at(index), unread
            estimate, start = on_rows(index < counts, self._hear, estimate, *facts), end
        if self._drift_estimator is not None:
            estimate = self._test_drift(estimate, acting, steps, readings.at(counts - 1))
        last_hold = steps - last_switch(interval.held, steps)
        return estimate._replace(on_the_way=acting.inputs.span(steps, self.estimator.lag), last_hold=last_hold)

    def ahead(self, estimate: Estimate, reading: Tensor, forecast: Rows) -> tuple[Estimate, Belief, np.ndarray]:
        """Return the estimate, the belief about the step at which an order will act, and where that is finite.

        A filter that has overflowed starts afresh from the newest ``reading``.
        """
        belief = self.belief(estimate, forecast)
        if (finite := belief.is_finite()).all():
            return estimate, belief, finite
        estimate = on_rows(~finite, self._from_the_reading_alone, estimate, reading)
        belief = self.belief(estimate, forecast)
        return estimate, belief, belief.is_finite()

    def belief(self, estimate: Estimate, forecast: Rows) -> Belief:
        """Return the belief about the step at which an order that is given now will act."""
        on_the_way = Rows(estimate.on_the_way, np.full(len(estimate.last_hold), self.estimator.lag))
        return self.estimator.ahead(estimate.filter, Acting(on_the_way, forecast))

    def path(self, estimate: Estimate, inputs: np.ndarray, hold: np.ndarray, forecast: Rows) -> Tensor:
        """Return the mean states ``(S, hold + 1, n)`` from now on, under new orders ``(S, s, p)``."""
        return self.estimator.path(estimate.filter, Acting.of(estimate.on_the_way, inputs, forecast), hold)

    def midway(self, held: Tensor, ordered: Rows, disturbances: Rows, readings: Rows) -> Estimate:
        """Return the estimate of plants that are running, from a row for each of their last steps."""
        count, lag = len(held), self.estimator.lag
        state = self.filter.start(count, midway=True, load=UNSEEN_LOAD)
        ordered = ordered.then(Rows(held[:, None], np.ones(count, int)))
        inputs = Rows(ordered.at(0)[:, None].expand(-1, lag, -1), np.full(count, lag)).then(ordered)
        acting, heard = Acting(inputs, disturbances), on_host(readings.values.isfinite().any(2))
        for step in range(readings.counts.max()):
            running = step < readings.counts
            state = on_rows(running, self.filter.advance, state, acting.over(step, 1))
            state = on_rows(running & heard[:, step], self._read, state, readings.at(step))
        return self.start(count)._replace(filter=state, on_the_way=inputs.span(readings.counts, lag))

    def _hear(
        self,
        estimate: Estimate,
        interval: Interval,
        acting: Acting,
        steps: np.ndarray,
        reading: Tensor,
        unread: np.ndarray,
    ) -> Estimate:
        """Let some steps pass, and take in the readings ``(S, m)`` that end them."""
        facts = acting, steps, interval.window, interval.silence, estimate.last_hold
        needed = self.filter.needs_prediction(estimate.filter, reading)
        estimate = estimate._replace(filter=on_rows(needed, self.estimator.advance, estimate.filter, *facts))
        if self.health is not None and (before := estimate.sensors) is not None:
            heard, expected, deviations = all_on_host(reading, *self.filter.expected(estimate.filter))
            held = row_at(interval.held, interval.elapsed - 1)
            sensors = self.health.examine(before, heard, expected, deviations, held, unread)
            # A failed sensor has misled the belief.
            recovered = before.failed.any(1) & ~sensors.failed.any(1)
            state = on_rows(recovered, self._forget, estimate.filter, unread)
            estimate = estimate._replace(filter=state, sensors=sensors)
        return self._take_in(estimate, reading)

    def _take_in(self, estimate: Estimate, reading: Tensor) -> Estimate:
        """Give the filter the readings that were examined last."""
        sensors, test = estimate.sensors, estimate.drift
        if sensors is not None:
            reading = sensors.sound(reading)
        state: Any
        state, scores = self.filter.read(estimate.filter, reading)
        if sensors is not None:
            sensors = sensors._replace(estimate=on_host(self.filter.mean_reading(state)))
        return estimate._replace(
            filter=state, sensors=sensors, drift=test and drift.tested(test, scores, self._tolerance)
        )

    def _test_drift(self, estimate: Estimate, acting: Acting, steps: np.ndarray, reading: Tensor) -> Estimate:
        """Give the drift test's own filter the newest readings."""
        assert self._drift_estimator is not None and estimate.drift is not None
        state = self._drift_estimator.advance(estimate.drift_filter, acting, steps)
        sound = reading if estimate.sensors is None else estimate.sensors.sound(reading)
        state, scores = self._drift_estimator.filter.read(state, sound)
        return estimate._replace(drift_filter=state, drift=drift.tested(estimate.drift, scores, self._tolerance))

    def _read(self, state: Any, reading: Tensor) -> Any:
        return self.filter.read(state, reading)[0]

    def _forget(self, state: Any, plants: np.ndarray) -> Any:
        return self.filter.start(len(plants), midway=True)

    def _afresh(self, estimate: Estimate) -> Estimate:
        return self.start(len(estimate.last_hold))._replace(sensors=estimate.sensors, drift=estimate.drift)

    def _from_the_reading_alone(self, estimate: Estimate, reading: Tensor) -> Estimate:
        return self._take_in(self._afresh(estimate), reading)

    def _after_a_long_silence(self, estimate: Estimate) -> Estimate:
        """A fresh filter's first guess is nothing to judge a sound sensor's next reading by."""
        if (sensors := estimate.sensors) is not None:
            sensors = sensors._replace(value=np.where(sensors.suspect, sensors.value, math.nan))
        return self._afresh(estimate)._replace(sensors=sensors)


def followed_steps(task: Task, elapsed: np.ndarray) -> np.ndarray:
    """Return the steps of each silence that a run follows: all of them, or none if it is too long."""
    return elapsed * (elapsed <= task.max_hold + MOST_LATE)
