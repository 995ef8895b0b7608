"""What the service hears, as a table with one row per plant step, which ``Transitions.read_csv`` reads."""

from __future__ import annotations

import csv
import io
import itertools
import logging
from collections import deque
from datetime import datetime, timezone
from pathlib import Path

from .._core import archive
from ..planning.live import MOST_LATE
from ..task import Task
from .messages import Reading

log = logging.getLogger("torch_stc")


class Journal:
    """Appends to a CSV file. Its columns are ``run``, ``step``, ``reading_0``, … and ``input_0``, …."""

    def __init__(self, path: archive.FilePath, task: Task) -> None:
        self._path, self.task = archive.check_writable(path), task
        readings = (f"reading_{index}" for index in range(len(task.state_bounds)))
        header = ["run", "step", *readings, *(f"input_{index}" for index in range(len(task.input_bounds)))]
        self._started, self._numbers = datetime.now(timezone.utc).isoformat(timespec="seconds"), itertools.count(1)
        with Path(self._path).open("a+b") as file:
            file.seek(0)
            first = file.readline(10_000).decode("utf-8-sig", "replace").strip()
            if first and first != ",".join(header):
                raise ValueError(
                    f"{path} is not a log of this controller's columns, so it is kept; choose another file"
                )
            file.seek(max(file.seek(0, io.SEEK_END) - 1, 0))
            # A power cut may have left half a row.
            file.write(b"\n" * (file.read(1) not in (b"", b"\n")))
        if not first:
            self.append([header])

    def thread(self, plant: str) -> Thread:
        """Return the writer of a new run. Its label starts with a word, so no spreadsheet sees a formula."""
        return Thread(self, f"run {next(self._numbers)} since {self._started} of {plant}")

    def append(self, rows: list[list]) -> None:
        try:
            with self._path.open("a", encoding="utf-8", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(rows)
        except OSError as error:
            log.error("could not write to %s, but orders go on: %s", self._path, error)


class Thread:
    """The rows of one run. A row waits for the next reading, which says what input followed it."""

    def __init__(self, journal: Journal, label: str) -> None:
        self._journal, self._label, task = journal, label, journal.task
        self._no_reading, self._no_input = [None] * len(task.state_bounds), [None] * len(task.input_bounds)
        self._on_the_way: deque[list] = deque([self._no_input] * task.delay)
        self._waiting: tuple[int, list[float]] | None = None

    def write(self, reading: Reading, held: list[float] | None) -> None:
        """Write the steps before a reading, during which ``held`` was ordered."""
        if self._waiting is not None and reading.step - self._waiting[0] > self._journal.task.max_hold + MOST_LATE:
            self.close()
        if self._waiting is not None:
            heard = {reading.step - age: row for age, row in enumerate(reversed(reading.readings))}
            heard[self._waiting[0]], rows = self._waiting[1], []
            for step in range(self._waiting[0], reading.step):
                self._on_the_way.append(held or self._no_input)
                rows.append([self._label, step, *heard.get(step, self._no_reading), *self._on_the_way.popleft()])
            self._journal.append(rows)
        self._waiting = reading.step, reading.readings[-1]

    def close(self) -> None:
        if self._waiting is not None:
            self._journal.append([[self._label, self._waiting[0], *self._waiting[1], *self._no_input]])
            self._waiting = None
