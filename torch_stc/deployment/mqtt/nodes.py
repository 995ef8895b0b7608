"""One plant's runs, as its count of steps tells them apart: through repeats, late copies, wraps and reboots."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .csv_log import RunLog
from .fleet import ServedFleet
from .messages import Order, Reading

# A reading may name any of a plant's last so many orders as the one in force. Fewer are kept until it names one.
ORDERS_KEPT, UNNAMED_ORDERS_KEPT = 64, 4
# So many stale readings in a row, none before the other, come from a node that has begun to count again.
STALE_IN_A_ROW = 3
# Counters of these sizes may wrap, within so many steps after the longest hold.
COUNTER_SIZES, WRAP_SLACK = (2**15, 2**16, 2**31, 2**32), 100


@dataclass
class Run:
    """What the service knows of a run by the node's own count. The controller's memory is in the fleet."""

    fleet: ServedFleet
    slot: int  # in that
    first: Reading
    last: Reading
    setpoint: list[float] | None  # the last that the node has sent
    steps: int  # the last reading's step, if the count had never wrapped
    counter_size: int = 0  # of a counter that has wrapped
    orders: dict[int, Order] = field(default_factory=dict)  # the recent ones, by their steps
    run_log: RunLog | None = None

    def elapsed(self, step: int, max_hold: int) -> int:
        """Return the steps from the last reading to a count. They are negative for an earlier one."""
        elapsed, size = step - self.last.step, self.counter_size
        if size and step < size:
            return (elapsed + size // 2) % size - size // 2
        wraps = (
            size for size in COUNTER_SIZES if self.last.step < size and 0 < elapsed + size <= max_hold + WRAP_SLACK
        )
        return elapsed + next(wraps, 0)

    def lateness(self, step: int, max_hold: int) -> int:
        """Return how far a count is from the end of the last hold."""
        return abs(self.elapsed(step, max_hold) - (self.orders[self.last.step].hold if self.orders else 0))

    def repeated_order(self, reading: Reading) -> Order | None:
        """Return the last order, if a reading says nothing new."""
        return self.orders.get(reading.step) if reading._replace(order=self.last.order) == self.last else None

    def inputs_in_force(self, reading: Reading) -> list[list[float]] | None:
        """Return those since the last reading, by the order that the node names, or else by the last one."""
        order = self.orders.get(self.last.step)
        if reading.order is not None:
            order = self.orders.get(reading.order, order)
        if reading.held or order is None:
            return [reading.held] if reading.held else None
        age = self.last.step - order.step
        return order.inputs(age if age >= 0 else age + self.counter_size)

    def note(self, reading: Reading, elapsed: int, order: Order) -> None:
        """Remember a reading that has been answered."""
        self._forget_orders(reading.order)
        if reading.step < self.last.step:
            self.counter_size = self.last.step + elapsed - reading.step
        self.orders[reading.step], self.last, self.steps = order, reading, self.steps + elapsed
        self.setpoint = reading.setpoint or self.setpoint

    def _forget_orders(self, in_force: int | None) -> None:
        """Drop those before the one in force, and make room for one more. That one stays while others get lost."""
        steps = list(self.orders)
        first = steps.index(in_force) if in_force in steps else 0
        spare = [step for step in steps[first:] if step != in_force]
        for step in steps[:first] + spare[: 1 - (UNNAMED_ORDERS_KEPT if in_force is None else ORDERS_KEPT)]:
            del self.orders[step]

    def pack(self) -> list[Any]:
        """Return it as JSON takes it, without its fleet, its slot and its log."""
        return [self.first, self.last, self.setpoint, self.steps, self.counter_size, list(self.orders.values())]

    @classmethod
    def unpack(cls, fleet: ServedFleet, slot: int, packed: list[Any]) -> Run:
        first, last, setpoint, steps, counter_size, orders = packed
        by_step = {order[0]: Order(*order) for order in orders}
        return cls(fleet, slot, Reading(*first), Reading(*last), setpoint, steps, counter_size, by_step)


class Node:
    """Gives each of one plant's readings to the run that it belongs to.

    Args:
        begin: Makes a run for its first reading, after the plant's last run, if any.
        end: Is given each run that is over.

    Attributes:
        run: The present one.
        restart: The run that a second copy of the first reading began, until the next tells if the node restarted.
        heard_at: When its last reading came, by ``time.monotonic``.
    """

    def __init__(self, begin: Callable[[Reading, Run | None], Run], end: Callable[[Run], None]) -> None:
        self._begin, self._end, self.heard_at = begin, end, time.monotonic()
        self.run: Run | None = None
        self.restart: Run | None = None
        self._stale: list[int] = []

    def run_of(self, reading: Reading, max_hold: int) -> Run:
        """Return the run that is to answer a reading, or raise a ``ValueError`` that says why there is none."""
        self.heard_at, run = time.monotonic(), self.run
        if run is None:
            return self._new_run(reading)
        if reading.step == 0 and run.elapsed(0, max_hold) <= 0 and reading != run.last:
            if reading != run.first:
                return self._new_run(reading)
            self.restart = self.restart or self._begin(reading, run)
            return self.restart

        if (restart := self.restart) is not None and reading != run.last:
            run, over = (restart, run) if _continues(restart, run, reading, max_hold) else (run, restart)
            self.run, self.restart = run, None
            self._end(over)
        if run.elapsed(reading.step, max_hold) < 0:
            return self._after_a_stale_reading(run, reading)
        self._stale.clear()
        return run

    def runs(self) -> list[Run]:
        return [run for run in (self.run, self.restart) if run is not None]

    def pack(self) -> list[Any]:
        return [run.pack() for run in self.runs()]

    def close(self) -> None:
        for run in self.runs():
            self._end(run)

    def _after_a_stale_reading(self, run: Run, reading: Reading) -> Run:
        self._stale = [*self._stale, reading.step] if self._stale[-1:] <= [reading.step] else [reading.step]
        if len(self._stale) < STALE_IN_A_ROW:
            raise ValueError(f"step {reading.step} is stale, since step {run.last.step} has been answered")
        # The node did not ask for a new run, so its setpoint stays.
        new = self._new_run(reading)
        new.setpoint = run.setpoint
        return new

    def _new_run(self, reading: Reading) -> Run:
        run = self._begin(reading, self.run)
        self.close()
        self.run, self.restart, self._stale = run, None, []
        return run


def _continues(restart: Run, run: Run, reading: Reading, max_hold: int) -> bool:
    """Return whether a reading follows the step 0 of ``restart``, and not the last reading of ``run``."""
    if run.elapsed(reading.step, max_hold) <= 0:
        return True
    if reading.order is not None:
        return reading.order == 0
    return restart.lateness(reading.step, max_hold) < run.lateness(reading.step, max_hold)
