"""The one closed loop: a policy on S plants, over a link that may lose messages and delay inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core.batches import put, take
from .._core.coordinates import Box, as_bounds, wrap_around
from .._core.pieces import row_at
from .._core.tensors import Array
from ..control.order import Order
from ..control.run import Report
from ..plants.batch import Ending, Plants
from ..schedule import Schedule
from ..task import Task
from ..trajectory import Trajectory
from .policies import Policy
from .record import Record

# A test of one run's readings so far, (steps + 1, m).
Limit: TypeAlias = Callable[[Tensor], bool]
# Of the reading, the one that was last sent, and the steps since.
Trigger: TypeAlias = Callable[[Tensor, Tensor, int], Any]

DIVERGED = "the state was no longer finite"
FINISHED = "the plant ended the run"
UNSAFE = "the state left safety_limits"


class Loop:
    """Runs in progress. What they have measured stays readable after an exception.

    They go in rounds: every plant sends a message, and then each holds its input until its next one is due. So each has
    its own clock, and a round's messages are answered as one batch.

    Args:
        plants: S of them.
        task: If given, its link is imitated, and only inputs that it allows are sent.
        seeds: For each plant's link, if any.
        limits: Maps a reason for ending a run to its test.
        most_missing: How many readings in a row may be NaN before that ends a run.
        schedule: Of every run.
        trigger: It sends a message before its time.

    Attributes:
        record: None until the plants have been reset.
        stopped: Why each run has ended early, or None.
    """

    def __init__(
        self,
        plants: Plants,
        task: Task | None,
        seeds: Sequence[int | None],
        limits: dict[str, Limit] | None = None,
        *,
        most_missing: float = 0,
        schedule: Schedule | None = None,
        trigger: Trigger | None = None,
    ) -> None:
        self._trigger = _checked(trigger, task)
        self._plants, self._task, self._limits = plants, task, limits or {}
        self._most_missing, self._schedule, count = most_missing, schedule or Schedule(), len(seeds)
        # A plant may draw from the same seed, and its noise must not follow the losses.
        lossy = seeds if task is not None and task.loss else ()
        self._links = [np.random.default_rng(None if seed is None else [seed, 1]) for seed in lossy]
        self._running, self._endings = np.ones(count, bool), [Ending()] * count
        self._missing, self._heard_at = np.zeros(count, int), np.full(count, -1)
        self._forecasts: list[Tensor | None] = [None] * count
        self.record: Record | None = None
        self.stopped: list[str | None] = [None] * count

    def run(self, policy: Policy, steps: int, on_ending: Callable[[int], object] = int) -> None:
        """Run to the end. ``on_ending`` is told how many runs have ended in each round."""
        try:
            record, orders = self._reset(), None
            while len(rows := np.flatnonzero(self._running)):
                orders, order = self._exchange(record, policy, rows, orders)
                self._hold(record, rows, order, steps)
                on_ending(len(rows) - int(self._running.sum()))
        finally:
            self._plants.close()

    def trajectory(self, row: int = 0) -> Trajectory:
        """Return a run so far. The plants must have been reset."""
        assert self.record is not None
        return self.record.trajectory(row, self._task, self._schedule, self.stopped[row], self._endings[row])

    def _reset(self) -> Record:
        readings, everyone = self._plants.reset(), np.flatnonzero(self._running)
        for reading in readings[~self._usable(everyone, readings)]:
            raise ValueError(f"the plant's reset returned {reading.tolist()}, which is not finite")
        self.record = Record(readings)
        self._arrive(self.record, everyone)
        return self.record

    def _exchange(self, record: Record, policy: Policy, rows: np.ndarray, orders: Order | None) -> tuple[Order, Order]:
        """Send a message of each of some plants. Return the last orders of all, and what those plants now do.

        A run's first message always gets through. After a lost one, the last order goes on for a step.
        """
        lost = np.zeros(len(rows), bool)
        if self._links and self._task is not None and orders is not None:
            lost = np.array([self._links[row].random() < self._task.loss for row in rows])
        if len(heard := rows[~lost]):
            new = policy(heard, [self._report(record, row, orders) for row in heard.tolist()])
            new = new._replace(inputs=self._admitted(heard, new.inputs))
            self._heard_at[heard] = record.steps[heard]
            orders = put(orders or take(new, 0 * record.steps), heard, new)
        assert orders is not None
        order = take(orders, rows).after(record.steps[rows] - self._heard_at[rows])
        order = order._replace(hold=np.where(lost, 1, order.hold))
        record.write_messages(rows, order, lost)
        return orders, order

    def _report(self, record: Record, row: int, orders: Order | None) -> Report:
        readings = torch.from_numpy(record["readings"][row, self._heard_at[row] + 1 : record.steps[row] + 1]).clone()
        if orders is None:
            return Report(readings, None, self._forecasts[row], **self._schedule._asdict())
        return Report(readings, torch.from_numpy(orders.inputs[row]), self._forecasts[row])

    def _admitted(self, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return what will really be applied of some inputs, so that the record is true."""
        flat = inputs.reshape(-1, inputs.shape[2])
        for input in flat[~np.isfinite(flat).all(1)]:
            raise ValueError(f"the controller returned the input {input.tolist()}; it was not sent to the plant")
        flat = flat if self._task is None else self._task.admit(torch.from_numpy(flat)).numpy()
        return self._plants.applied(rows.repeat(inputs.shape[1]), flat).reshape(inputs.shape)

    def _hold(self, record: Record, rows: np.ndarray, order: Order, steps: int) -> None:
        """Step each plant until its next message is due, or its run ends."""
        held = 0
        while len(rows):
            if order.window is not None:
                record.write(rows, thresholds=np.stack(order.window.at(held + 1), 2))
            readings, held = self._step(record, rows, row_at(order.inputs, held), steps), held + 1
            due = order.ends(held, readings)
            if self._trigger is not None and held >= (1 if self._task is None else self._task.min_hold):
                for place in np.flatnonzero(~due & self._running[rows]):
                    due[place] = _fires(self._trigger, record, rows[place], held)
            if not (goes_on := ~due & self._running[rows]).all():
                cut = due & np.array([self.stopped[row] is None for row in rows.tolist()])
                record.write(rows[cut], record.steps[rows[cut]] - held, cut=order.hold[cut] - held)
                rows, order = rows[goes_on], take(order, np.flatnonzero(goes_on))

    def _step(self, record: Record, rows: np.ndarray, ordered: np.ndarray, steps: int) -> np.ndarray:
        acting = ordered
        if self._task is not None and self._task.delay:
            record.write(rows, ordered=ordered)
            then = record.steps[rows] - self._task.delay
            acting = np.where(then[:, None] < 0, self._task.idle_input.numpy(), record["ordered"][rows, then.clip(0)])
        readings = self._plants.step(rows, acting)
        record.write(rows, inputs=acting)
        usable = self._usable(rows, readings)
        self._stop(rows[~usable], DIVERGED)
        rows = rows[usable]
        record.advance(rows, readings[usable])
        self._arrive(record, rows)
        self._running[rows] &= record.steps[rows] < steps
        for row in rows[self._running[rows] & self._plants.finished(rows)]:
            self._stop([row], FINISHED)
            self._endings[row] = self._plants.ending(row)
        return readings

    def _usable(self, rows: np.ndarray, readings: np.ndarray) -> np.ndarray:
        self._missing[rows] = missing = (self._missing[rows] + 1) * np.isnan(readings).any(1)
        return (missing <= self._most_missing) & ~np.isinf(readings).any(1)

    def _arrive(self, record: Record, rows: np.ndarray) -> None:
        """Take the forecasts that come with new readings, and test the limits."""
        size = 0 if self._task is None else self._task.sizes[2]
        for row in rows.tolist() if size or self._limits else ():
            if size and (forecast := self._plants.forecast(row, size)) is not None:
                self._forecasts[row] = forecast
                record.write(np.array([row]), disturbances=forecast[:1].numpy())
            for reason, crossed in self._limits.items():
                if self._running[row] and crossed(torch.from_numpy(record["readings"][row, : record.steps[row] + 1])):
                    self._stop([row], reason)

    def _stop(self, rows: Sequence[int] | np.ndarray, reason: str) -> None:
        for row in rows:
            self._running[row], self.stopped[row] = False, reason


def _checked(trigger: Trigger | None, task: Task | None) -> Trigger | None:
    if trigger is not None and not callable(trigger):
        raise TypeError(f"trigger must be a function of (reading, last_sent, elapsed), found {type(trigger).__name__}")
    if trigger is not None and task is not None and task.message_budget is not None:
        raise ValueError("a trigger could pass the message_budget; leave out one of the two, or plan with wake=True")
    return trigger


def _fires(trigger: Trigger, record: Record, row: int, held: int) -> bool:
    reading, last_sent = (
        torch.from_numpy(record["readings"][row, record.steps[row] - age].copy()) for age in (0, held)
    )
    answer = trigger(reading, last_sent, held)
    if answer is None or math.prod(np.shape(answer)) != 1:
        raise ValueError(
            f"trigger must return one bool, found {answer!r:.80}; for several readings, end it with .any()"
        )
    return bool(answer)


def safety(limits: Array | None, task: Task | None, start: Tensor | None) -> dict[str, Limit]:
    """Return the test for users' ``safety_limits``, having checked them against the start."""
    if limits is None:
        return {}
    bounds = as_bounds(limits, "safety_limits", finite=False)
    angles, centre = () if task is None else task.angles, Box(bounds).centre.nan_to_num(0, 0, 0)

    def outside(state: Tensor) -> bool:
        if len(state) != len(bounds):
            raise ValueError(f"safety_limits describes {len(bounds)} states, but the plant has {len(state)}")
        state = wrap_around(state, centre, angles)
        return bool(((state < bounds[:, 0]) | (state > bounds[:, 1])).any())

    if task is not None:
        outside(task.setpoint)  # checks the size
    if start is not None and outside(start):
        raise ValueError(f"the start {start.tolist()} is outside safety_limits; move it or widen them")
    return {UNSAFE: lambda states: outside(states[-1])}
