"""Collect the cells of the wanted columns, leaving out what is not data."""

from __future__ import annotations

import re
from collections import Counter, deque
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from . import influx, rows, serial
from .layout import Column, Layout, find_layout, key, layout_of_header
from .numbers import is_missing, is_number
from .request import Request
from .text import readings_of

MOST_SUMMARY_ROWS = 6
# Rows with too few cells were cut off if they are at most this share. If they are more, the logger omits empty cells.
RARE = 0.02
# Home Assistant's name for what a row belongs to.
ENTITY = "entity_id"
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std|count)\W*", re.I)
_SPLIT_NUMBER = re.compile(r"(?:^|,)[+-]?\d+,\d+(?:,|$)")


class Table(NamedTuple):
    lines: list[int]  # each row's line in the file, from 1
    columns: dict[Column, list[str]]
    delimiter: str
    hollow: list[int]  # the lines that hold delimiters and nothing else
    header: list[str]  # empty if there is none
    tags: Sequence[dict[str, str]] = ()  # for each row, what else tells its series from others, if the format says


def read_table(path: Path, request: Request) -> Table:
    """Return the cells of the request's columns in every row that is not empty or a comment."""
    lines = next(readings_of(path, request.encoding))
    if table := _from_influx(lines, request):
        return table
    try:
        lines, layout = find_layout(readings_of(path, request.encoding), request.columns, request.numeric)
    except ValueError:
        if table := _from_serial_monitor(path, request):
            return table
        raise
    return _collect(lines, layout, request)


def _from_influx(lines: list[str], request: Request) -> Table | None:
    if (found := influx.records(lines, request.columns)) is None:
        return None
    delimiter, records = found
    found_cells = [record.cells for record in records.values()]
    if not all(any(key(str(column)) in named for named in found_cells) for column in request.columns):
        return None
    influx.check_windows(records.values(), request)
    cells = {column: [named.get(key(str(column)), "") for named in found_cells] for column in request.columns}
    tags = [record.tags for record in records.values()]
    return Table(list(records), cells, delimiter, [], [*tags[0]], tags)


def _from_serial_monitor(path: Path, request: Request) -> Table | None:
    columns = request.columns
    for stamped in readings_of(path, request.encoding):
        lines = serial.without_stamps(stamped)
        if named := serial.named_values(lines, columns):
            cells = {column: [row.get(column, "") for row in named.values()] for column in columns}
            return Table(list(named), cells, ",", [], [])
        if lines != stamped:
            readings = map(serial.without_stamps, readings_of(path, request.encoding))
            return _collect(*find_layout(readings, columns, request.numeric), request)
    return None


def _collect(lines: list[str], layout: Layout, request: Request) -> Table:
    columns, keys = request.columns, list(map(key, layout.header))
    if len(set(layout.places.values())) < len(columns):
        raise ValueError(f"each column may be named once, but two of {list(columns)} are the same")
    further = {
        name: key(name) for name in (*request.further_columns, ENTITY) if key(name) in keys and name not in columns
    }
    table = Table([], {column: [] for column in (*columns, *further)}, layout.delimiter, [], layout.header)
    places, blank = _places(layout, further), [""] * layout.width
    last_rows: deque[list[str]] = deque(maxlen=MOST_SUMMARY_ROWS + 1)
    short: dict[int, Column | None] = {}  # from a row with too few cells to the column of its last one
    too_long: dict[int, list[str]] = {}  # by their lines, the rows whose surplus cells are empty
    for number, cells in rows.read(lines, layout.first, layout.delimiter, partial(_without_comment, layout)):
        if not any(cells) or cells[0] in influx.ANNOTATIONS:
            if len(cells) > 1 and not cells[0]:
                table.hollow.append(number)
            continue
        if number == len(lines) and len(cells) < layout.width and not _is_as_long(cells, last_rows):
            # The logger stopped in the middle of this line, perhaps in the middle of a number.
            cells = blank
        is_header = (
            bool(keys) and not cells[0][:1].isdigit() and key(cells[0]) == keys[0] and list(map(key, cells)) == keys
        )
        if not is_header and columns[0] in cells and (later := layout_of_header(cells, number, layout)):
            layout, places, blank, is_header = later, _places(later, further), [""] * later.width, True
        if is_header:
            # Two logs were joined here. A row of missing values keeps them apart.
            cells = blank
        # Between spaces an empty cell leaves no trace, so a short row cannot be placed.
        if any(cells[layout.width :]) or (layout.delimiter == " " and len(cells) < layout.width and table.lines):
            if not _SUMMARY.fullmatch(cells[0]):
                raise ValueError(_miscounted(number, cells, layout) + "write NaN for missing ones")
            cells = blank
        if len(cells) < layout.width:
            short[len(table.lines)] = next((name for name, place in places.items() if place == len(cells) - 1), None)
        elif len(cells) > layout.width:
            too_long[number] = cells
        last_rows.append(cells)
        table.lines.append(number)
        for column, place in places.items():
            table.columns[column].append(cells[place] if place < len(cells) else "")
    _check_commas(table, too_long, layout, request)
    _blank_cut_cells(table, short, request)
    for back in range(1, _summary_rows(list(last_rows), {layout.places[column] for column in request.numeric}) + 1):
        for cells in table.columns.values():
            cells[-back] = ""
    if ENTITY not in further or key(ENTITY) in map(key, map(str, columns)):
        return table
    entities = {name: {ENTITY: name} for name in set(table.columns[ENTITY])}
    return table._replace(tags=[entities[name] for name in table.columns[ENTITY]])


def _places(layout: Layout, further: dict[str, str]) -> dict[Column, int]:
    """A further column that this header lacks gets a place past its end."""
    keys = list(map(key, layout.header))
    return layout.places | {name: keys.index(own) if own in keys else layout.width for name, own in further.items()}


def _is_as_long(cells: list[str], before: deque[list[str]]) -> bool:
    """Return whether a short row ends in a timestamp that is as long as that of the row before it."""
    above = before[-1][len(cells) - 1 : len(cells)] if before else []
    return ":" in cells[-1] and [len(cells[-1])] == list(map(len, above))


def _miscounted(line: int, cells: list[str], layout: Layout) -> str:
    return (
        f"line {line} has {len(cells)} cells, but the table has {layout.width} columns; quote values that contain the "
        "delimiter, and "
    )


def _check_commas(table: Table, too_long: dict[int, list[str]], layout: Layout, request: Request) -> None:
    """Refuse decimal commas without quotes, which have pushed empty cells past the last column.

    Many loggers end each row with one delimiter too many, so that alone is no sign of them.
    """
    if layout.delimiter != "," or request.decimal == "." or not too_long:
        return
    if any("." in cell for column in request.numeric for cell in table.columns[column]):
        return
    varies = len(too_long) < (1 - RARE) * len(table.lines) - 1
    for line, cells in too_long.items():
        hides_a_shift = varies or len(cells) > layout.width + 1 or not cells[layout.width - 1]
        if hides_a_shift and _SPLIT_NUMBER.search(",".join(cells)):
            raise ValueError(_miscounted(line, cells, layout) + "pass decimal='.' if no comma is a decimal mark")


def _blank_cut_cells(table: Table, short: dict[int, Column | None], request: Request) -> None:
    """Drop the last cell of each row that was cut off. In long form, a signal may have short rows of its own."""
    if len(short) > max(1, RARE * len(table.lines)):
        return
    labels = None if request.signal is None else table.columns[request.signal]
    shapes = Counter((labels[row], column) for row, column in short.items()) if labels else Counter()
    for row, column in short.items():
        if column is None or (labels and shapes[labels[row], column] > 1):
            continue
        cells = table.columns[column]
        if not (":" in cells[row] and len(cells[row]) == len(cells[row - 1])):
            cells[row] = ""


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
