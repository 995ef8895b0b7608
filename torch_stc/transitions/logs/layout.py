"""Find where a log's table starts, its delimiter, and the place of each wanted column."""

from __future__ import annotations

import difflib
import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from .numbers import is_missing, is_number, split_unit
from .rows import DELIMITERS, split

SEARCH_LINES = 500
MOST_HEADER_LINES = 50
LONG_FORM_ROWS = 6

Column: TypeAlias = str | int  # a name, or a position from 0


class Layout(NamedTuple):
    first: int  # the index of the first line that may hold data
    delimiter: str
    width: int
    header: list[str]  # empty if there is none
    places: dict[Column, int]


def find_layout(lines: list[str], columns: Sequence[Column], numeric: Sequence[Column]) -> Layout | None:
    """Return the layout of the first table that has the ``columns``, if there is one."""
    keys = {key(column) for column in columns if isinstance(column, str)}
    if not keys:
        return _by_position(lines, list(map(int, columns)), list(map(int, numeric)))
    for index, delimiter, header, span in _headers(lines):
        if keys <= set(map(key, header)):
            if lines[index].lstrip().startswith("#"):
                delimiter = _delimiter_below(lines[index + span :], delimiter, len(header))
            places = {column: _place(header, column, index + 1) for column in columns}
            return Layout(index + span, delimiter, len(header), header, places)
    return None


def why_no_layout(lines: list[str], columns: Sequence[Column], numeric: Sequence[Column]) -> str:
    names = [column for column in columns if isinstance(column, str)]
    if not names:
        return f"no line has numbers in the columns {list(numeric)}; positions count from 0"
    headers, keys = (header for _, _, header, _ in _headers(lines)), set(map(key, names))
    nearest = max(headers, key=lambda cells: _likeness(cells, keys), default=[])
    return _long_form([name for name in names if key(name) not in map(key, nearest)], lines) or _not_found(
        names, nearest
    )


def layout_of_header(cells: list[str], line: int, earlier: Layout) -> Layout | None:
    """Return the layout below a row that repeats the header, or that has all the named columns in another order."""
    if list(map(key, cells)) == list(map(key, earlier.header)):
        return earlier
    if not all(isinstance(column, str) and key(column) in map(key, cells) for column in earlier.places):
        return None
    places = {column: _place(cells, column, line) for column in earlier.places}
    return Layout(line, earlier.delimiter, len(cells), cells, places)


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """Return a name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


def _long_form(names: list[str], lines: list[str]) -> str:
    """Return the error for a name that is the cell of many rows, and not of a header."""
    for name in names:
        found = list(itertools.islice((line for line in lines if name in line), LONG_FORM_ROWS))
        rows = [split([line], delimiter)[0] for line in found for delimiter in DELIMITERS]
        if sum(name in cells and any(map(is_number, cells)) for cells in rows) >= LONG_FORM_ROWS / 2:
            return (
                f"{name!r} is not a column but stands in many rows, so the file seems to be in long form. Name its "
                "columns with signal=, value= and time=, and give the length of a step as dt="
            )
    return ""


def _not_found(names: list[str], nearest: list[str]) -> str:
    if not nearest:
        return "it is empty"
    missing = next(name for name in names if key(name) not in map(key, nearest))
    if not _likeness(nearest, set())[1] and missing.isascii():
        return f"it has no header row, so no column is called {missing!r}; give the columns by position, from 0"
    close = difflib.get_close_matches(missing, nearest, 1)
    hint = f"did you mean {close[0]!r}?" if close else "check the names, or give positions from 0."
    garbled = (
        "" if missing.isascii() else " If its letters are garbled, pass the file's encoding, as in encoding='cp1251'"
    )
    return f"no header row has the column {missing!r}. The likeliest header is {nearest!r:.300}; {hint}{garbled}"


def _likeness(cells: list[str], keys: set[str]) -> tuple[int, int, int]:
    def is_name(cell: str) -> bool:
        return not is_missing(cell) and any(map(str.isalpha, cell.lower().replace("e", "")))

    return len(keys & set(map(key, cells))), sum(map(is_name, cells)), len(cells)


def _headers(lines: list[str]) -> Iterator[tuple[int, str, list[str], int]]:
    """Yield each way to read a header: its index, its delimiter, its cells and the lines that it spans."""
    for index, line in enumerate(lines[:SEARCH_LINES]):
        # ``numpy.savetxt`` puts a # before it.
        texts = [line.lstrip().lstrip("#%"), line] if line.lstrip().startswith(("#", "%")) else [line]
        for text, delimiter in itertools.product(filter(str.strip, texts), DELIMITERS):
            yield index, delimiter, *split([text, *lines[index + 1 : index + MOST_HEADER_LINES]], delimiter)


def _delimiter_below(lines: list[str], own: str, width: int) -> str:
    """Return the rows' delimiter. ``numpy.savetxt`` writes the header as it was typed, with any delimiter."""
    row = next((line for line in lines if line.strip() and not line.lstrip().startswith("#")), "")
    return next((mark for mark in (own, *DELIMITERS) if len(split([row], mark)[0]) == width), own)


def _place(header: list[str], column: Column, line: int) -> int:
    """Return the column that is spelled exactly so, or else the one that differs only in case and spaces."""
    if isinstance(column, int):
        if column >= len(header):
            raise ValueError(f"there is no column {column}: line {line} has {len(header)}, numbered from 0")
        return column
    places = [index for index, cell in enumerate(header) if cell == column.strip()]
    places = places or [index for index, cell in enumerate(header) if key(cell) == key(column)]
    if len(places) > 1:
        raise ValueError(f"line {line} has {len(places)} columns that could be {column!r}; rename all but one")
    return places[0]


def _by_position(lines: list[str], columns: list[int], numeric: list[int]) -> Layout | None:
    """Start at the first line with numbers in the wanted places. Only if there is none may they carry units."""
    for units, (index, line) in itertools.product((False, True), enumerate(lines[:SEARCH_LINES])):
        # A comma may be a decimal mark, so it comes after the marks that cannot be.
        for delimiter in () if line.lstrip().startswith(("# ", "%")) else (";", "\t", "|", ",", " "):
            cells, _ = split(lines[index : index + MOST_HEADER_LINES], delimiter)
            wanted = [cells[place] for place in numeric] if len(cells) > max(columns) else [""]
            wanted = [split_unit(cell)[0] for cell in wanted] if units else wanted
            if any(map(is_number, wanted)) and all(is_number(cell) or is_missing(cell) for cell in wanted):
                above = split(lines[index - 1 : index], delimiter)[0]
                header = above if len(above) >= len(cells) and delimiter != " " else []
                places: dict[Column, int] = {place: place for place in columns}
                return Layout(index, delimiter, len(header or cells), header, places)
    return None
