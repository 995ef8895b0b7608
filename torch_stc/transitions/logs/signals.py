"""From a table in long or wide form to each signal's history: its values, and when each was logged."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from . import clocks, numbers
from .layout import Column, key
from .request import Request
from .sources import check_one_series, sources
from .table import ENTITY, Table

HOME_ASSISTANTS_COLUMNS = {key(ENTITY), key("last_changed")}
# So many rows that lie whole hours apart are no chance.
LEAST_MEANS = 12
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
    found = sources(table, request)
    rows, cells = [source.rows for source in found], [numbers.without_unit(source.cells) for source in found]
    used = np.unique(np.concatenate(rows))
    lines, stamps = np.array(table.lines), [table.columns[request.time][row] for row in used.tolist()]
    places = [np.searchsorted(used, own) for own in rows]
    numbered = (pair for own, column in zip(rows, cells, strict=True) for pair in zip(lines[own], column, strict=True))
    mark = request.decimal or numbers.decimal_mark(numbered, table.delimiter)
    clock = clocks.read(stamps, lines[used].tolist(), places, request.dt, mark)
    if len(undated := np.flatnonzero(~np.isfinite(clock.steps))):
        notes.append(f"dropped {len(undated)} rows without a time (first on line {lines[used[undated[0]]]})")

    is_home_assistants = set(map(key, table.header)) >= HOME_ASSISTANTS_COLUMNS
    episodes: dict[str, list[Signal]] = defaultdict(
        lambda: [Signal(name, *np.zeros((2, 0))) for name in request.signals]
    )
    for index, (name, own) in enumerate(zip(request.signals, rows, strict=True)):
        values = numbers.column(cells[index], lines[own].tolist(), name, mark, strict=True)
        notes += _words(name, cells[index], lines[own], values)
        signal = Signal(name, clock.steps[places[index]], values)
        for label, part in _by_episode(table, request, own).items():
            part = part[np.isfinite(signal.times[part])]
            notes += check_one_series(table, request, name, own[part], signal.times[part])
            ordered = _in_order(signal.take(part), lines[own[part]], clock.changes, notes)
            if is_home_assistants and name in request.states and (request.signal is None or ":" in str(name)):
                ordered = _without_repeats(ordered)
            # An hourly mean of the weather does no harm.
            elif is_home_assistants and name not in request.disturbances:
                ordered = _without_hourly_means(ordered, clock.day / 24, notes)
            episodes[label][index] = ordered
    return [History(signals, clock.day, clock.changes) for signals in episodes.values()]


def _words(name: Column, cells: list[str], lines: np.ndarray, values: np.ndarray) -> list[str]:
    """Return a note if some cells gave no value, and are no usual mark for a missing one."""
    rows = [row for row in np.flatnonzero(np.isnan(values)).tolist() if not numbers.is_missing(cells[row])]
    if not rows:
        return []
    first = f"{cells[rows[0]]!r:.60} on line {lines[rows[0]]}"
    return [f"{len(rows)} cells of {name!r} are no numbers, and count as missing (the first is {first})"]


def _without_repeats(signal: Signal) -> Signal:
    """Home Assistant repeats an attribute when another one changes. That would pass for a sensor that is sampled."""
    is_new = np.diff(signal.values, prepend=np.nan) != 0
    is_new[-1:] = True
    return signal.take(is_new)


def _without_hourly_means(signal: Signal, hour: float, notes: list[str]) -> Signal:
    """Drop the rows that Home Assistant writes for the days whose states it has purged. They lie whole hours apart."""
    hours = np.diff(signal.times) / hour
    count = int(np.cumprod((np.abs(hours - hours.round()) < 1e-7) & (hours > 0.5)).sum()) + 1
    if count < LEAST_MEANS or hour <= 1 or np.median(hours[: count - 1]) > 1.5:
        return signal
    has_states = count < len(signal.times)
    notes.append(
        f"the first {count} rows of {signal.name!r} lie whole hours apart, as do the hourly means that Home Assistant "
        f"keeps beyond its 10 days of states{', and were left out' * has_states}. Export only the days that have states"
    )
    return signal.take(slice(count, None)) if has_states else signal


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
