"""Answer the readings of many plants, each from its own run. It knows nothing of the network."""

from __future__ import annotations

import dataclasses
import itertools
import json
import logging
import operator
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._compat import current_service
from ..._core import archive
from ...control import Controller
from ...control.order import SENSOR_FAULT, STATUS_NAMES
from ...control.outlook import as_forecast
from ...control.run import Report
from ...exceptions import deferred_warnings
from ...task import Task
from .catalogue import DEFAULT, Catalogue
from .csv_log import CsvLogs, RunLog
from .fleet import ServedFleet
from .messages import Order, Reading, each_order, parse
from .nodes import Node, Run
from .state_file import StateFile
from .statuses import Statuses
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
        source: A controller for all of them, its file, or a folder with a file for each.
        most_plants: Readings from further plants are logged and skipped, until a silent plant gives up its place.
        csv_log: Where to write what is heard, if anywhere.
        forget_after: The seconds of silence after which a plant does so in any case.
        dt: The seconds in a plant step, for schedules and forecasts that go by the clock.
        state: The file that keeps the runs, if any. They go on from what it holds.

    Attributes:
        timetables: The schedules and forecasts.
        board: The plants' statuses.
        statuses: For each plant whose status is new, the payload that says so. The service takes them out.
        of_devices: What the gateway knows of each plant's device, which is kept with the runs.
    """

    def __init__(
        self,
        source: Controller | Catalogue | Path,
        most_plants: int = MOST_PLANTS,
        csv_log: Path | None = None,
        forget_after: float = FORGET_AFTER,
        dt: float | None = None,
        state: archive.FilePath | None = None,
    ) -> None:
        self._state_path = None if state is None else Path(state)
        with _logged_warnings():
            self._catalogue = source if isinstance(source, Catalogue) else Catalogue.of(source, self._state_path)
        self.timetables = Timetables(lambda plant: self._catalogue.tasks(plant), dt, most_plants)
        self._most_plants, self._forget_after = most_plants, forget_after
        tasks = {name: fleet.task for name, fleet in self._catalogue.fleets.items() if fleet}
        self._csv_logs = None if csv_log is None else CsvLogs(csv_log, tasks)
        # The plant that has been silent longest comes first.
        self._nodes: dict[str, Node] = {}
        self._waiting: dict[str, _Wait] = {}
        self.board = Statuses()
        self.statuses = self.board.news
        self._reserved: set[str] = set()
        self.of_devices: dict[str, Any] = {}
        self._state_file = None if state is None else StateFile(state, self._pack)
        if self._state_file is not None:
            with _logged_warnings():
                self._state_file.resume(self._restore)

    def task_of(self, plant: str) -> Task:
        return self.fleet_of(plant).task

    def reserve(self, plants: Iterable[str]) -> None:
        """Give these plants places of their own, beside those that the others share."""
        self._reserved = self.timetables.reserved = set(plants)

    def answer(self, plant: str, payload: bytes) -> bytes | None:
        """Return the order for a payload, or log why there is none."""
        return self.answer_all([(plant, payload)])[0]

    def answer_all(self, messages: Sequence[tuple[str, bytes]]) -> list[bytes | None]:
        """Do the same for the payloads of different plants, all at once."""
        readings = {}
        for plant, payload in messages:
            with _skipping(plant):
                readings[plant] = parse(payload, *self.task_of(plant).sizes[::2])
        orders = self.answer_readings(readings)
        return [orders[plant].payload() if plant in orders else None for plant, _ in messages]

    def answer_readings(self, readings: dict[str, Reading]) -> dict[str, Order]:
        """Return the orders of those plants that get one. Those that share a controller are decided together."""
        orders, questions = dict[str, Order](), defaultdict[ServedFleet, list[_Question]](list)
        for plant, reading in readings.items():
            with _skipping(plant):
                max_hold = self.task_of(plant).max_hold
                run = self._node(plant, reading.step, max_hold).run_of(reading, max_hold)
                if (repeated := run.repeated_order(reading)) is not None:
                    orders[plant] = repeated
                else:
                    questions[run.fleet].append(self._question(plant, run, reading))
        for fleet, own in questions.items():
            # A batch may be larger than the service, and then its later plants take the places of earlier ones.
            orders |= self._decided(fleet, [each for each in own if each.plant in self._nodes])
        return orders

    def reload(self, path: archive.FilePath) -> None:
        """Serve a file or a folder as it is now. Each plant keeps its run, unless its signals are others."""
        with _logged_warnings():
            self._catalogue = self._catalogue.reloaded(Path(path), self._state_path)
            moves = defaultdict[tuple[ServedFleet, ServedFleet | None], list[str]](list)
            for plant, node in self._nodes.items():
                if node.run is not None and node.run.fleet is not (fleet := self._catalogue.fleet(plant)):
                    moves[node.run.fleet, fleet].append(plant)
            for (old, new), plants in moves.items():
                self._move(plants, old, new)
        self.note_change()

    def _move(self, plants: list[str], old: ServedFleet, new: ServedFleet | None) -> None:
        runs = [run for plant in plants for run in self._nodes[plant].runs()]
        try:
            if new is None:
                raise ValueError("no file serves them any more")
            slots = new.take_over(old, [run.slot for run in runs])
        except Exception as error:
            log.warning("ended the runs of %.200r: %s", plants, error)
            for plant in plants:
                self._forget(plant)
            return
        is_served = old in self._catalogue.fleets.values()
        for run, slot in zip(runs, slots, strict=True):
            if is_served:
                old.end(run.slot)
            run.fleet, run.slot = new, slot

    def note_change(self, *, urgent: bool = False) -> None:
        if self._state_file is not None:
            self._state_file.note_change(urgent=urgent)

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
        task = run.fleet.task
        elapsed = run.elapsed(reading.step, task.max_hold)
        wanted = None if reading.setpoint else self.timetables.rows(SCHEDULE, plant, run.steps + elapsed)
        if wanted is None:
            own = task.setpoint if task.band is None else task.band
            wanted = np.array([reading.setpoint or run.setpoint or own.tolist()])
        setpoints, bands = (wanted, None) if wanted.ndim == 2 else (None, wanted)
        prices = self.timetables.rows(PRICE, plant, run.steps + elapsed)
        forecast = self.timetables.rows(FORECAST, plant, run.steps + elapsed) if task.sizes[2] else None
        if reading.disturbances is not None:
            forecast = _with_measured(forecast, reading.disturbances, run.fleet)
        if forecast is not None:
            forecast = as_forecast(task, forecast)
        elif task.sizes[2] and not run.orders:
            log.warning("a run begins with no forecast, so it assumes typical disturbances until one is published")
        report = Report(reading.readings, run.inputs_in_force(reading), forecast, setpoints, elapsed, bands, prices)
        return _Question(plant, run, reading, elapsed, report)

    def _decided(self, fleet: ServedFleet, questions: list[_Question]) -> dict[str, Order]:
        """Return each plant's order. One plant's failure leaves the others alone."""
        if not questions:
            return {}
        try:
            answers = fleet.serve([each.run.slot for each in questions], [each.report for each in questions])
        except Exception:
            if len(questions) > 1:
                return {plant: order for each in questions for plant, order in self._decided(fleet, [each]).items()}
            log.exception("failed on a reading of %.80r", questions[0].plant)
            return {}
        orders, has_failed = {}, False
        answered = each_order(
            [each.reading.step for each in questions], answers.order, in_pieces=fleet.task.segments > 1
        )
        for row, ((plant, run, reading, elapsed, _), order) in enumerate(zip(questions, answered, strict=True)):
            run.note(reading, elapsed, order)
            if run.run_log is not None:
                run.run_log.write(run.steps, answers.log, row, elapsed)
            is_news = self.board.note_order(plant, order, answers.refused.get(row))
            has_failed |= is_news and order.status == STATUS_NAMES[SENSOR_FAULT]
            orders[plant] = order
        # No order tells of a failed sensor that a restart could forget.
        self.note_change(urgent=has_failed)
        return orders

    def fleet_of(self, plant: str) -> ServedFleet:
        if (fleet := self._catalogue.fleet(plant)) is None:
            raise ValueError(f"it has no controller; the folder needs a sound {plant:.80}.pt, or else a default.pt")
        return fleet

    def _node(self, plant: str, step: int, max_hold: int) -> Node:
        if plant not in self._nodes and plant not in self._reserved and self._is_full():
            self._make_room(plant, step, max_hold)
        node = self._nodes.pop(plant, None) or Node(partial(self._begin, plant), self._end)
        self._nodes[plant] = node
        return node

    def _is_full(self) -> bool:
        return len(self._nodes) - sum(plant in self._nodes for plant in self._reserved) >= self._most_plants

    def _begin(self, plant: str, first: Reading, earlier: Run | None) -> Run:
        # A sensor that had failed, and reads the same again, has not been mended by a reboot.
        reads_the_same = earlier is not None and any(map(operator.eq, first.readings[-1], earlier.last.readings[-1]))
        fleet = self.fleet_of(plant)
        run = Run(
            fleet, fleet.begin(earlier.slot if earlier and reads_the_same else None), first, first, None, first.step
        )
        run.run_log = self._run_log(plant, first.step + fleet.task.delay)
        return run

    def _run_log(self, plant: str, known_from: int) -> RunLog | None:
        name = plant if plant in self._catalogue.fleets else DEFAULT
        csv_log = self._csv_logs and self._csv_logs.of(name, self.task_of(plant))
        return csv_log.run_log(plant, known_from) if csv_log else None

    def _end(self, run: Run) -> None:
        run.fleet.end(run.slot)
        if run.run_log is not None:
            run.run_log.close()

    def _make_room(self, newcomer: str, step: int, max_hold: int) -> None:
        """Forget the plant that has been silent longest, or raise a ``ValueError`` if even that one may come back."""
        name, quietest = next(each for each in self._nodes.items() if each[0] not in self._reserved)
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
        self._forget(name)

    def _forget(self, plant: str) -> None:
        self._nodes.pop(plant).close()
        self.board.forget(plant)

    def _runs(self) -> list[Run]:
        return [run for node in self._nodes.values() for run in node.runs()]

    def _pack(self) -> dict[str, Any]:
        """JSON takes a fraction of the time that torch needs for so many small objects."""
        by_fleet = defaultdict[ServedFleet, dict[str, Node]](dict)
        for plant, node in self._nodes.items():
            if node.run is not None:
                by_fleet[node.run.fleet][plant] = node
        fleets = [
            fleet.pack([run.slot for node in nodes.values() for run in node.runs()])
            | {"plants": json.dumps({plant: [self.board.of_run(plant), node.pack()] for plant, node in nodes.items()})}
            for fleet, nodes in by_fleet.items()
        ]
        devices = json.dumps(self.of_devices, default=dataclasses.asdict)
        return {"fleets": fleets, "devices": devices, "timetables": self.timetables.pack()}

    def _restore(self, content: dict[str, Any]) -> None:
        """Resume each run whose plant still has a controller of its signals. If none has, the file is refused."""
        content, failures = current_service(content), []
        self.of_devices = json.loads(content["devices"])
        self.timetables.restore(content["timetables"])
        for packed in content["fleets"]:
            rows, groups = itertools.count(), defaultdict[ServedFleet | None, dict[str, Any]](dict)
            for plant, (status, runs) in json.loads(packed["plants"]).items():
                groups[self._catalogue.fleet(plant)][plant] = status, {next(rows): run for run in runs}
            if (count := next(rows)) != len(packed["runs"]["order"]["hold"]):
                raise ValueError(f"it names {count} runs, and holds {len(packed['runs']['order']['hold'])}")
            for fleet, plants in groups.items():
                try:
                    self._resume(fleet, packed | {"version": content["version"]}, plants)
                except ValueError as error:
                    failures.append((list(plants), error))
        if failures and not self._nodes:
            raise failures[0][1]
        for names, cause in failures:
            log.warning("the runs of %.200r cannot be resumed: %s", names, cause)
        log.info("resumed the runs of %d plants", len(self._nodes))

    def _resume(self, fleet: ServedFleet | None, packed: dict[str, Any], plants: dict[str, Any]) -> None:
        """Each plant has its status, and its packed runs by their rows."""
        if fleet is None:
            raise ValueError("no file serves them")
        slots = iter(fleet.restore(packed, [row for _, runs in plants.values() for row in runs]))
        for plant, (status, saved) in plants.items():
            node = Node(partial(self._begin, plant), self._end)
            runs = [Run.unpack(fleet, next(slots), run) for run in saved.values()]
            for run in runs:
                run.run_log = self._run_log(plant, run.steps)
            (node.run, node.restart), self._nodes[plant] = [*runs, None][:2], node
            self.board.restore(plant, status, runs[0].last.step)


def _with_measured(forecast: np.ndarray | None, measured: Sequence[float | None], fleet: ServedFleet) -> np.ndarray:
    """Return the forecast with its first row as it was measured. Without one, what was not is typical."""
    forecast = fleet.typical_disturbance[None] if forecast is None else forecast
    first = [other if value is None else value for value, other in zip(measured, forecast[0], strict=True)]
    return np.vstack([first, *forecast[1:]])


@contextmanager
def _skipping(plant: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        log.warning("skipped a reading of %.80r: %s", plant, error)
    except Exception:
        log.exception("failed on a reading of %.80r", plant)


@contextmanager
def _logged_warnings() -> Iterator[None]:
    with deferred_warnings() as warnings:
        yield
    for warning in warnings:
        log.warning("%s", warning)
