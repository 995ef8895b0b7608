"""Logs from a serial monitor: a time stamp before each line, or values that carry their own names."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pandas import DataFrame

from .layout import SEARCH_LINES, Column, key
from .rows import Table

# As Arduino's monitor and PlatformIO's write it, or in brackets, as most terminals do.
_STAMP = re.compile(r"\s*(?:[\d/.-]+[ T])?\d?\d:\d\d:\d\d(?:[.,]\d+)?\s*-?>\s*|\s*\[[^\]]*\d:\d\d:\d\d[^\]]*\]\s*")
# A value runs up to a delimiter or the next name. A comma before a digit is a decimal mark.
_VALUE = r"""["']?\s*[:=]\s*["']?((?:[^,;\t|}"']|,(?=\d))*?)(?=\s*(?:[;\t|}"']|,(?!\d)|$)|\s+[^\W\d]\w*\s*[:=])"""


def without_stamps(lines: list[str]) -> list[str]:
    """Return the lines without the time at which the monitor received them. That is not the plant's clock."""
    return [line[stamp.end() :] if (stamp := _STAMP.match(line)) else line for line in lines]


def named_values(lines: list[str], columns: Sequence[Column]) -> Table | None:
    """Return the rows of lines such as ``temp:21.3,power:40``, or None if these are not such.

    Lines join one row until a name comes again.
    """
    names = [column for column in columns if isinstance(column, str)]
    patterns = {name: re.compile(rf"(?<!\w){re.escape(key(name))}{_VALUE}", re.I) for name in names}
    if len(names) < len(columns) or not all(any(map(each.search, lines[:SEARCH_LINES])) for each in patterns.values()):
        return None
    rows: dict[int, dict[Column, str]] = {}
    row: dict[Column, str] = {}
    for number, line in enumerate(lines, 1):
        found: dict[Column, str] = {}
        for name, pattern in patterns.items():
            values = pattern.findall(line)
            if len(values) > 1:
                raise ValueError(f"line {number} has {len(values)} values that could be {name!r}; rename all but one")
            if values:
                found[name] = values[0].strip()
        if found and (not row or found.keys() & row.keys()):
            row = rows[number] = {}
        row |= found
    cells = DataFrame(list(rows.values()), list(rows), names, dtype=object).fillna("")
    return Table(cells, cells[[]], ",", [])
