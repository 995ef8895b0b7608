"""The runs of all plants that the service knows, as one batch. Each run has a slot in it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._core.batches import joined, put, take
from ..._core.rows import Rows
from ...control import Controller
from ...control.order import Order
from ...control.outlook import Outlook
from ...control.run import Message, Report, RunState, Runtime, log, step, storage
from ...control.run.hand_over import REPLAYED_HOLDS, check_signals, taken_over, with_failures


class Answers(NamedTuple):
    """For S runs."""

    order: Order
    log: Rows  # with all steps since their last messages
    refused: dict[int, tuple[list[float], list[float]]]  # per run, a setpoint that is not allowed, and the nearest one


class Fleet:
    """The ``task`` is that of the controller that is being served."""

    def __init__(self, controller: Controller) -> None:
        self._runtime, self.task = Runtime(controller), controller.task
        self._hold(self._runtime.start(1))
        self._free = [0]

    @torch.inference_mode()
    def begin(self, after: int | None = None) -> int:
        """Return the slot of a new run. It keeps any failure of a sensor from the run that it comes ``after``."""
        if not self._free:
            count = len(self._state.order.hold)
            self._hold(self._state, self._runtime.start(count))
            self._free = list(reversed(range(count, 2 * count)))
        slot = self._free.pop()
        if after is not None:
            self._put([slot], with_failures(self._runtime.start(1), take(self._state, np.array([after]))))
        return slot

    def end(self, slot: int) -> None:
        self._put([slot], self._runtime.start(1))
        self._free.append(slot)

    def answer(self, slots: Sequence[int], reports: Sequence[Report]) -> Answers:
        """Answer a report for each of some runs. A setpoint that the task does not allow gives way to the nearest."""
        state = take(self._state, np.array(slots))
        message = Message.of(reports, state.order, self.task, self._runtime.device)
        wanted = message.news.setpoints
        allowed = self.task.nearest_setpoint(wanted.values)
        refused: dict[int, tuple[list[float], list[float]]] = {}
        for run in (allowed != wanted.values).flatten(1).any(1).nonzero()[:, 0].tolist():
            row = int((allowed[run] != wanted.values[run]).any(1).nonzero()[0])
            refused[run] = wanted.values[run, row].tolist(), allowed[run, row].tolist()

        news = message.news._replace(setpoints=Rows(allowed, wanted.counts))
        state, order = step(self._runtime, state, message._replace(news=news))
        assert state.log is not None
        # Each report brings its schedule and prices, so none are kept. The log is kept for the next controller.
        forecasts = state.outlook.disturbances
        outlook = Outlook.planned(self.task, forecasts.at(0)[0], len(slots))._replace(disturbances=forecasts)
        kept = log.newest(state.log, self.task, REPLAYED_HOLDS * self.task.max_hold)
        self._put(slots, state._replace(outlook=outlook, log=kept))
        return Answers(order, state.log, refused)

    def hand_over(self, controller: Controller) -> None:
        """Let another controller go on with every run. After an error, the old one still has them."""
        check_signals(self.task, controller.task)
        runtime = Runtime(controller)
        # A file that opens and cannot decide is refused in time.
        fresh, report = runtime.start(1), Report(runtime.task.setpoint[None])
        step(runtime, fresh, Message.of([report], fresh.order, runtime.task, runtime.device))
        self._hold(taken_over(runtime, self._state))
        self._runtime, self.task = runtime, controller.task

    def pack(self, slots: Sequence[int]) -> dict[str, Any]:
        return storage.pack(self._runtime, take(self._state, np.array(slots, int)))

    def restore(self, content: dict[str, Any], count: int) -> None:
        """Take so many packed runs in place of all. Their slots count from 0."""
        state = storage.unpack(self._runtime, content) if count else self._runtime.start(1)
        if len(state.order.hold) != max(count, 1):
            raise ValueError(f"it names {count} runs, and holds {len(state.order.hold)}")
        self._hold(state)
        self._free = [] if count else [0]

    @torch.inference_mode()
    def _hold(self, *states: RunState) -> None:
        self._state = joined(states)

    @torch.inference_mode()
    def _put(self, slots: Sequence[int], state: RunState) -> None:
        self._state = put(self._state, np.array(slots), state, in_place=True)
