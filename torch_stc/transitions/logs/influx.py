"""InfluxDB's annotated CSV: a sequence of tables, each with its own header, of which the last may report an error."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from . import rows
from .layout import Column, key
from .request import Request

ANNOTATIONS = ("#group", "#datatype", "#default")
# These say nothing of which series a row belongs to.
NO_TAGS = {"", "result", "table", "_start", "_stop", "_time", "_value"}
# The query builder names a result after the function of its aggregateWindow.
AGGREGATES = {"mean", "median", "min", "max", "sum", "first", "last"}
_START = re.compile(r"(?:#group|#datatype|#default)([,;\t])|([,;\t]?)result[,;\t]table[,;\t]")

Cells = dict[str, str]


class Record(NamedTuple):
    """One row."""

    cells: Cells  # those that were asked for
    tags: Cells
    is_at_the_start: bool = False  # of the query's range
    is_of_a_window: bool = False  # as far as this row shows


def records(lines: list[str], columns: Sequence[Column]) -> tuple[str, dict[int, Record]] | None:
    """Return the delimiter, and each row by its line. None if these are not such lines."""
    start = _START.match(next(filter(None, lines), ""))
    if start is None or not all(isinstance(column, str) for column in columns):
        return None
    delimiter, found = start[1] or start[2] or ",", dict[int, Record]()
    annotations, header, tags = dict[str, list[str]](), list[str](), list[str]()
    known_tags: dict[tuple[tuple[str, str], ...], Cells] = {}
    wanted = {key(str(column)) for column in columns}
    for number, cells in rows.read(lines, 0, delimiter, str):
        if not any(cells):
            continue
        if cells[0] in ANNOTATIONS:
            annotations, header = (annotations if not header else {}) | {cells[0]: cells}, []
        elif not header or {"result", "table"} <= set(cells) or _is_an_error(cells):
            annotations, header = {} if header else annotations, list(map(key, cells))
            tags = [name for name in _tags(header, annotations) if name not in wanted]
            # As between two logs that were joined, a row of missing values keeps the tables apart.
            found |= {number: Record({}, {})} if found else {}
        elif _is_an_error(header):
            raise ValueError(
                f"line {number} says that the query failed, so the export is not whole: {next(filter(None, cells))!r}"
            )
        elif any(cells[len(header) :]):
            raise ValueError(f"line {number} has {len(cells)} cells, but its table has {len(header)} columns")
        elif len(cells) >= len(header):
            named = dict(zip(header, cells, strict=False))
            own = tuple((name, named[name]) for name in tags)
            asked_for = {name: named[name] for name in wanted & named.keys()}
            defaults = dict(zip(header, annotations.get("#default", ()), strict=False))
            found[number] = Record(asked_for, known_tags.setdefault(own, dict(own)), *_stamp(named, defaults))
    return delimiter, found


def _stamp(cells: Cells, defaults: Cells) -> tuple[bool, bool]:
    """Return the last two fields of a ``Record``. A range leaves out its end, so only a window is stamped there."""
    if not {"_time", "_start", "_stop"} <= cells.keys():
        return False, False
    result = cells.get("result") or defaults.get("result")
    return cells["_time"] == cells["_start"], cells["_time"] == cells["_stop"] or result in AGGREGATES


def check_windows(found: Collection[Record], request: Request) -> None:
    """Refuse an input whose windows are stamped at their ends. It would seem to act after its effect."""
    if not any(record.is_of_a_window for record in found):
        return
    starting = [record.cells for record in found if record.is_at_the_start]
    labels = {cells.get(key(str(request.signal)), "") for cells in starting}
    for name in request.inputs:
        spellings = name, str(name).rpartition(":")[0] or name
        if not starting or (request.signal and not any(request.signal_among(labels, each) for each in spellings)):
            raise ValueError(
                f"{name!r} comes from aggregateWindow, which stamps a window at its end, so this input would seem to "
                "act a window late. Export the raw values, which dt averages itself, or query the inputs with "
                'timeSrc: "_start" and createEmpty: true'
            )


def _is_an_error(header: list[str]) -> bool:
    return list(filter(None, header)) == ["error", "reference"]


def _tags(header: list[str], annotations: dict[str, list[str]]) -> list[str]:
    """Return the columns that tell series apart. In a pivoted table, those are only the group's."""
    grouped, types = (dict(zip(header, annotations.get(name, ()), strict=False)) for name in ANNOTATIONS[:2])
    return [
        name
        for name in header
        if name not in NO_TAGS
        and (grouped.get(name) == "true" or ("_value" in header and types.get(name, "string") == "string"))
    ]
