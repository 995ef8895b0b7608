"""The runs of all plants that share a controller, as one batch. Each run has a slot in it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._core.batches import joined, on_host, put, take
from ..._core.rows import Rows
from ...control import Controller
from ...control.fleet import Fleet
from ...control.order import Order
from ...control.outlook import Outlook
from ...control.run import Message, Report, RunState, Runtime, log, storage
from ...control.run.hand_over import check_signals, replayed_steps, taken_over, with_failures


class Answers(NamedTuple):
    """For S runs."""

    order: Order
    log: Rows  # with all steps since their last messages
    refused: dict[int, tuple[list[float], list[float]]]  # per run, a setpoint that is not allowed, and the nearest one


class ServedFleet(Fleet):
    """The ``task`` is that of the controller that is being served."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(Runtime(controller), 1)
        self.task, self._free = controller.task, [0]
        self._hold(self.state)

    @property
    def typical_disturbance(self) -> np.ndarray:
        return on_host(self.runtime.start(1).outlook.disturbances.at(0)[0])

    @cached_property
    def safe_input(self) -> list[float]:
        """The task's, or else the controller's for the task's own setpoint."""
        return self.runtime.controller.safe_input(self.runtime.start(1).outlook)[0].tolist()

    @classmethod
    def tried(cls, controller: Controller) -> ServedFleet:
        """Return one whose controller has decided once. A file that opens and cannot decide is so refused in time."""
        fleet = cls(controller)
        fleet.serve([slot := fleet.begin()], [Report(fleet.task.setpoint[None])])
        fleet.end(slot)
        return fleet

    @torch.inference_mode()
    def begin(self, after: int | None = None) -> int:
        """Return the slot of a new run. It keeps any failure of a sensor from the run that it comes ``after``."""
        if not self._free:
            count = len(self)
            self._hold(self.state, self.runtime.start(count))
            self._free = list(reversed(range(count, 2 * count)))
        slot = self._free.pop()
        if after is not None:
            self._put([slot], with_failures(self.runtime.start(1), self.runs([after])))
        return slot

    def end(self, slot: int) -> None:
        self._put([slot], self.runtime.start(1))
        self._free.append(slot)

    def serve(self, slots: Sequence[int], reports: Sequence[Report]) -> Answers:
        """Answer a report for each of some runs. A setpoint that the task does not allow gives way to the nearest."""
        runs = self.runs(slots)
        message = Message.of(reports, runs.order, self.runtime.task, self.runtime.device)
        wanted = message.news.setpoints
        allowed = self.task.nearest_setpoint(wanted.values)
        refused: dict[int, tuple[list[float], list[float]]] = {}
        for run in (allowed != wanted.values).flatten(1).any(1).nonzero()[:, 0].tolist():
            row = int((allowed[run] != wanted.values[run]).any(1).nonzero()[0])
            refused[run] = wanted.values[run, row].tolist(), allowed[run, row].tolist()

        news = message.news._replace(setpoints=Rows(allowed, wanted.counts))
        state = self._advance(np.array(slots), runs, message._replace(news=news))
        assert state.log is not None
        return Answers(state.order, state.log, refused)

    def take_over(self, earlier: ServedFleet, slots: Sequence[int]) -> list[int]:
        """Go on with some runs of another controller for the same signals. Return their slots here."""
        check_signals(earlier.task, self.task)
        return self._adopt(taken_over(self.runtime, earlier.runs(slots)))

    def runs(self, plants: Sequence[int] | np.ndarray) -> RunState:
        """Return a copy, since the slots change in place."""
        return take(self.state, np.array(plants, int))

    def pack(self, slots: Sequence[int]) -> dict[str, Any]:
        return storage.pack(self.runtime, self.runs(slots))

    def restore(self, content: dict[str, Any], rows: Sequence[int]) -> list[int]:
        """Go on with some of the packed runs. Return their slots."""
        return self._adopt(take(storage.unpack(self.runtime, content), np.array(rows, int)))

    def _keep(self, plants: np.ndarray, state: RunState) -> None:
        """Each report brings its schedule and prices, so none are kept. The log is kept for the next controller."""
        assert state.log is not None
        forecasts = state.outlook.disturbances
        outlook = Outlook.planned(self.task, forecasts.at(0)[0], len(plants))._replace(disturbances=forecasts)
        kept = log.newest(state.log, self.task, replayed_steps(self.task))
        self._put(plants, state._replace(outlook=outlook, log=kept))

    def _adopt(self, state: RunState) -> list[int]:
        first = len(self)
        self._hold(self.state, state)
        return list(range(first, first + len(state.order.hold)))

    @torch.inference_mode()
    def _hold(self, *states: RunState) -> None:
        self.state = joined(states)

    @torch.inference_mode()
    def _put(self, slots: Sequence[int] | np.ndarray, state: RunState) -> None:
        self.state = put(self.state, np.array(slots), state, in_place=True)
