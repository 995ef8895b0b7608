"""From a table in long or wide form to each signal's history: its values, and when each was logged."""

from __future__ import annotations

import difflib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from . import clocks, numbers
from .layout import Column
from .request import Request
from .table import Table

# What a wide table has in the cells of the signals that did not change.
NO_ROW = {"", "null", "undefined"}
# More than this share of a signal's rows may not contradict another row of the same time.
MOST_CONFLICTS = 0.2


class Signal(NamedTuple):
    """N values in the order of time. NaN says that the signal was unavailable from then on."""

    name: Column
    times: np.ndarray
    values: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Signal:
        return Signal(self.name, self.times[rows], self.values[rows])


class History(NamedTuple):
    """One episode of a log, with its times in steps."""

    signals: list[Signal]  # in the order of the request
    day: float  # the steps in one, or inf if the times are plain numbers
    clock_changes: list[tuple[float, float]]  # the spans in which a clock without a zone was set


def histories(table: Table, request: Request, notes: list[str]) -> list[History]:
    """Return the history of each episode."""
    assert request.time is not None
    assert request.dt is not None
    rows = _wide_rows(table, request) if request.signal is None else _long_rows(table, request)
    used = np.unique(np.concatenate(rows))
    lines, stamps = np.array(table.lines), [table.columns[request.time][row] for row in used.tolist()]
    cells = [
        numbers.without_unit([column[row] for row in own.tolist()])
        for own, column in zip(rows, _value_columns(table, request), strict=True)
    ]
    places = [np.searchsorted(used, own) for own in rows]
    numbered = (pair for own, column in zip(rows, cells, strict=True) for pair in zip(lines[own], column, strict=True))
    mark = request.decimal or numbers.decimal_mark(numbered, table.delimiter)
    clock = clocks.read(stamps, lines[used].tolist(), places, request.dt, mark)
    if len(undated := np.flatnonzero(~np.isfinite(clock.steps))):
        notes.append(f"dropped {len(undated)} rows without a time (first on line {lines[used[undated[0]]]})")

    episodes: dict[str, list[Signal]] = defaultdict(
        lambda: [Signal(name, *np.zeros((2, 0))) for name in request.signals]
    )
    for index, (name, own) in enumerate(zip(request.signals, rows, strict=True)):
        values = numbers.column(cells[index], lines[own].tolist(), name, mark, strict=True)
        signal = Signal(name, clock.steps[places[index]], values)
        for label, part in _by_episode(table, request, own).items():
            part = part[np.isfinite(signal.times[part])]
            episodes[label][index] = _in_order(signal.take(part), lines[own[part]], clock.changes, notes)
    return [History(signals, clock.day, clock.changes) for signals in episodes.values()]


def _value_columns(table: Table, request: Request) -> list[list[str]]:
    return [table.columns[name if request.value is None else request.value] for name in request.signals]


def _wide_rows(table: Table, request: Request) -> list[np.ndarray]:
    rows = [np.flatnonzero([cell.lower() not in NO_ROW for cell in table.columns[name]]) for name in request.signals]
    for name in (name for name, own in zip(request.signals, rows, strict=True) if not len(own)):
        raise ValueError(f"it has no value under {name!r}")
    return rows


def _long_rows(table: Table, request: Request) -> list[np.ndarray]:
    assert request.signal is not None
    by_label, rows = defaultdict(list), []
    for row, label in enumerate(table.columns[request.signal]):
        by_label[label].append(row)
    for name in request.signals:
        labels = request.signal_among(by_label, name)
        if not labels:
            close = difflib.get_close_matches(str(name), by_label, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {list(filter(None, by_label))!r:.300}"
            raise ValueError(f"no row has the signal {name!r} under {request.signal!r}; {hint}")
        rows.append(np.sort(np.concatenate([by_label[label] for label in labels])))
    return rows


def _by_episode(table: Table, request: Request, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return which of some rows belong to each episode."""
    if request.episode is None:
        return {"": np.arange(len(rows))}
    places, labels = defaultdict(list), table.columns[request.episode]
    for place, row in enumerate(rows.tolist()):
        places[labels[row]].append(place)
    return {label: np.array(own) for label, own in places.items() if not numbers.is_missing(label)}


def _in_order(signal: Signal, lines: np.ndarray, changes: list[tuple[float, float]], notes: list[str]) -> Signal:
    """Return a signal sorted by time. Of several rows with one time, the last that was logged stays."""
    if clocks.runs_backwards(signal.times):
        signal, lines = signal.take(slice(None, None, -1)), lines[::-1]
    times, unsure = signal.times.copy(), np.zeros(len(lines), dtype=bool)
    for start, end in changes:
        during = (start <= times) & (times < end)
        times[during], unsure = start, unsure | during
    order = np.argsort(times, kind="stable")
    signal, repeated = signal._replace(times=times).take(order), np.diff(times[order], append=np.inf) == 0
    conflicts = np.flatnonzero(repeated & ~unsure[order] & (np.abs(np.diff(signal.values, append=0)) > 0))
    if len(conflicts):
        first, second = lines[order[conflicts[0] + np.arange(2)]]
        finding = f"lines {first} and {second} give {signal.name!r} two values at one time"
        if len(conflicts) > max(MOST_CONFLICTS * len(times), 1):
            raise ValueError(
                f"{finding}, and so do {len(conflicts) - 1} more pairs. If two sensors share the name, export one or "
                "tell them apart in the signal column; or else export the time with more digits"
            )
        notes.append(f"{finding}, as {len(conflicts)} pairs do in all; the later row of each was taken")
    return signal.take(~repeated)
