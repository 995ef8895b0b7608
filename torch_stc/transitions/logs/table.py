"""Collect the cells of the wanted columns, leaving out what is not data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from pandas import DataFrame

from . import influx, serial
from .layout import Column, Layout, find_layout, key, layout_of_header, why_no_layout
from .numbers import is_missing, is_number
from .request import Request
from .rows import Table, frame, is_filled, lines_of

MOST_SUMMARY_ROWS = 6
# Rows with too few cells were cut off if they are at most this share. If they are more, the logger omits empty cells.
RARE = 0.02
# Home Assistant's name for what a row belongs to.
ENTITY = "entity_id"
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std|count)\W*", re.I)
_SPLIT_NUMBER = re.compile(r"(?:^|,)[+-]?\d+,\d+(?:,|$)")


def read_table(path: Path, request: Request) -> Table:
    """Return the cells of the request's columns in every row that is not empty or a comment."""
    lines = serial.without_stamps(lines_of(path, request.encoding))
    if table := influx.table_of(lines, request):
        return table
    if layout := find_layout(lines, request.columns, request.numeric):
        return _collect(lines, layout, request)
    if table := serial.named_values(lines, request.columns):
        return table
    raise ValueError(why_no_layout(lines, request.columns, request.numeric))


def _collect(lines: list[str], layout: Layout, request: Request) -> Table:
    columns, keys = request.columns, list(map(key, layout.header))
    if len(set(layout.places.values())) < len(columns):
        raise ValueError(f"each column may be named once, but two of {list(columns)} are the same")
    further = [name for name in (*request.further_columns, ENTITY) if key(name) in keys and name not in columns]
    rows = _without_comments(frame(lines, layout.first, layout.delimiter), layout)
    filled = is_filled(rows)
    logs = _joined_logs(rows[filled & ~rows[0].isin(influx.ANNOTATIONS)], layout)
    cells = pd.concat([_wanted(*log, request, further, len(lines)) for log in logs]).fillna("")
    is_tagged = ENTITY in further and key(ENTITY) not in map(key, map(str, columns))
    return Table(
        cells, cells[[ENTITY] * is_tagged], layout.delimiter, layout.header, rows.index[~filled & rows[1].notna()]
    )


def _without_comments(rows: DataFrame, layout: Layout) -> DataFrame:
    """A row that starts with # but has the table's shape is data. One that was commented out is a gap."""
    comments = []
    for line, row in rows[rows[0].fillna("").str.startswith("#")].iterrows():
        cells = row.dropna().tolist()
        wanted = [cells[place] for place in layout.places.values() if place < len(cells)]
        bare = list(filter(None, [cells[0].lstrip("# "), *cells[1:]]))
        if not any(cells[layout.width :]) and len(wanted) == len(layout.places) and cells[0] != "#":
            comments += [] if any(map(is_number, wanted)) or all(map(is_missing, wanted)) else [line]
        elif len(bare) == layout.width and all(map(is_number, bare)):
            rows.loc[line] = ["nan" if place < layout.width else None for place in rows.columns]
        else:
            comments.append(line)
    return rows.drop(comments)


def _joined_logs(rows: DataFrame, layout: Layout) -> Iterator[tuple[DataFrame, Layout]]:
    """Yield the rows under each header. A later header stays as an empty row, which keeps two logs apart."""
    column, place = next(iter(layout.places.items()))
    start, spellings = 0, [str(column)] * isinstance(column, str) + layout.header[place : place + 1]
    for line, row in rows[rows.isin(spellings).any(axis=1)].iterrows():
        if later := layout_of_header(row.dropna().tolist(), line, layout):
            yield rows.loc[start : line - 1], layout
            rows.loc[line], start, layout = ["" if place < later.width else None for place in rows.columns], line, later
    yield rows.loc[start:], layout


def _wanted(rows: DataFrame, layout: Layout, request: Request, further: list[str], last_line: int) -> DataFrame:
    """Return the named columns of one log. Any ``further`` one that it lacks is empty."""
    rows = rows.reindex(columns=range(max(layout.width, rows.shape[1]))).astype(object)
    counts, numeric = rows.count(axis=1), [layout.places[column] for column in request.numeric]
    # Between spaces an empty cell leaves no trace, so a short row cannot be placed.
    unplaced = (counts < layout.width) & (counts.index > counts.index.min()) & (layout.delimiter == " ")
    for line, row in rows[is_filled(rows.iloc[:, layout.width :]) | unplaced].iterrows():
        if not _SUMMARY.fullmatch(row[0]):
            raise ValueError(_miscounted(line, counts[line], layout) + "write NaN for missing ones")
        rows.loc[line], counts[line] = "", layout.width
    if layout.delimiter == "," and request.decimal != ".":
        _check_commas(rows, counts, layout, numeric)
    signal = None if request.signal is None else layout.places[request.signal]
    _blank_cut_cells(rows, counts[counts < layout.width], signal, last_line)
    rows.iloc[len(rows) - _summary_rows(rows.tail(MOST_SUMMARY_ROWS + 1).fillna("").to_numpy().tolist(), numeric) :] = (
        ""
    )
    keys = list(map(key, layout.header))
    places: dict[Column, int] = layout.places | {
        name: keys.index(key(name)) if key(name) in keys else -1 for name in further
    }
    return rows.reindex(columns=list(places.values())).astype(object).set_axis(list(places), axis=1)


def _miscounted(line: int, count: int, layout: Layout) -> str:
    return (
        f"line {line} has {count} cells, but the table has {layout.width} columns; quote values that contain the "
        "delimiter, and "
    )


def _check_commas(rows: DataFrame, counts: pd.Series, layout: Layout, numeric: list[int]) -> None:
    """Refuse decimal commas without quotes, which have pushed empty cells past the last column.

    Many loggers end each row with one delimiter too many, so that alone is no sign of them.
    """
    too_long = counts > layout.width
    if not too_long.any() or any(rows[place].fillna("").str.contains(".", regex=False).any() for place in numeric):
        return
    varies = too_long.sum() < (1 - RARE) * len(rows) - 1
    hides_a_shift = too_long & (varies | (counts > layout.width + 1) | rows[layout.width - 1].eq(""))
    for line, *cells in rows[hides_a_shift].fillna("").itertuples():
        if _SPLIT_NUMBER.search(",".join(cells)):
            raise ValueError(_miscounted(line, counts[line], layout) + "pass decimal='.' if no comma is a decimal mark")


def _blank_cut_cells(rows: DataFrame, short: pd.Series, signal: int | None, last_line: int) -> None:
    """Drop the last cell of each ``short`` row that was cut off, since the logger may have stopped within a number."""
    is_cut = pd.Series(len(short) <= max(1, RARE * len(rows)), short.index)
    if signal is not None:
        # In long form, a signal may have short rows of its own.
        is_cut &= ~pd.concat([short, rows.loc[short.index, signal]], axis=1, ignore_index=True).duplicated(keep=False)
    for line, count in short[is_cut | (short.index == last_line)].items():
        cell, above = rows.at[line, count - 1], rows.iat[rows.index.get_loc(line) - 1, count - 1]
        is_a_whole_time = ":" in cell and len(cell) == len(str(above))
        rows.at[line, count - 1] = cell if is_a_whole_time else ""


def _summary_rows(last_rows: list[list[str]], numeric: list[int]) -> int:
    """Return how many rows at the end are totals: they have a label where the rows above have a number or nothing."""

    def is_summary(cells: list[str]) -> bool:
        for place, (cell, above) in enumerate(zip(cells, last_rows[0], strict=True)):
            if _SUMMARY.fullmatch(cell) and not above[:1].isalpha():
                return True
            if place == 0 and place not in numeric and cell[:1].isalpha() and above[:1].isdigit():
                return not is_missing(cell)
        return False

    return next((back for back, cells in enumerate(reversed(last_rows)) if not is_summary(cells)), 0)
