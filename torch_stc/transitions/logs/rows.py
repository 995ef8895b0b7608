"""From a log's bytes to rows of cells, by RFC 4180. Each row keeps the number of its line, for errors."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import chardet
from pandas import DataFrame, Index

# Reading takes about twenty times the file's size in memory.
MOST_BYTES = 100e6
# A log has too few letters to tell other code pages from these.
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
DELIMITERS = (",", ";", "\t", "|", " ")


class Table(NamedTuple):
    """The index of both frames is each row's line in the file, from 1."""

    cells: DataFrame  # of the wanted columns, as text
    tags: DataFrame  # what else tells a row's series from others, if the format says
    delimiter: str
    header: list[str]  # empty if there is none
    hollow: Iterable[int] = ()  # the lines that hold delimiters and nothing else


def lines_of(path: Path, encoding: str | None) -> list[str]:
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"it has {size / 1e6:,.0f} MB, over the limit of {MOST_BYTES / 1e6:g} MB; keep a part of it, or load "
            "it with pandas and pass the columns to Transitions"
        )
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive, not text; save it as CSV")
    encoding = encoding or chardet.detect(data, max_bytes=size + 1, include_encodings=ENCODINGS)["encoding"] or "utf-8"
    return re.split(r"\r*\n|\r", data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a\0"))


def split(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the row that starts at the first line, and how many lines it spans. No cells if malformed."""
    reader = _reader(lines, delimiter)
    try:
        return [cell.strip() for cell in next(reader, [])], reader.line_num
    except csv.Error:
        return [], 1


def frame(lines: list[str], first: int, delimiter: str) -> DataFrame:
    """Return the rows from an index on. A row that is short has missing values, which are not empty cells."""
    reader, rows, start = _reader(lines[first:], delimiter), dict[int, list[Any]](), first
    # One garbled line must not widen all the others past the limit.
    widest = int(MOST_BYTES) // len(lines) + 1
    try:
        for cells in reader:
            end = first + reader.line_num
            if end - start > 1 and "".join(lines[start:end]).count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            rows[start + 1], start = [cell.strip() for cell in cells[:widest]], end
    except csv.Error as error:
        raise ValueError(f"line {start + 1} is malformed: {error}") from error
    width = max([2, *map(len, rows.values())])
    padded = [cells + [None] * (width - len(cells)) for cells in rows.values()]
    return DataFrame(padded, Index(rows, dtype=int), range(width), dtype=object)


def is_filled(rows: DataFrame) -> Any:
    """Return which rows have a cell that is not empty."""
    return (rows.notna() & rows.ne("")).any(axis=1)


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
