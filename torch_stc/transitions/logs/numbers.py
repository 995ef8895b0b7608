"""Read cells as numbers, with the decimal mark that the file as a whole uses."""

from __future__ import annotations

import contextlib
import heapq
import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
from pandas import Series

MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—", "?", "nat", "<na>"}
MISSING |= {"inf", "+inf", "-inf", "infinity", "-infinity", "unavailable", "unknown", "undefined"}
SWITCHES = dict.fromkeys(["on", "true", "open", "yes", "heating", "cooling", "home", "detected"], 1.0)
SWITCHES |= dict.fromkeys(["off", "false", "closed", "no", "idle", "not_home", "clear"], 0.0)
# A column's unit is looked for in about so many of its cells.
UNIT_SAMPLE = 2000

# Dashboards write each value of these units with the prefix that suits its size.
PREFIXES = {"n": -9, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
SCALED_UNITS = ("W", "Wh", "VA", "var", "V", "A", "J", "Pa", "bar", "Hz", "N", "g", "m", "s", "L", "Ω")

_SHEET_ERROR = re.compile(r"#[A-Z][A-Z/0_]*[!?]?|#{3,}")
_TIDY = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
# A number, then a unit such as °C, % or m3/h.
_WITH_UNIT = re.compile(r"(.*?[\d.])\s*((?:[^\W\d_]|[°%‰℃℉])(?:[^\W\d_]|[°%/·*^ ]|(?<=[^\W\d_]|\^)[23])*)")
_PLAIN = {".": str.maketrans("", "", " ',"), ",": str.maketrans(",", ".", " '.")}


def is_missing(cell: str) -> bool:
    """Return whether a cell is a usual mark for no value. Spreadsheets' errors start with #."""
    return cell.lower() in MISSING or bool(_SHEET_ERROR.fullmatch(cell))


def parse(cell: str, mark: str) -> float | None:
    """Return the number, NaN for a missing value, or None for anything else."""
    if is_missing(cell):
        return math.nan
    cell = cell.translate(_TIDY)
    return float(cell.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def column(cells: Series, mark: str, *, strict: bool = False) -> np.ndarray:
    """Return a column's values. A switch gives 1 and 0, and cooling beside heating gives −1.

    Any other word is a missing value, if such words are rare.

    Args:
        cells: Without their unit, by their lines.
        mark: The decimal mark.
        strict: Whether "on" or "off" among numbers is a value too, since it would last until the next row.
    """
    if mark == "." and "_" not in cells.str.cat():
        with contextlib.suppress(ValueError):
            return np.nan_to_num(cells.to_numpy(float), nan=np.nan, posinf=np.nan, neginf=np.nan)
    known = {cell: parse(cell, mark) for cell in cells.unique()}
    switches = {cell: SWITCHES[cell.lower()] for cell in known if is_switch(cell)}
    if any(cell.lower() == "heating" for cell in switches):
        switches |= {cell: -1.0 for cell in switches if cell.lower() == "cooling"}
    is_binary = all(value is None or value in (0, 1) or math.isnan(value) for value in known.values())
    if is_binary or (strict and not any(switches.values())):
        known |= switches
    unread = cells[cells.isin([cell for cell, value in known.items() if value is None])]
    for line, cell in unread.items():
        if len(unread) > len(cells) / 2 or not is_word(cell) or (strict and switches.get(cell)):
            raise ValueError(
                f"line {line} has {cell!r:.60} under {cells.name!r}, which is not a number "
                f"with the decimal mark {mark!r}; correct it, or leave the cell empty"
            )
    return cells.map(known).to_numpy(float, copy=True)


def is_switch(cell: str) -> bool:
    return cell.lower() in SWITCHES


def is_word(cell: str) -> bool:
    """Return whether a cell is text, such as an instrument's ERR, and not a number in some unknown form."""
    return cell[:1].isalpha() or cell[:1] in "#<>*" or not any(map(str.isdigit, cell))


def is_number(cell: str) -> bool:
    return not is_missing(cell) and any(parse(cell, mark) is not None for mark in ".,")


def split_unit(cell: str) -> tuple[str, str]:
    """Return a cell's number and its unit, or the cell and "" if it is not such a pair."""
    pair = _WITH_UNIT.fullmatch(cell) if not cell[-1:].isdigit() or cell[-2:-1].isalpha() else None
    return (pair[1], pair[2]) if pair and is_number(pair[1]) and not is_number(cell) else (cell, "")


def without_unit(cells: Series) -> Series:
    """Return a column without the unit that most of its numbers carry. Any other unit stays, and is refused later.

    If that unit comes with several prefixes, as W and kW, the numbers are those without a prefix.
    """
    sample = cells.iloc[:: len(cells) // UNIT_SAMPLE + 1]
    numbered = [cell for cell in sample if any(map(str.isdigit, cell))]
    units = Counter(split_unit(cell)[1] for cell in numbered or cells)
    if not units or not (common := units.most_common(1)[0][0]):
        return cells
    pairs = {cell: split_unit(cell) for cell in cells.unique()}
    exponents = _exponents(common, {unit for _, unit in pairs.values()})
    return cells.map(
        {cell: number + exponents[unit] if unit in exponents else cell for cell, (number, unit) in pairs.items()}
    )


def _exponents(common: str, units: set[str]) -> dict[str, str]:
    """Return what to append to a number for each unit that the column may have."""
    for base in SCALED_UNITS:
        family = {prefix + base: f"e{power}" * bool(power) for prefix, power in PREFIXES.items()}
        if common in family and len(units & family.keys()) > 1:
            return family
    return {common: ""}


def decimal_mark(columns: Iterable[Series], delimiter: str) -> str:
    """Return the mark that the cells prove. "1.234" alone proves nothing: it may be thousands."""
    doubtful = None
    for line, cell in heapq.merge(*(cells.items() for cells in columns)):
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            # A point is the usual mark, except where semicolons hint at a locale that groups with it.
            if marks and ("," in cell or delimiter == ";"):
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise ValueError(
            "line {} has {!r}, which may have a decimal mark or a thousands separator; pass decimal='.' or "
            "decimal=','".format(*doubtful)
        )
    return "."
