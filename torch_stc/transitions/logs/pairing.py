"""Pair each row of a log with the next one, where nothing lies between them."""

from __future__ import annotations

import bisect
import contextlib
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.names import Names, column_names
from ..._core.tensors import as_count
from ...exceptions import DataWarning, warn
from . import numbers, times
from .layout import Column
from .table import Table, read_table

# Rows under the header that may hold units or descriptions.
MOST_UNIT_ROWS = 3
# An input with this share of empty cells was written only when it changed. Fewer are lost values.
CHANGES_ONLY = 1 / 3


def read_log(
    path: str | PathLike[str],
    states: Sequence[Column],
    inputs: Sequence[Column],
    time: Column | None,
    episode: Column | None,
    encoding: str | None,
    decimal: str | None,
) -> dict[str, Any]:
    """Return the arguments of ``Transitions``. ``Transitions.read_csv`` describes its own."""
    states, inputs = _columns(states, "states"), _columns(inputs, "inputs")
    names = states + inputs + [name for name in (time, episode) if name is not None]
    if len(set(_columns(names, "time and episode"))) < len(names):
        raise ValueError(f"each column may be named once, found {names}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', found {decimal!r}")
    try:
        table = read_table(Path(path), names, states + inputs, encoding)
        bare = {name: numbers.without_unit(table.columns[name]) for name in names if name != episode}
        table = _without_unit_rows(table._replace(columns=table.columns | bare), states + inputs)
        if time is not None and episode is not None:
            table = _untangled(table, time, episode)
        numeric = [table.columns[name] for name in names if name != episode]
        cells = ((line, cell) for line, *row in zip(table.lines, *numeric, strict=True) for cell in row)
        mark = decimal or numbers.decimal_mark(cells, table.delimiter)
        x, u = (np.column_stack([_numbers(table, name, mark) for name in group]) for group in (states, inputs))
        links = _links(table, time, episode, mark)
        held = _hold_inputs(table, inputs, u, links)
        kept, dropped = _pairs(table, x, u, links)
        if not kept.any():
            raise ValueError(f"its {len(table.lines)} rows give no transition" + f": {dropped}" * bool(dropped))
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    for name in held:
        warn(
            DataWarning(
                f"{path}: many cells under {name!r} are empty, so that input was taken to keep its last value there. "
                "If they are lost values, write NaN in them"
            )
        )
    if dropped:
        warn(DataWarning(f"{path}: dropped {(~kept).sum()} of {len(kept)} transitions: {dropped}"))
    tables = {"states": x[:-1][kept], "inputs": u[:-1][kept], "next_states": x[1:][kept]}
    return tables | {"state_names": _names(table, states), "input_names": _names(table, inputs)}


def _names(table: Table, columns: list[Column]) -> Names | None:
    """Return the columns' names. One that was given by position has the header's, if there is one."""
    header = {place: cell for place, cell in enumerate(table.header) if not numbers.is_number(cell)}
    return column_names(column if isinstance(column, str) else header.get(column) for column in columns)


def _columns(columns: Sequence[Column], argument: str) -> list[Column]:
    listed: list[Any] = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not listed or any(isinstance(column, str) and not column.strip() for column in listed):
        raise ValueError(f"{argument} must be given as column names or positions, found {columns!r}")
    what = f"a column of {argument} that is not a name"
    return [column if isinstance(column, str) else as_count(column, what, least=0) for column in listed]


def _without_unit_rows(table: Table, names: list[Column]) -> Table:
    def is_text(row: int) -> bool:
        cells = [table.columns[name][row] for name in names]
        words = sum(not numbers.is_missing(cell) and not numbers.is_number(cell) for cell in cells)
        # "1" and "-" are the units of a pure number.
        dashes = all(cell == "-" for cell in cells)
        return (words > 0 or dashes) and not any(numbers.is_number(cell) and cell != "1" for cell in cells)

    skip = 0
    while skip < min(MOST_UNIT_ROWS, len(table.lines)) and is_text(skip):
        skip += 1
    columns = {name: cells[skip:] for name, cells in table.columns.items()}
    return table._replace(lines=table.lines[skip:], columns=columns)


def _untangled(table: Table, time: Column, episode: Column) -> Table:
    """Bring each episode's rows together, if episodes ran side by side: an episode then resumes where it left off."""
    try:
        moments = np.array(list(map(float, table.columns[time])))
    except ValueError:
        return table
    firsts: dict[str, int] = {}
    groups = np.array([firsts.setdefault(label, len(firsts)) for label in table.columns[episode]])
    order = np.argsort(groups, kind="stable")
    rising = (np.diff(moments[order]) > 0) | (np.diff(groups[order]) > 0)
    if (np.diff(groups) >= 0).all() or (np.diff(moments) > 0).all() or not rising.all():
        return table
    columns = {name: [cells[row] for row in order] for name, cells in table.columns.items()}
    return table._replace(lines=[table.lines[row] for row in order], columns=columns)


def _numbers(table: Table, name: Column, mark: str) -> np.ndarray:
    """Return a column's values. An occasional word is a missing value."""
    cells = table.columns[name]
    if mark == "." and not any("_" in cell for cell in cells):
        with contextlib.suppress(ValueError):
            return np.array(list(map(float, cells)))
    values = [numbers.parse(cell, mark) for cell in cells]
    unread = [row for row, value in enumerate(values) if value is None]
    wrong = unread if len(unread) > len(cells) / 2 else [row for row in unread if not numbers.is_word(cells[row])]
    for row in wrong:
        raise ValueError(
            f"line {table.lines[row]} has {cells[row]!r:.60} under {name!r}, which is not a number "
            f"with the decimal mark {mark!r}; correct it, or leave the cell empty"
        )
    return np.array(values, dtype=float)


class _Links(NamedTuple):
    """What the time and the episode say of each pair of neighbouring rows, ``(N − 1,)``."""

    known: np.ndarray  # neither is missing
    same: np.ndarray  # the episode is the same
    regular: np.ndarray  # they are one step apart


def _links(table: Table, time: Column | None, episode: Column | None, mark: str) -> _Links:
    complete = np.ones(max(len(table.lines) - 1, 0), dtype=bool)
    same = regular = complete.copy()
    if episode is not None:
        labels = np.array(["" if numbers.is_missing(cell) else cell for cell in table.columns[episode]], dtype=object)
        complete &= (labels[:-1] != "") & (labels[1:] != "")
        same = labels[:-1] == labels[1:]
    if time is None:
        for line in table.hollow:
            before = bisect.bisect(table.lines, line) - 1
            if 0 <= before < len(same) and same[before]:
                raise ValueError(
                    f"line {line} has only empty cells, so it may be a lost sample or just a spacer; name the time "
                    "column, delete the line, or write NaN in it"
                )
    else:
        cells = table.columns[time]
        if sum(map(numbers.is_number, cells[:20])) >= len(cells[:20]) / 2:
            readings = [_numbers(table, time, mark)]
        else:
            readings = times.timestamps(cells, table.lines)
        complete &= np.isfinite(np.diff(readings[0]))
        regular = times.one_step_apart(readings, same, table.lines)
    return _Links(complete, same, regular)


def _hold_inputs(table: Table, inputs: list[Column], u: np.ndarray, links: _Links) -> list[Column]:
    """Fill in, in ``u``, the inputs that were written only when they changed, and return their names.

    A change may hide in a gap or in an empty row, so no value is carried across one.
    """
    has_cells = np.array(list(map(any, zip(*table.columns.values(), strict=True))), dtype=bool)
    follows = has_cells & np.pad(np.logical_and.reduce(links), (1, 0))[: len(u)]
    held = []
    for name, values in zip(inputs, u.T, strict=True):
        empty = follows & np.array([not cell for cell in table.columns[name]], dtype=bool)
        filled = values[np.maximum.accumulate(np.where(empty, 0, np.arange(len(values))))]
        if (empty & np.isfinite(filled))[:-1].sum() > CHANGES_ONLY * len(values):
            values[:] = filled
            held.append(name)
    return held


def _pairs(table: Table, x: np.ndarray, u: np.ndarray, links: _Links) -> tuple[np.ndarray, str]:
    """Return which neighbours form a transition, and a count of the others by cause."""
    measured = np.isfinite(x).all(1)
    complete = links.known & measured[:-1] & measured[1:] & np.isfinite(u[:-1]).all(1)
    kept, causes = np.ones_like(complete), []
    for good, cause in (
        (complete, "a missing value"),
        (links.same, "a change of episode"),
        (links.regular, "a gap in time"),
    ):
        if len(rows := np.flatnonzero(kept & ~good)):
            causes.append(f"{len(rows)} across {cause} (first after line {table.lines[rows[0]]})")
        kept &= good
    return kept, ", ".join(causes)
