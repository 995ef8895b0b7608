"""What the service hears, as a table with one row per plant step, which ``Transitions.read_csv`` reads."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import logging
import re
from collections import deque
from datetime import datetime, timezone
from typing import BinaryIO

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
        inputs = (f"input_{index}" for index in range(len(task.input_bounds)))
        self._header = ",".join(["run", "step", *readings, *inputs]).encode() + b"\n"
        self._started, self._numbers = datetime.now(timezone.utc).isoformat(timespec="seconds"), itertools.count(1)
        with self._path.open("a+b") as file:
            file.seek(0)
            first = file.readline(len(self._header) + 10).removeprefix(codecs.BOM_UTF8).replace(b"\r", b"")
            if not self._header.startswith(first.rstrip(b"\0")):
                raise ValueError(
                    f"{path} is not a log of this controller's columns, so it is kept; choose another file"
                )
        self._write(b"")

    def thread(self, plant: str) -> Thread:
        """Return the writer of a new run. No part of its label is a formula, wherever a spreadsheet splits it."""
        name = re.sub(r"[^\w.-]|^-", lambda sign: "".join(f"%{byte:02X}" for byte in sign[0].encode()), plant)
        return Thread(self, f"run {next(self._numbers)} since {self._started} of {name}")

    def append(self, rows: list[list]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        try:
            self._write(text.getvalue().encode())
        except OSError as error:
            log.error("could not write to %s, but orders go on: %s", self._path, error)

    def _write(self, rows: bytes) -> None:
        """Append after the last whole row, and after a header. A rotation may have emptied the file at any time."""
        with self._path.open("a+b") as file:
            size = file.seek(0, io.SEEK_END)
            whole = _whole_rows(file, size)
            if whole < size:
                log.warning("dropped the unfinished last row of %s", self._path)
                file.truncate(whole)
            file.write(rows if whole else self._header + rows)


def _whole_rows(file: BinaryIO, size: int) -> int:
    """Return the bytes up to the last end of a line. A power cut or a full disk may have left half a row after it."""
    while size:
        start = file.seek(max(size - io.DEFAULT_BUFFER_SIZE, 0))
        if found := file.read(size - start).rfind(b"\n") + 1:
            return start + found
        size = start
    return 0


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
