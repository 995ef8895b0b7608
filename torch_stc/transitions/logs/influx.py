"""InfluxDB's annotated CSV: a sequence of tables, each with its own header, of which the last may report an error."""

from __future__ import annotations

import re
from collections.abc import Sequence

from . import rows
from .layout import Column, key

ANNOTATIONS = ("#group", "#datatype", "#default")
# These say nothing of which series a row belongs to.
NO_TAGS = {"", "result", "table", "_start", "_stop", "_time", "_value"}
_START = re.compile(r"(?:#group|#datatype|#default)([,;\t])|([,;\t]?)result[,;\t]table[,;\t]")

Cells = dict[str, str]


def records(lines: list[str], columns: Sequence[Column]) -> tuple[str, dict[int, tuple[Cells, Cells]]] | None:
    """Return the delimiter, and by its line each row's named cells and its tags. None if these are not such lines."""
    start = _START.match(next(filter(None, lines), ""))
    if start is None or not all(isinstance(column, str) for column in columns):
        return None
    delimiter, found = start[1] or start[2] or ",", dict[int, tuple[Cells, Cells]]()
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
            found |= {number: ({}, {})} if found else {}
        elif _is_an_error(header):
            raise ValueError(
                f"line {number} says that the query failed, so the export is not whole: {next(filter(None, cells))!r}"
            )
        elif any(cells[len(header) :]):
            raise ValueError(f"line {number} has {len(cells)} cells, but its table has {len(header)} columns")
        elif len(cells) >= len(header):
            named = dict(zip(header, cells, strict=False))
            own = tuple((name, named[name]) for name in tags)
            found[number] = {name: named[name] for name in wanted & named.keys()}, known_tags.setdefault(own, dict(own))
    return delimiter, found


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
