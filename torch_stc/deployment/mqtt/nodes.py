"""One plant's runs, as its count of steps tells them apart: through repeats, late copies, wraps and reboots."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable

import numpy as np

from ..._core.batching import Job
from ..._core.tensors import Array
from ...control import Controller
from ...control.live import REPLAYED_HOLDS, Live
from .csv_log import RunLog
from .messages import Order, Reading
from .timetables import FORECAST, SCHEDULE

# A reading may name any of a plant's last so many orders as the one in force. Fewer are kept until it names one.
ORDERS_KEPT, UNNAMED_ORDERS_KEPT = 64, 4
# So many stale readings in a row, none before the other, come from a node that has begun to count again.
STALE_IN_A_ROW = 3
# Counters of these sizes may wrap, within so many steps after the longest hold.
COUNTER_SIZES, WRAP_SLACK = (2**15, 2**16, 2**31, 2**32), 100

log = logging.getLogger("torch_stc")


class Run:
    """One run's memory, its first and last readings, and its recent orders by the node's own count.

    Args:
        controller: Gives the one that is being served.
        first: The reading that it will hear first.
        run_log: Where to write what it hears, if anywhere.
        rows: Gives the plant's schedule or forecast at a step, if it has one.
    """

    def __init__(
        self,
        controller: Callable[[], Controller],
        first: Reading,
        run_log: RunLog | None,
        rows: Callable[[str, int], np.ndarray | None],
    ) -> None:
        self._served, self._controller, self._run_log, self._rows = controller, controller(), run_log, rows
        self._live = self._start()
        self._was_scheduled = False
        self._longest_wrap = self._live.task.max_hold + WRAP_SLACK
        self.first = self.last = first
        self.setpoint = first.setpoint
        self.orders: dict[int, Order] = {}
        # The last reading's step if the count had never wrapped, and the size of a counter that has.
        self._steps, self._counter_size = first.step, 0

    def elapsed(self, step: int) -> int:
        """Return the steps from the last reading to a count. They are negative for an earlier one."""
        elapsed, size = step - self.last.step, self._counter_size
        if size and step < size:
            return (elapsed + size // 2) % size - size // 2
        wraps = (size for size in COUNTER_SIZES if self.last.step < size and 0 < elapsed + size <= self._longest_wrap)
        return elapsed + next(wraps, 0)

    def lateness(self, step: int) -> int:
        """Return how far a count is from the end of the last hold."""
        return abs(self.elapsed(step) - self.orders[self.last.step].hold)

    def hear(self, reading: Reading) -> Job[Order]:
        if self._controller is not self._served():
            self._controller, earlier = self._served(), self._live
            self._live = self._start()
            self._live.take_over(earlier)
        # An order from before a restart of the service is unknown, and then the last one is the best guess.
        in_force = self.orders.get(self.last.step)
        if reading.order is not None:
            in_force = self.orders.get(reading.order, in_force)
        held, elapsed = in_force and in_force.input, self.elapsed(reading.step)
        readings = [[math.nan if entry is None else entry for entry in row] for row in reading.readings]
        setpoint, forecast = (
            self._setpoint(reading, self._steps + elapsed),
            self._forecast(reading, self._steps + elapsed),
        )
        input, hold, window, status, min_hold = yield from self._live.answer(
            readings, elapsed, setpoint, forecast, held
        )
        thresholds = window and (window.low.tolist(), window.high.tolist())
        order = Order(reading.step, input.tolist(), hold, status, thresholds, min_hold)

        self._forget_orders(reading.order)
        if reading.step < self.last.step:
            self._counter_size = self.last.step + elapsed - reading.step
        self.orders[reading.step], self.last, self._steps = order, reading, self._steps + elapsed
        self.setpoint = reading.setpoint or self.setpoint
        if self._run_log is not None:
            self._run_log.write(reading._replace(step=self._steps), held, self._live.past_disturbances.tolist())
        return order

    def _forget_orders(self, in_force: int | None) -> None:
        """Drop those before the one in force, and make room for one more. That one stays while others get lost."""
        steps = list(self.orders)
        first = steps.index(in_force) if in_force in steps else 0
        spare = [step for step in steps[first:] if step != in_force]
        for step in steps[:first] + spare[: 1 - (UNNAMED_ORDERS_KEPT if in_force is None else ORDERS_KEPT)]:
            del self.orders[step]

    def _start(self) -> Live:
        return Live(self._controller, logged_steps=REPLAYED_HOLDS * self._controller.objective.task.max_hold)

    def _setpoint(self, reading: Reading, step: int) -> Array | None:
        """Return the reading's own setpoint, or else the schedule. After a schedule, the run's last one comes back."""
        schedule = None if reading.setpoint else self._rows(SCHEDULE, step)
        withdrawn, self._was_scheduled = self._was_scheduled and schedule is None, schedule is not None
        if withdrawn:
            return reading.setpoint or self.setpoint or self._live.task.setpoint
        return reading.setpoint if schedule is None else schedule

    def _forecast(self, reading: Reading, step: int) -> Array | None:
        forecast = self._rows(FORECAST, step)
        if reading.disturbances is not None:
            return reading.disturbances if forecast is None else np.vstack([reading.disturbances, *forecast[1:]])
        if forecast is None and not self.orders and self._live.task.sizes[2]:
            log.warning("a run begins with no forecast, so it assumes typical disturbances until one is published")
            return self._controller.predictor().matcher.typical_disturbance
        return forecast

    def close(self) -> None:
        if self._run_log is not None:
            self._run_log.close()


class Node:
    """Gives each of one plant's readings to the run that it belongs to.

    Args:
        begin: Makes a run that has not yet heard its first reading.

    Attributes:
        heard_at: When its last reading came, by ``time.monotonic``.
        status: The last that the service has published of it, if any.
    """

    def __init__(self, begin: Callable[[Reading], Run]) -> None:
        self._begin, self.heard_at = begin, time.monotonic()
        self.status: str | None = None
        self._run: Run | None = None
        # The run that a second copy of the first reading began, until the next reading tells if the node restarted.
        self._restart: Run | None = None
        self._stale: list[int] = []

    def hear(self, reading: Reading) -> Job[Order]:
        """Return the order, or raise a ``ValueError`` that says why there is none."""
        self.heard_at, run = time.monotonic(), self._run
        if run is None:
            return (yield from self._replace_run(reading))
        if reading.step == 0 and run.elapsed(0) <= 0 and reading != run.last:
            if reading != run.first:
                return (yield from self._replace_run(reading))
            self._restart = self._begin(reading)
            return (yield from self._restart.hear(reading))

        if self._restart is not None and reading != run.last:
            restart, self._restart = self._restart, None
            if _continues(restart, run, reading):
                run.close()
                run = self._run = restart
        if run.elapsed(reading.step) < 0:
            return (yield from self._hear_stale(run, reading))
        self._stale.clear()
        return (yield from run.hear(reading)) if run.elapsed(reading.step) else run.orders[reading.step]

    def close(self) -> None:
        if self._run is not None:
            self._run.close()

    def _hear_stale(self, run: Run, reading: Reading) -> Job[Order]:
        self._stale = [*self._stale, reading.step] if self._stale[-1:] <= [reading.step] else [reading.step]
        if len(self._stale) < STALE_IN_A_ROW:
            raise ValueError(f"step {reading.step} is stale, since step {run.last.step} has been answered")
        # The node did not ask for a new run, so its setpoint stays.
        return (yield from self._replace_run(reading._replace(setpoint=reading.setpoint or run.setpoint)))

    def _replace_run(self, reading: Reading) -> Job[Order]:
        run = self._begin(reading)
        order = yield from run.hear(reading)
        self.close()
        self._run, self._restart, self._stale = run, None, []
        return order


def _continues(restart: Run, run: Run, reading: Reading) -> bool:
    """Return whether a reading follows the step 0 of ``restart``, and not the last reading of ``run``."""
    if run.elapsed(reading.step) <= 0:
        return True
    if reading.order is not None:
        return reading.order == 0
    return restart.lateness(reading.step) < run.lateness(reading.step)
