"""From a table in long or wide form to each signal's history: its values, and when each was logged."""

from __future__ import annotations

from collections import defaultdict
from functools import reduce
from typing import NamedTuple

import numpy as np
from pandas import DataFrame, Index, Series

from . import clocks, numbers
from .layout import Column, key
from .request import Request
from .rows import Table
from .sources import check_one_series, source
from .table import ENTITY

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
    found = [numbers.without_unit(source(table, request, name)) for name in request.signals]
    lines = reduce(Index.union, (cells.index for cells in found))
    mark = request.decimal or numbers.decimal_mark(found, table.delimiter)
    places = [lines.get_indexer(cells.index) for cells in found]
    clock = clocks.read(table.cells.loc[lines, request.time], places, request.dt, mark)
    if len(undated := lines[~np.isfinite(clock.steps)]):
        notes.append(f"dropped {len(undated)} rows without a time (first on line {undated[0]})")
    labels = Series("only", lines) if request.episode is None else table.cells.loc[lines, request.episode]
    labels = labels.mask(labels.isin(list(filter(numbers.is_missing, labels.unique()))))

    is_home_assistants = set(map(key, table.header)) >= HOME_ASSISTANTS_COLUMNS
    episodes: dict[str, list[Signal]] = defaultdict(
        lambda: [Signal(name, *np.zeros((2, 0))) for name in request.signals]
    )
    for index, (name, cells) in enumerate(zip(request.signals, found, strict=True)):
        rows = DataFrame(
            {"time": clock.steps[places[index]], "value": numbers.column(cells, mark, strict=True)}, cells.index
        )
        notes += _words(cells[rows["value"].isna()])
        for label, part in rows.dropna(subset="time").groupby(labels, sort=False):
            notes += check_one_series(table, request, name, part["time"])
            ordered = _in_order(name, part, clock.changes, notes)
            if is_home_assistants and name in request.states and (request.signal is None or ":" in str(name)):
                ordered = _without_repeats(ordered)
            # An hourly mean of the weather does no harm.
            elif is_home_assistants and name not in request.disturbances:
                ordered = _without_hourly_means(ordered, clock.day / 24, notes)
            episodes[label][index] = ordered
    return [History(signals, clock.day, clock.changes) for signals in episodes.values()]


def _words(unread: Series) -> list[str]:
    """Return a note if some of the cells that gave no value are no usual mark for a missing one."""
    words = [(line, cell) for line, cell in unread.items() if not numbers.is_missing(cell)]
    if not words:
        return []
    first = "{1!r:.60} on line {0}".format(*words[0])
    return [f"{len(words)} cells of {unread.name!r} are no numbers, and count as missing (the first is {first})"]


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


def _in_order(name: Column, rows: DataFrame, changes: list[tuple[float, float]], notes: list[str]) -> Signal:
    """Return a signal sorted by time. Of several rows with one time, the last that was logged stays."""
    rows = (rows.iloc[::-1] if clocks.runs_backwards(rows["time"].to_numpy()) else rows).assign(is_sure=True)
    for start, end in changes:
        rows.loc[rows["time"].between(start, end, inclusive="left"), ["time", "is_sure"]] = start, False
    rows = rows.sort_values("time", kind="stable")
    repeated = rows["time"].duplicated(keep="last")
    if len(conflicts := np.flatnonzero(repeated & rows["is_sure"] & (rows["value"].diff(-1).abs() > 0))):
        first, second = rows.index[conflicts[0] + np.arange(2)]
        finding = f"lines {first} and {second} give {name!r} two values at one time"
        if len(conflicts) > max(MOST_CONFLICTS * len(rows), 1):
            raise ValueError(
                f"{finding}, and so do {len(conflicts) - 1} more pairs. If two sensors share the name, export one or "
                "tell them apart in the signal column; or else export the time with more digits"
            )
        notes.append(f"{finding}, as {len(conflicts)} pairs do in all; the later row of each was taken")
    return Signal(name, *rows.loc[~repeated, ["time", "value"]].to_numpy().T)
