"""Read a log in either of its forms: a row for each step, or a history of values at any times."""

from __future__ import annotations

import re
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from ..._core.names import NAME_FIELDS, Names, column_names
from ...exceptions import DataWarning, warn
from . import numbers
from .layout import Column, key
from .pairing import paired
from .request import DATE_AND_TIME, Request
from .resampling import resampled
from .rows import Table
from .signals import histories
from .table import read_table

# Rows under the header that may hold units or descriptions.
MOST_UNIT_ROWS = 3
_DATE, _TIME_OF_DAY = re.compile(r"\d+[./-]\w+[./-]\d+"), re.compile(r"\d?\d:\d\d(:\d\d([.,]\d+)?)? ?([AP]M)?", re.I)


def read_log(path: str | PathLike[str], request: Request) -> dict[str, Any]:
    """Return the packed ``Transitions`` of a file."""
    notes: list[str] = []
    try:
        table = read_table(Path(path), request)
        table, request = _with_whole_times(table, request), request._replace(date=None)
        table = table if request.signal is not None else _without_unit_rows(table, request.signals)
        if request.dt is None:
            rows = paired(table, request, notes)
        else:
            rows = resampled(histories(table, request, notes), request, notes)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    for note in notes:
        warn(DataWarning(f"{path}: {note}"))
    groups = request.states, request.inputs, request.disturbances
    names = {field: _names(table, group) for field, group in zip(NAME_FIELDS, groups, strict=True)}
    return {name: torch.from_numpy(values) for name, values in rows.items()} | names


def _names(table: Table, columns: list[Column]) -> Names | None:
    """Return the columns' names. One that was given by position has the header's, if there is one."""
    header = {place: cell for place, cell in enumerate(table.header) if not numbers.is_number(cell)}
    return column_names(column if isinstance(column, str) else header.get(column) for column in columns)


def _with_whole_times(table: Table, request: Request) -> Table:
    """Join a column of dates and one of the time of day. They are found by their names, if one alone will not do."""
    if request.time is None:
        return table
    names: list[Column | None] = [request.date, request.time]
    if request.date is None:
        names = [request.time if key(str(request.time)) == name else name for name in DATE_AND_TIME]
        if request.time not in names or not all(name in table.cells for name in names):
            return table
    dates, clocks = (table.cells[name] for name in names)
    has_both = dates.ne("") & clocks.ne("")
    if request.date is None:
        days, hours = (part[has_both].iloc[MOST_UNIT_ROWS:] for part in (dates, clocks))
        is_needed = days.nunique() > 1 if names[1] == request.time else not days.is_unique
        if not (is_needed and days.str.fullmatch(_DATE).all() and all(map(_TIME_OF_DAY.fullmatch, hours))):
            return table
    table.cells[request.time] = (dates + " " + clocks).where(has_both, "")
    return table


def _without_unit_rows(table: Table, names: list[Column]) -> Table:
    def is_text(row: int) -> bool:
        cells = [numbers.split_unit(table.cells[name].iloc[row])[0] for name in names]
        words = sum(
            not (numbers.is_missing(cell) or numbers.is_number(cell) or numbers.is_switch(cell)) for cell in cells
        )
        # "1" and "-" are the units of a pure number.
        dashes = all(cell == "-" for cell in cells)
        return (words > 0 or dashes) and not any(numbers.is_number(cell) and cell != "1" for cell in cells)

    skip = 0
    while skip < min(MOST_UNIT_ROWS, len(table.cells)) and is_text(skip):
        skip += 1
    return table._replace(cells=table.cells.iloc[skip:])
