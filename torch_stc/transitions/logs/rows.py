"""From a log's lines to rows of cells, by RFC 4180."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable, Iterator
from typing import Any

DELIMITERS = (",", ";", "\t", "|", " ")


def split(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the row that starts at the first line, and how many lines it spans. No cells if malformed."""
    reader = _reader(lines, delimiter)
    try:
        return [cell.strip() for cell in next(reader, [])], reader.line_num
    except csv.Error:
        return [], 1


def read(lines: list[str], first: int, delimiter: str, tidy: Callable[[str], str]) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number, from 1, and its cells. ``tidy`` sees only lines that start a row."""
    start = first

    def feed() -> Iterator[str]:
        for index in range(first, len(lines)):
            yield tidy(lines[index]) if index == start else lines[index]

    reader = _reader(feed(), delimiter)
    try:
        for cells in reader:
            end = first + reader.line_num
            if end - start > 1 and "".join(lines[start:end]).count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            yield start + 1, [cell.strip() for cell in cells]
            start = end
    except csv.Error as error:
        raise ValueError(f"line {start + 1} is malformed: {error}") from error


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
