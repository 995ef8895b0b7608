"""Find the named columns in a text file, whatever its encoding, delimiter and preamble."""

from __future__ import annotations

import codecs
import csv
import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

DELIMITERS = (",", ";", "\t", "|", " ")
HEADER_SEARCH_LINES = 500
SHEET_ERRORS = ("#N/A", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!")
# UTF-32 first, since its mark starts with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Digits are the same in all of these, so the right one is whichever spells the names that were asked for.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949", "cp950"),
    *("cp1255", "cp1256", "cp874", "cp850", "cp437", "cp866", "mac_roman", "latin-1"),
)


class Table(NamedTuple):
    lines: list[int]  # each row's line in the file, from 1
    columns: dict[str, list[str]]
    delimiter: str
    hollow: list[int]  # the lines that hold delimiters and nothing else


def read_table(path: Path, names: Sequence[str], encoding: str | None) -> Table:
    """Return the cells under ``names``, for every row after the header that is not empty or a comment."""
    nearest: list[str] = []
    keys = {_key(name) for name in names}
    for text in _decodings(path.read_bytes(), encoding):
        lines = re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a\0"))
        for index, line in enumerate(lines[:HEADER_SEARCH_LINES]):
            for delimiter, header in _headers(line):
                if keys <= set(map(_key, header)):
                    return _collect(lines, index, header, delimiter, names)
                nearest = max(nearest, header, key=lambda cells: _likeness(cells, keys))
    if not nearest:
        raise ValueError("it is empty")
    missing = next(name for name in names if _key(name) not in map(_key, nearest))
    close = difflib.get_close_matches(missing, nearest, 1)
    raise ValueError(
        f"no header row has the column {missing!r}. The likeliest header is {nearest!r:.300}; "
        + (f"did you mean {close[0]!r}?" if close else "check the names, or pass encoding")
    )


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


def _likeness(cells: list[str], keys: set[str]) -> tuple[int, int]:
    return len(keys & set(map(_key, cells))), sum(any(map(str.isalpha, cell)) for cell in cells)


def _decodings(data: bytes, encoding: str | None) -> Iterator[str]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive, not text; save it as CSV")
    if encoding is None:
        encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 5:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    if encoding is not None:
        try:
            yield data.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"it cannot be read as {encoding} ({error}); pass the right encoding") from error
        return
    for candidate in ("utf-8", *CODE_PAGES):
        try:
            yield data.decode(candidate)
        except UnicodeDecodeError:
            continue
        if candidate == "utf-8":
            return


def _headers(line: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each way to read a line as a header. ``numpy.savetxt`` puts a # before it."""
    bare = line.lstrip().lstrip("#%")
    for text in dict.fromkeys([bare, line] if line.lstrip().startswith(("#", "%")) else [line]):
        for delimiter in DELIMITERS if text.strip() else ():
            try:
                yield delimiter, next(_reader([text], delimiter))
            except csv.Error:
                continue


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _collect(lines: list[str], start: int, header: list[str], delimiter: str, names: Sequence[str]) -> Table:
    if lines[start].lstrip().startswith("#"):
        delimiter = _delimiter_below(lines[start + 1 :], delimiter, len(header))
    table = Table([], {name: [] for name in names}, delimiter, [])
    places = {name: _place(header, name, start + 1) for name in names}
    keys = list(map(_key, header))
    body = ["" if _is_comment(line) else line for line in lines]
    for number, cells in _rows(body, start + 1, delimiter):
        if not any(cells):
            if len(cells) > 1:
                table.hollow.append(number)
            continue
        if number == len(lines) and len(cells) < len(header):
            # The logger stopped in the middle of this line, perhaps in the middle of a number.
            cells = [""] * len(header)
        if _key(cells[0]) == keys[0] and list(map(_key, cells)) == keys:
            # Two logs were joined here. A row of missing values keeps them apart.
            cells = [""] * len(header)
        # Between spaces an empty cell leaves no trace, so a short row cannot be placed.
        if any(cells[len(header) :]) or (delimiter == " " and len(cells) < len(header) and table.lines):
            raise ValueError(
                f"line {number} has {len(cells)} cells, but the header on line {start + 1} has {len(header)}; "
                "quote values that contain the delimiter, and write NaN for missing ones"
            )
        table.lines.append(number)
        for name, place in places.items():
            table.columns[name].append(cells[place] if place < len(cells) else "")
    return table


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not line.lstrip().startswith(SHEET_ERRORS)


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader, number = _reader(lines[first:], delimiter), first + 1
    try:
        for cells in reader:
            spanned = lines[number - 1 : first + reader.line_num]
            if len(spanned) > 1 and "".join(spanned).count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            yield number, [cell.strip() for cell in cells]
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {number} is malformed: {error}") from error


def _delimiter_below(lines: list[str], own: str, width: int) -> str:
    """Return the rows' delimiter. ``numpy.savetxt`` writes the header as it was typed, with any delimiter."""
    row = next((line for line in lines if line.strip() and not _is_comment(line)), "")
    return next((mark for mark in (own, *DELIMITERS) if len(next(_reader([row], mark), [])) == width), own)


def _place(header: list[str], name: str, line: int) -> int:
    """Return the column that is spelled exactly so, or else the one that differs only in case and spaces."""
    places = [index for index, cell in enumerate(header) if cell.strip() == name.strip()]
    places = places or [index for index, cell in enumerate(header) if _key(cell) == _key(name)]
    if len(places) > 1:
        raise ValueError(f"line {line} has {len(places)} columns that could be {name!r}; rename all but one")
    return places[0]
