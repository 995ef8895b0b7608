"""Pair each row of a log with the next one, where nothing lies between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas import DataFrame

from . import numbers, times
from .layout import Column
from .request import Request
from .rows import Table

# An input with this share of empty cells was written only when it changed. Fewer are lost values.
CHANGES_ONLY = 1 / 3


def paired(table: Table, request: Request, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the rows of ``Transitions``, from a table with one row for each step."""
    time, episode, acting = request.time, request.episode, request.inputs + request.disturbances
    names = [name for name in request.columns if name != episode]
    cells = DataFrame({name: numbers.without_unit(table.cells[name]) for name in names})
    mark = request.decimal or numbers.decimal_mark((cells[name] for name in names), table.delimiter)
    if episode is not None:
        cells[episode] = table.cells[episode]
        cells = cells if time is None else _untangled(cells, time, episode)
    table = table._replace(cells=cells)
    x, u = (
        np.column_stack([numbers.column(cells[name], mark) for name in group]) for group in (request.states, acting)
    )
    links = _links(table, time, episode, mark)
    for name in _hold_inputs(table, acting, u, links):
        notes.append(
            f"many cells under {name!r} are empty, so that input was taken to keep its last value there. If they are "
            "lost values, write NaN in them"
        )
    kept, dropped = _pairs(table, x, u, links)
    if not kept.any():
        hint = f": {dropped}" + ". If the readings are sparse, pass dt" * (time is not None)
        raise ValueError(f"its {len(cells)} rows give no transition" + hint * bool(dropped))
    if dropped:
        notes.append(f"dropped {(~kept).sum()} of {len(kept)} transitions: {dropped}")
    inputs, disturbances = np.split(u[:-1][kept], [len(request.inputs)], 1)
    starts = np.pad(~kept, (1, 0))[:-1][kept]
    return {
        "states": x[:-1][kept],
        "inputs": inputs,
        "next_states": x[1:][kept],
        "disturbances": disturbances,
        "starts": starts,
    }


def _untangled(cells: DataFrame, time: Column, episode: Column) -> DataFrame:
    """Bring each episode's rows together, if episodes ran side by side: an episode then resumes where it left off."""
    moments, episodes = pd.to_numeric(cells[time], errors="coerce"), cells[episode].factorize()[0]
    each_rises = moments.notna().all() and not (moments.groupby(episodes).diff() <= 0).any()
    all_rise = not (moments.diff() <= 0).any()
    return cells.iloc[episodes.argsort(kind="stable")] if each_rises and not all_rise else cells


class _Links(NamedTuple):
    """What the time and the episode say of each pair of neighbouring rows, ``(N − 1,)``."""

    known: np.ndarray  # neither is missing
    same: np.ndarray  # the episode is the same
    regular: np.ndarray  # they are one step apart


def _links(table: Table, time: Column | None, episode: Column | None, mark: str) -> _Links:
    lines = table.cells.index
    complete = np.ones(max(len(lines) - 1, 0), dtype=bool)
    same = regular = complete.copy()
    if episode is not None:
        labels = np.array(["" if numbers.is_missing(cell) else cell for cell in table.cells[episode]], dtype=object)
        complete &= (labels[:-1] != "") & (labels[1:] != "")
        same = labels[:-1] == labels[1:]
    if time is None:
        for line in table.hollow:
            before = lines.searchsorted(line) - 1
            if 0 <= before < len(same) and same[before]:
                raise ValueError(
                    f"line {line} has only empty cells, so it may be a lost sample or just a spacer; name the time "
                    "column, delete the line, or write NaN in it"
                )
    else:
        cells = table.cells[time]
        if times.are_numbers(cells):
            readings = [numbers.column(cells, mark)]
        else:
            readings = [each.seconds for each in times.timestamps(cells)]
        complete &= np.isfinite(np.diff(readings[0]))
        regular = times.one_step_apart(readings, same, lines)
    return _Links(complete, same, regular)


def _hold_inputs(table: Table, inputs: list[Column], u: np.ndarray, links: _Links) -> list[Column]:
    """Fill in, in ``u``, the inputs that were written only when they changed, and return their names.

    A change may hide in a gap or in an empty row, so no value is carried across one.
    """
    has_cells = table.cells.ne("").any(axis=1).to_numpy()
    follows = has_cells & np.pad(np.logical_and.reduce(links), (1, 0))[: len(u)]
    held = []
    for name, values in zip(inputs, u.T, strict=True):
        empty = follows & table.cells[name].eq("").to_numpy()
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
            causes.append(f"{len(rows)} across {cause} (first after line {table.cells.index[rows[0]]})")
        kept &= good
    return kept, ", ".join(causes)
