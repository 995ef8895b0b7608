"""Collect the cells of the wanted columns, leaving out what is not data."""

from __future__ import annotations

import itertools
import re
from collections import deque
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from . import rows, serial
from .layout import Column, Layout, find_layout, key, layout_of_header
from .numbers import is_missing, is_number
from .text import readings_of

MOST_SUMMARY_ROWS = 6
# Rows with too few cells were cut off if they are at most this share. If they are more, the logger omits empty cells.
RARE = 0.02
# InfluxDB describes each table in rows that begin so.
ANNOTATIONS = ("#group", "#datatype", "#default")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std|count)\W*", re.I)


class Table(NamedTuple):
    lines: list[int]  # each row's line in the file, from 1
    columns: dict[Column, list[str]]
    delimiter: str
    hollow: list[int]  # the lines that hold delimiters and nothing else
    header: list[str]  # empty if there is none


def read_table(path: Path, columns: Sequence[Column], numeric: Sequence[Column], encoding: str | None) -> Table:
    """Return the cells of ``columns`` in every row that is not empty or a comment. Some are ``numeric``."""
    try:
        lines, layout = find_layout(readings_of(path, encoding), columns, numeric)
    except ValueError:
        if table := _from_serial_monitor(path, columns, numeric, encoding):
            return table
        raise
    return _collect(lines, layout, columns, numeric)


def _from_serial_monitor(
    path: Path, columns: Sequence[Column], numeric: Sequence[Column], encoding: str | None
) -> Table | None:
    for stamped in readings_of(path, encoding):
        lines = serial.without_stamps(stamped)
        if named := serial.named_values(lines, columns):
            cells = {column: [row.get(column, "") for row in named.values()] for column in columns}
            return Table(list(named), cells, ",", [], [])
        if lines != stamped:
            lines, layout = find_layout(map(serial.without_stamps, readings_of(path, encoding)), columns, numeric)
            return _collect(lines, layout, columns, numeric)
    return None


def _collect(lines: list[str], layout: Layout, columns: Sequence[Column], numeric: Sequence[Column]) -> Table:
    if len(set(layout.places.values())) < len(columns):
        raise ValueError(f"each column may be named once, but two of {list(columns)} are the same")
    table = Table([], {column: [] for column in columns}, layout.delimiter, [], layout.header)
    keys, blank = list(map(key, layout.header)), [""] * layout.width
    last_rows: deque[list[str]] = deque(maxlen=MOST_SUMMARY_ROWS + 1)
    short: dict[int, int] = {}  # from a row with too few cells to the place of its last one
    for number, cells in rows.read(lines, layout.first, layout.delimiter, partial(_without_comment, layout)):
        if not any(cells) or cells[0] in ANNOTATIONS:
            if len(cells) > 1 and not cells[0]:
                table.hollow.append(number)
            continue
        if number == len(lines) and len(cells) < layout.width:
            # The logger stopped in the middle of this line, perhaps in the middle of a number.
            cells = blank
        is_header = (
            bool(keys) and not cells[0][:1].isdigit() and key(cells[0]) == keys[0] and list(map(key, cells)) == keys
        )
        if not is_header and columns[0] in cells and (later := layout_of_header(cells, number, layout)):
            layout, blank, is_header = later, [""] * later.width, True
        if is_header:
            # Two logs were joined here. A row of missing values keeps them apart.
            cells = blank
        # Between spaces an empty cell leaves no trace, so a short row cannot be placed.
        if any(cells[layout.width :]) or (layout.delimiter == " " and len(cells) < layout.width and table.lines):
            if not _SUMMARY.fullmatch(cells[0]):
                raise ValueError(
                    f"line {number} has {len(cells)} cells, but the table has {layout.width} columns; "
                    "quote values that contain the delimiter, and write NaN for missing ones"
                )
            cells = blank
        if len(cells) < layout.width:
            short[len(table.lines)] = len(cells) - 1
        last_rows.append(cells)
        table.lines.append(number)
        for column, place in layout.places.items():
            table.columns[column].append(cells[place] if place < len(cells) else "")
    if len(short) <= max(1, RARE * len(table.lines)):
        for (row, last), (column, place) in itertools.product(short.items(), layout.places.items()):
            if place == last:
                table.columns[column][row] = ""
    for back in range(1, _summary_rows(list(last_rows), {layout.places[column] for column in numeric}) + 1):
        for cells in table.columns.values():
            cells[-back] = ""
    return table


def _without_comment(layout: Layout, line: str) -> str:
    """Return "" for a comment. A line that starts with # but has the table's shape is a row."""
    if not line.lstrip().startswith("#"):
        return line
    cells, _ = rows.split([line], layout.delimiter)
    wanted = [cells[place] for place in layout.places.values() if place < len(cells)]
    if not any(cells[layout.width :]) and len(wanted) == len(layout.places) and cells[0] != "#":
        return line if any(map(is_number, wanted)) or all(map(is_missing, wanted)) else ""
    bare, _ = rows.split([line.lstrip().lstrip("#")], layout.delimiter)
    # A row that was commented out is a gap.
    was_row = len(bare) == layout.width and all(map(is_number, bare))
    return layout.delimiter.join(["nan"] * layout.width) if was_row else ""


def _summary_rows(last_rows: list[list[str]], numeric: set[int]) -> int:
    """Return how many rows at the end are totals: they have a label where the rows above have a number or nothing."""

    def is_summary(cells: list[str]) -> bool:
        for place, (cell, above) in enumerate(zip(cells, last_rows[0], strict=False)):
            if _SUMMARY.fullmatch(cell) and not above[:1].isalpha():
                return True
            if place == 0 and place not in numeric and cell[:1].isalpha() and above[:1].isdigit():
                return not is_missing(cell)
        return False

    return next((back for back, cells in enumerate(reversed(last_rows)) if not is_summary(cells)), 0)
