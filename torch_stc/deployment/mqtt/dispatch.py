"""Answer the readings of many plants, each from its own memory. It knows nothing of the network."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch

from ..._core import archive
from ..._core.batching import Job, together
from ...control import Controller
from ...control.order import OK
from .csv_log import CsvLog
from .messages import Order, Reading, parse
from .nodes import Node, Run
from .timetables import Timetables

MOST_PLANTS = 1000
# In a full service, a plant gives up its place after this many seconds of silence, or this many longest holds.
FORGET_AFTER, OVERDUE_HOLDS = 86_400.0, 3

log = logging.getLogger("torch_stc")


class _Wait(NamedTuple):
    """How long a plant has been refused. The service need not know a step's length, so these steps are its clock."""

    since: float  # by time.monotonic
    steps: int
    last_step: int


class Dispatcher:
    """Keeps one run per plant.

    Args:
        controller: For all of them.
        most_plants: Readings from further plants are logged and skipped, until a silent plant gives up its place.
        csv_log: Where to write what is heard, if anywhere.
        forget_after: The seconds of silence after which a plant does so in any case.
        dt: The seconds in a plant step, for schedules and forecasts that go by the clock.

    Attributes:
        timetables: The schedules and forecasts.
        statuses: For each plant whose status is new, the payload that says so. The service takes them out.
    """

    def __init__(
        self,
        controller: Controller,
        most_plants: int = MOST_PLANTS,
        csv_log: CsvLog | None = None,
        forget_after: float = FORGET_AFTER,
        dt: float | None = None,
    ) -> None:
        self.timetables = Timetables(controller.task, dt, most_plants)
        self._controller, self._task = controller, controller.task
        self._most_plants, self._csv_log, self._forget_after = most_plants, csv_log, forget_after
        # The plant that has been silent longest comes first.
        self._nodes: dict[str, Node] = {}
        self._waiting: dict[str, _Wait] = {}
        self.statuses: dict[str, bytes] = {}

    def answer(self, plant: str, payload: bytes) -> bytes | None:
        """Return the order for a payload, or log why there is none."""
        return self.answer_all([(plant, payload)])[0]

    @torch.no_grad()
    def answer_all(self, messages: Sequence[tuple[str, bytes]]) -> list[bytes | None]:
        """Do the same for the payloads of different plants, all at once."""
        orders = together([self._order(*message) for message in messages])
        for (plant, _), order in zip(messages, orders, strict=True):
            if isinstance(order, ValueError):
                log.warning("skipped a reading of %.80r: %s", plant, order)
            elif isinstance(order, Exception):
                log.error("failed on a reading of %.80r", plant, exc_info=order)
        return [None if isinstance(order, Exception) else order.payload() for order in orders]

    def reload(self, path: archive.FilePath) -> None:
        """Serve a file's controller from each plant's next reading on, or log why the old one stays."""
        try:
            controller = Controller.load(path)
            if (controller.task.sizes, controller.task.delay) != (self._task.sizes, self._task.delay):
                raise ValueError("it is for other signals or another delay")
            _try_out(controller)
        except Exception as error:
            log.error("kept the old controller, since %s cannot be served: %s", path, error)
            return
        self._controller, self._task = controller, controller.task
        self.timetables.task = self._task
        log.info("loaded %s", path)

    def close(self) -> None:
        for node in self._nodes.values():
            node.close()

    def _order(self, plant: str, payload: bytes) -> Job[Order]:
        reading = parse(payload, *self._task.sizes[::2])
        if reading.setpoint is not None:
            self._task.check_setpoint(reading.setpoint)
        if plant not in self._nodes and len(self._nodes) >= self._most_plants:
            self._make_room(plant, reading.step)
        self._nodes[plant] = self._nodes.pop(plant) if plant in self._nodes else Node(partial(self._begin, plant))
        node = self._nodes[plant]
        order = yield from node.hear(reading)
        if order.status != node.status:
            if node.status is not None or order.status != OK:
                log.warning("the status of %.80r is %s at step %d", plant, order.status, order.step)
            node.status = order.status
            self.statuses[plant] = json.dumps({"status": order.status, "step": order.step}).encode()
        return order

    def _begin(self, plant: str, first: Reading) -> Run:
        run_log = self._csv_log.run_log(plant) if self._csv_log else None
        return Run(lambda: self._controller, first, run_log, lambda kind, step: self.timetables.rows(kind, plant, step))

    def _make_room(self, newcomer: str, step: int) -> None:
        """Forget the plant that has been silent longest, or raise a ``ValueError`` if even that one may come back."""
        name, quietest = next(iter(self._nodes.items()))
        now, wait = time.monotonic(), self._waiting.pop(newcomer, None)
        if wait is None or wait.since < quietest.heard_at:
            wait = _Wait(now, 0, step)
        else:
            # A node without orders tries once a step, and may keep sending step 0.
            wait = _Wait(wait.since, wait.steps + min(max(step - wait.last_step, 1), self._task.max_hold), step)
        if wait.steps < OVERDUE_HOLDS * self._task.max_hold and now - quietest.heard_at < self._forget_after:
            self._waiting[newcomer] = wait
            if len(self._waiting) > MOST_PLANTS:
                del self._waiting[next(iter(self._waiting))]
            raise ValueError(f"{self._most_plants} plants are served already; raise --max-plants")
        log.warning("%.80r has long been silent, and gives its place to %.80r", name, newcomer)
        self._nodes.pop(name).close()
        # An empty payload clears the one that the broker has retained.
        self.statuses[name] = b""


def _try_out(controller: Controller) -> None:
    """Make one decision, so that a file which opens and cannot decide is refused in time."""
    task = controller.task
    controller.start()(
        task.setpoint, disturbances=None if task.disturbance_bounds is None else task.disturbance_bounds.mean(1)
    )
