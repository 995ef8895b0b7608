"""What the service hears, as a table with one row per plant step, which ``Transitions.read_csv`` reads."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import logging
import math
import re
from datetime import datetime, timezone
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..._core import archive
from ..._core.names import NAME_FIELDS, ColumnNames, distinct, headings
from ..._core.rows import Rows
from ...control.run.log import steps_of
from ...task import Task
from .messages import MOST_BYTES

log = logging.getLogger("torch_stc")


class CsvLog:
    """Appends to a CSV file. Its columns are ``run``, ``step``, the readings, the inputs and the disturbances."""

    def __init__(self, path: archive.FilePath, task: Task) -> None:
        self._path, self.task = archive.check_writable(path), task
        self._started, self._numbers = datetime.now(timezone.utc).isoformat(timespec="seconds"), itertools.count(1)
        with self._path.open("a+b") as file:
            file.seek(0)
            first = file.readline(MOST_BYTES).removeprefix(codecs.BOM_UTF8).replace(b"\r", b"").rstrip(b"\0")
        fitting = [header for header in headers(task) if header.startswith(first)]
        if not fitting:
            raise ValueError(f"{path} is not a log of this controller's columns, so it is kept; choose another file")
        self.header = fitting[0]
        self._write(b"")

    def run_log(self, plant: str, known_from: int) -> RunLog:
        """Return the writer of a new run. No part of its label is a formula, wherever a spreadsheet splits it."""
        return RunLog(self, f"run {next(self._numbers)} since {self._started} of {_quoted(plant)}", known_from)

    def append(self, rows: list[list]) -> None:
        try:
            self._write(_as_csv(rows))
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
            file.write(rows if whole else self.header + rows)


class CsvLogs:
    """One file for all plants with the same columns. A controller with others gets one beside it, ``field.den.csv``."""

    def __init__(self, path: Path, tasks: dict[str, Task]) -> None:
        """``tasks`` are by their files' names. A path that fits none of them is refused."""
        self._path, self._logs = path, dict[tuple[str, bytes], CsvLog | None]()
        refusals = []
        for task in tasks.values():
            try:
                self._shared = CsvLog(path, task)
                return
            except ValueError as error:
                refusals.append(error)
        raise refusals[0]

    def of(self, name: str, task: Task) -> CsvLog | None:
        """Return the log for the controller of this name, or log why there is none."""
        if self._shared.header in (own := headers(task)):
            return self._shared
        if (key := (name, own[0])) not in self._logs:
            try:
                self._logs[key] = CsvLog(beside(self._path, name), task)
            except (OSError, ValueError) as error:
                self._logs[key] = None
                log.error("the plants of %r are not logged, but orders go on: %s", name, error)
        return self._logs[key]


def beside(path: Path, name: str) -> Path:
    return path.with_name(f"{path.stem}.{_quoted(name)}{path.suffix}")


def _quoted(name: str) -> str:
    return re.sub(r"[^\w.-]|^-", lambda sign: "".join(f"%{byte:02X}" for byte in sign[0].encode()), name)


def headers(task: Task) -> tuple[bytes, bytes]:
    """Return the first rows that a log may have. One that was begun before the signals had names goes on as it is."""
    return _header(task, True), _header(task, False)


def _header(task: Task, named: bool) -> bytes:
    """Return the first row. Only names that the task was given count, since programs read the columns by name."""
    cells = ["run", "step"]
    for field, size, kind in zip(NAME_FIELDS, task.sizes, ("reading", "input", "disturbance"), strict=True):
        names = getattr(task, field)
        cells += headings(names if named and not isinstance(names, ColumnNames) else None, size, kind)
    return _as_csv([distinct(map(_as_text, cells))])


def _as_text(name: str) -> str:
    """Return a name on one line, with an apostrophe wherever a spreadsheet could begin a formula."""
    return re.sub(r'(^|[,;|])([ "]*)(?=[=+@-])', r"\1\2'", " ".join(name.replace("\0", " ").split()))


def _as_csv(rows: list[list]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def _whole_rows(file: BinaryIO, size: int) -> int:
    """Return the bytes up to the last end of a line. A power cut or a full disk may have left half a row after it."""
    while size:
        start = file.seek(max(size - io.DEFAULT_BUFFER_SIZE, 0))
        if found := file.read(size - start).rfind(b"\n") + 1:
            return start + found
        size = start
    return 0


class RunLog:
    """The rows of one run. A row waits for the next reading, which says what input followed it.

    Before the step ``known_from``, the inputs were ordered before the run began, so they are left empty.
    """

    def __init__(self, csv_log: CsvLog, label: str, known_from: int) -> None:
        self._csv_log, self._label, self._known_from = csv_log, label, known_from
        self._waiting: list | None = None

    def write(self, step: int, log: Rows, plant: int, elapsed: int) -> None:
        """Write the steps before a reading, from a plant's rows of the runs' log."""
        readings, inputs, disturbances = (
            part.numpy() for part in steps_of(log, plant, self._csv_log.task, elapsed)[-1]
        )
        first = step - len(inputs)
        if elapsed and not len(inputs):
            self.close()
        inputs = np.where(np.arange(first, step)[:, None] < self._known_from, math.nan, inputs)
        rows = [[self._label, first + age, *_cells(reading)] for age, reading in enumerate(readings)]
        for row, acting in zip(rows, np.hstack([inputs, disturbances]), strict=False):
            row += _cells(acting)
        self._waiting = rows.pop()
        if rows:
            self._csv_log.append(rows)

    def close(self) -> None:
        if self._waiting is not None:
            self._csv_log.append([self._waiting + [None] * len(self._csv_log.task.model_input_bounds)])
            self._waiting = None


def _cells(values: np.ndarray) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]
