"""Which cells of a table belong to each signal, in long or wide form, and whether they are of one sensor."""

from __future__ import annotations

import difflib

from pandas import Index, Series

from . import numbers
from .layout import Column, key
from .request import Request
from .rows import Table

# What a wide table has in the cells of the signals that did not change.
NO_ROW = ["", "null", "undefined"]


def source(table: Table, request: Request, name: Column) -> Series:
    """Return a signal's cells, by their lines."""
    if request.signal is None:
        cells = table.cells[name][~table.cells[name].str.lower().isin(NO_ROW)]
    else:
        cells = _without_text(table, _by_its_label(table, request, name))
    if cells.empty:
        raise ValueError(f"it has no value of {name!r}")
    return cells.rename(name)


def _by_its_label(table: Table, request: Request, name: Column) -> Series:
    """After a colon, a name may have another column of that signal's rows, or the value of one of their tags."""
    known, label, part = table.cells[request.signal].unique().tolist(), str(name), ""
    if ":" in label and not request.signal_among(known, name):
        label, _, part = label.rpartition(":")
    if not (labels := request.signal_among(known, label)):
        close = difflib.get_close_matches(label, known, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {list(filter(None, known))!r:.300}"
        raise ValueError(f"no row has the signal {label!r} under {request.signal!r}; {hint}")
    rows = table.cells[table.cells[request.signal].isin(labels)]
    values = rows[request.value]
    if part in rows:
        # A thermostat that is switched off may name no action.
        cells = rows[part].mask(rows[part].eq("") & values.eq("off") & (key(part) == "hvac_action"), "off")
        return cells if cells.ne("").any() else cells.head(0)
    if part:
        values = values[table.tags.loc[values.index].eq(part).any(axis=1)]
        if values.empty:
            close = difflib.get_close_matches(part, table.header, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the columns are {table.header!r:.300}"
            raise ValueError(f"the rows of {label!r} have no column and no tag {part!r}; {hint}")
    # InfluxDB leaves the value of a window empty if nothing was logged in it.
    return values[values.ne("")] if request.value == "_value" else values


def _series(table: Table, lines: Index) -> Series:
    """Return a number for each of some rows, which is the same where their tags are."""
    tags = table.tags.loc[lines]
    return Series(0, lines) if tags.empty else tags.groupby(list(tags.columns), sort=False).ngroup()


def _without_text(table: Table, cells: Series) -> Series:
    """Of several series under one name, keep those of numbers, or else those of a switch."""
    series = _series(table, cells.index)
    for is_a_value in (numbers.is_number, numbers.is_switch) if series.nunique() > 1 else ():
        if (kept := cells.isin(list(filter(is_a_value, cells.unique()))).groupby(series).transform("any")).any():
            return cells[kept]
    return cells


def check_one_series(table: Table, request: Request, name: Column, times: Series) -> list[str]:
    """Refuse rows of series that ran side by side. Return a note if one only follows another, as after a renaming."""
    spans = times.groupby(_series(table, times.index)).agg(["min", "max", "idxmin"]).sort_values(["min", "max"])
    if len(spans) < 2:
        return []
    overlaps = spans["min"].to_numpy()[1:] < spans["max"].to_numpy()[:-1]
    first, second = (table.tags.loc[line] for line in spans["idxmin"].iloc[overlaps.argmax() :].head(2))
    tag = first.ne(second).idxmax()
    finding = f"{name!r} has rows whose {tag!r} is {first[tag]!r}, and others where it is {second[tag]!r}"
    if not overlaps.any():
        return [f"{finding}. One series follows the other, so they were taken for one sensor"]
    one = first[tag] or second[tag]
    if request.signal is None:
        raise ValueError(f"{finding}. Read it in long form, with signal={tag!r} and the name '{one}:{name}'")
    raise ValueError(f"{finding}. Choose one, as in '{name}:{one}', or pass signal={tag!r}")
