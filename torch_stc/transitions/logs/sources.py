"""Which rows and cells of a table belong to each signal, in long or wide form, and whether they are of one sensor."""

from __future__ import annotations

import difflib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from . import numbers
from .layout import Column, key
from .request import Request
from .table import Table

# What a wide table has in the cells of the signals that did not change.
NO_ROW = {"", "null", "undefined"}


class Source(NamedTuple):
    """The rows of one signal, and its cell in each."""

    rows: np.ndarray
    cells: list[str]

    def take(self, kept: list[bool]) -> Source:
        return Source(
            self.rows[np.array(kept, bool)], [cell for cell, keep in zip(self.cells, kept, strict=True) if keep]
        )


def sources(table: Table, request: Request) -> list[Source]:
    """Return that of each of the request's signals."""
    if request.signal is None:
        found = [_in_its_column(table, name) for name in request.signals]
    else:
        by_label = defaultdict(list)
        for row, label in enumerate(table.columns[request.signal]):
            by_label[label].append(row)
        found = [_without_text(table, _by_its_label(table, request, by_label, name)) for name in request.signals]
    for name, source in zip(request.signals, found, strict=True):
        if not len(source.rows):
            raise ValueError(f"it has no value of {name!r}")
    return found


def _in_its_column(table: Table, name: Column) -> Source:
    cells = table.columns[name]
    return Source(np.arange(len(cells)), cells).take([cell.lower() not in NO_ROW for cell in cells])


def _by_its_label(table: Table, request: Request, by_label: dict[str, list[int]], name: Column) -> Source:
    """After a colon, a name may have another column of that signal's rows, or the value of one of their tags."""
    assert request.value is not None
    label, part = str(name), ""
    if ":" in label and not request.signal_among(by_label, name):
        label, _, part = label.rpartition(":")
    if not (labels := request.signal_among(by_label, label)):
        close = difflib.get_close_matches(label, by_label, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {list(filter(None, by_label))!r:.300}"
        raise ValueError(f"no row has the signal {label!r} under {request.signal!r}; {hint}")
    rows = np.sort(np.concatenate([by_label[each] for each in labels]))
    values = Source(rows, [table.columns[request.value][row] for row in rows.tolist()])
    if part in table.columns:
        # A thermostat that is switched off may name no action.
        idle = [cell if cell == "off" and key(part) == "hvac_action" else "" for cell in values.cells]
        cells = [table.columns[part][row] or other for row, other in zip(rows.tolist(), idle, strict=True)]
        return Source(rows, cells) if any(cells) else Source(rows[:0], [])
    if part:
        values = values.take([bool(table.tags) and part in table.tags[row].values() for row in rows.tolist()])
        if not len(values.rows):
            close = difflib.get_close_matches(part, table.header, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the columns are {table.header!r:.300}"
            raise ValueError(f"the rows of {label!r} have no column and no tag {part!r}; {hint}")
    # InfluxDB leaves the value of a window empty if nothing was logged in it.
    return values.take([bool(cell) or request.value != "_value" for cell in values.cells])


def _without_text(table: Table, source: Source) -> Source:
    """Of several series under one name, keep those of numbers, or else those of a switch."""
    if not table.tags:
        return source
    series = [tuple(table.tags[row].items()) for row in source.rows.tolist()]
    if len(set(series)) > 1:
        for is_a_value in (numbers.is_number, numbers.is_switch):
            if kept := {each for each, cell in set(zip(series, source.cells, strict=True)) if is_a_value(cell)}:
                return source.take([each in kept for each in series])
    return source


def check_one_series(table: Table, request: Request, name: Column, rows: np.ndarray, times: np.ndarray) -> list[str]:
    """Refuse rows of series that ran side by side. Return a note if one only follows another, as after a renaming."""
    spans: dict[tuple[tuple[str, str], ...], list[float]] = defaultdict(list)
    for row, time in zip(rows.tolist(), times.tolist(), strict=True) if table.tags else ():
        spans[tuple(table.tags[row].items())].append(time)
    if len(spans) < 2:
        return []
    ordered = sorted((min(each), max(each), series) for series, each in spans.items())
    overlaps = [(one, other) for one, other in zip(ordered, ordered[1:], strict=False) if other[0] < one[1]]
    first, second = (dict(each[2]) for each in (overlaps[0] if overlaps else ordered[:2]))
    tag = next(tag for tag in first | second if first.get(tag) != second.get(tag))
    finding = (
        f"{name!r} has rows whose {tag!r} is {first.get(tag, '')!r}, and others where it is {second.get(tag, '')!r}"
    )
    if not overlaps:
        return [f"{finding}. One series follows the other, so they were taken for one sensor"]
    one = first.get(tag) or second[tag]
    if request.signal is None:
        raise ValueError(f"{finding}. Read it in long form, with signal={tag!r} and the name '{one}:{name}'")
    raise ValueError(f"{finding}. Choose one, as in '{name}:{one}', or pass signal={tag!r}")
