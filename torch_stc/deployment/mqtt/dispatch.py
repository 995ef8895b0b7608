"""Answer the readings of many plants, each from its own run. It knows nothing of the network."""

from __future__ import annotations

import itertools
import json
import logging
import operator
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core import archive
from ...control import Controller
from ...control.order import CAUSES_OF_A_FAULT, OK, SENSOR_FAULT, STATUS_NAMES
from ...control.outlook import as_forecast
from ...control.run import Report
from ...exceptions import deferred_warnings
from .csv_log import CsvLog, RunLog
from .fleet import Fleet
from .messages import Order, Reading, each_order, parse
from .nodes import Node, Run
from .state_file import StateFile
from .timetables import FORECAST, PRICE, SCHEDULE, Timetables

MOST_PLANTS = 1000
# In a full service, a plant gives up its place after this many seconds of silence, or this many longest holds.
FORGET_AFTER, OVERDUE_HOLDS = 86_400.0, 3

log = logging.getLogger("torch_stc")


class _Wait(NamedTuple):
    """How long a plant has been refused. The service need not know a step's length, so these steps are its clock."""

    since: float  # by time.monotonic
    steps: int
    last_step: int


class _Question(NamedTuple):
    """A reading that needs a new order."""

    plant: str
    run: Run
    reading: Reading
    elapsed: int
    report: Report


class Dispatcher:
    """Keeps one run per plant.

    Args:
        controller: For all of them.
        most_plants: Readings from further plants are logged and skipped, until a silent plant gives up its place.
        csv_log: Where to write what is heard, if anywhere.
        forget_after: The seconds of silence after which a plant does so in any case.
        dt: The seconds in a plant step, for schedules and forecasts that go by the clock.
        state: The file that keeps the runs, if any. They go on from what it holds.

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
        state: archive.FilePath | None = None,
    ) -> None:
        self._fleet, self.timetables = Fleet(controller), Timetables(controller.task, dt, most_plants)
        self._most_plants, self._csv_log, self._forget_after = most_plants, csv_log, forget_after
        # The plant that has been silent longest comes first.
        self._nodes: dict[str, Node] = {}
        self._waiting: dict[str, _Wait] = {}
        self.statuses: dict[str, bytes] = {}
        self._state_file = None if state is None else StateFile(state, self._pack)
        if self._state_file is not None:
            with _logged_warnings():
                self._state_file.resume(self._restore)

    def answer(self, plant: str, payload: bytes) -> bytes | None:
        """Return the order for a payload, or log why there is none."""
        return self.answer_all([(plant, payload)])[0]

    def answer_all(self, messages: Sequence[tuple[str, bytes]]) -> list[bytes | None]:
        """Do the same for the payloads of different plants, all at once."""
        orders, questions = dict[str, Order](), []
        for plant, payload in messages:
            try:
                reading = parse(payload, *self._fleet.task.sizes[::2])
                run = self._node(plant, reading.step).run_of(reading, self._fleet.task.max_hold)
                if (repeated := run.repeated_order(reading)) is not None:
                    orders[plant] = repeated
                else:
                    questions.append(self._question(plant, run, reading))
            except ValueError as error:
                log.warning("skipped a reading of %.80r: %s", plant, error)
            except Exception:
                log.exception("failed on a reading of %.80r", plant)
        # A batch may be larger than the service, and then its later plants take the places of earlier ones.
        orders |= self._decided([each for each in questions if each.plant in self._nodes])
        return [orders[plant].payload() if plant in orders else None for plant, _ in messages]

    def reload(self, path: archive.FilePath) -> None:
        """Serve a file's controller from now on, or log why the old one stays."""
        try:
            with _logged_warnings():
                self._fleet.hand_over(Controller.load(path))
        except Exception as error:
            log.error("kept the old controller, since %s cannot be served: %s", path, error)
            return
        self.timetables.task = self._fleet.task
        log.info("loaded %s", path)

    def keep_state(self) -> None:
        """Write any state file, if that is due."""
        if self._state_file is not None:
            self._state_file.write_if_due()

    def close(self) -> None:
        if self._state_file is not None:
            self._state_file.write()
        for run in self._runs():
            if run.run_log is not None:
                run.run_log.close()

    def _question(self, plant: str, run: Run, reading: Reading) -> _Question:
        """The reading's own setpoint comes first, then a schedule, the run's last setpoint, and the task's."""
        task = self._fleet.task
        elapsed = run.elapsed(reading.step, task.max_hold)
        wanted = None if reading.setpoint else self.timetables.rows(SCHEDULE, plant, run.steps + elapsed)
        if wanted is None:
            own = task.setpoint if task.band is None else task.band
            wanted = np.array([reading.setpoint or run.setpoint or own.tolist()])
        setpoints, bands = (wanted, None) if wanted.ndim == 2 else (None, wanted)
        prices = self.timetables.rows(PRICE, plant, run.steps + elapsed)
        forecast = self.timetables.rows(FORECAST, plant, run.steps + elapsed)
        if reading.disturbances is not None:
            forecast = np.vstack([reading.disturbances, *([] if forecast is None else forecast[1:])])
        if forecast is not None:
            forecast = as_forecast(task, forecast)
        elif task.sizes[2] and not run.orders:
            log.warning("a run begins with no forecast, so it assumes typical disturbances until one is published")
        report = Report(reading.readings, run.input_in_force(reading), forecast, setpoints, elapsed, bands, prices)
        return _Question(plant, run, reading, elapsed, report)

    def _decided(self, questions: list[_Question]) -> dict[str, Order]:
        """Return each plant's order. One plant's failure leaves the others alone."""
        if not questions:
            return {}
        try:
            answers = self._fleet.answer([each.run.slot for each in questions], [each.report for each in questions])
        except Exception:
            if len(questions) > 1:
                return {plant: order for each in questions for plant, order in self._decided([each]).items()}
            log.exception("failed on a reading of %.80r", questions[0].plant)
            return {}
        orders, has_failed = {}, False
        for row, ((plant, run, reading, elapsed, _), order) in enumerate(
            zip(questions, each_order([each.reading.step for each in questions], answers.order), strict=True)
        ):
            run.note(reading, elapsed, order)
            if run.run_log is not None:
                run.run_log.write(run.steps, answers.log, row, elapsed)
            is_news = self._note_status(plant, order, answers.refused.get(row))
            has_failed |= is_news and order.status == STATUS_NAMES[SENSOR_FAULT]
            orders[plant] = order
        if self._state_file is not None:
            # No order tells of a failed sensor that a restart could forget.
            self._state_file.note_change(urgent=has_failed)
        return orders

    def _note_status(self, plant: str, order: Order, refused: tuple[list[float], list[float]] | None) -> bool:
        """Have a plant's status published if it is new, and return whether it is."""
        node, status = self._nodes[plant], dict[str, Any](status=order.status)
        if refused is not None:
            note = (
                f"the setpoint {refused[0]} lies outside the bounds or the limits, so the nearest allowed one is used"
            )
            status |= {"setpoint": refused[1], "note": note}
        if status == node.status:
            return False
        if node.status or status != {"status": STATUS_NAMES[OK]}:
            remark = f"; {status['note']}" if refused else ""
            remark += f"; {CAUSES_OF_A_FAULT}" * (order.status == STATUS_NAMES[SENSOR_FAULT])
            log.warning("the status of %.80r is %s at step %d%s", plant, order.status, order.step, remark)
        node.status, self.statuses[plant] = status, json.dumps(status | {"step": order.step}).encode()
        return True

    def _node(self, plant: str, step: int) -> Node:
        if plant not in self._nodes and len(self._nodes) >= self._most_plants:
            self._make_room(plant, step)
        node = self._nodes.pop(plant, None) or Node(partial(self._begin, plant), self._end)
        self._nodes[plant] = node
        return node

    def _begin(self, plant: str, first: Reading, earlier: Run | None) -> Run:
        # A sensor that had failed, and reads the same again, has not been mended by a reboot.
        reads_the_same = earlier is not None and any(map(operator.eq, first.readings[-1], earlier.last.readings[-1]))
        slot = self._fleet.begin(earlier.slot if earlier and reads_the_same else None)
        run = Run(slot, first, first, None, first.step)
        run.run_log = self._run_log(plant, first.step + self._fleet.task.delay)
        return run

    def _run_log(self, plant: str, known_from: int) -> RunLog | None:
        return None if self._csv_log is None else self._csv_log.run_log(plant, known_from)

    def _end(self, run: Run) -> None:
        self._fleet.end(run.slot)
        if run.run_log is not None:
            run.run_log.close()

    def _make_room(self, newcomer: str, step: int) -> None:
        """Forget the plant that has been silent longest, or raise a ``ValueError`` if even that one may come back."""
        (name, quietest), max_hold = next(iter(self._nodes.items())), self._fleet.task.max_hold
        now, wait = time.monotonic(), self._waiting.pop(newcomer, None)
        if wait is None or wait.since < quietest.heard_at:
            wait = _Wait(now, 0, step)
        else:
            # A node without orders tries once a step, and may keep sending step 0.
            wait = _Wait(wait.since, wait.steps + min(max(step - wait.last_step, 1), max_hold), step)
        if wait.steps < OVERDUE_HOLDS * max_hold and now - quietest.heard_at < self._forget_after:
            self._waiting[newcomer] = wait
            if len(self._waiting) > MOST_PLANTS:
                del self._waiting[next(iter(self._waiting))]
            raise ValueError(f"{self._most_plants} plants are served already; raise --max-plants")
        log.warning("%.80r has long been silent, and gives its place to %.80r", name, newcomer)
        self._nodes.pop(name).close()
        # An empty payload clears the one that the broker has retained.
        self.statuses[name] = b""

    def _runs(self) -> list[Run]:
        return [run for node in self._nodes.values() for run in node.runs()]

    def _pack(self) -> dict[str, Any]:
        """JSON takes a fraction of the time that torch needs for so many small objects."""
        plants = {plant: [node.status, [run.pack() for run in node.runs()]] for plant, node in self._nodes.items()}
        return self._fleet.pack([run.slot for run in self._runs()]) | {"plants": json.dumps(plants)}

    def _restore(self, content: dict[str, Any]) -> None:
        nodes, statuses, slots = {}, {}, itertools.count()
        for plant, (status, packed) in json.loads(content["plants"]).items():
            node, runs = Node(partial(self._begin, plant), self._end), [Run.unpack(next(slots), run) for run in packed]
            for run in runs:
                run.run_log = self._run_log(plant, run.steps)
            (node.run, node.restart), node.status, nodes[plant] = [*runs, None][:2], status, node
            if status:
                statuses[plant] = json.dumps(status | {"step": runs[0].last.step}).encode()
        self._fleet.restore(content, next(slots))
        self._nodes, self.statuses = nodes, statuses
        log.info("resumed the runs of %d plants", len(nodes))


@contextmanager
def _logged_warnings() -> Iterator[None]:
    with deferred_warnings() as warnings:
        yield
    for warning in warnings:
        log.warning("%s", warning)
