"""Read a time column, and find which neighbouring rows are one plant step apart."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from dateutil import parser

from .numbers import is_missing, is_number

# Neighbours are one step apart if their interval is within this share of the sampling period.
JITTER = 0.35
EPOCH = datetime(2000, 1, 1)
_ZONED_EPOCH = EPOCH.replace(tzinfo=timezone.utc)
_DURATION = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)")
# All up to the hour, the minutes, the seconds, and the rest. After a year, points may stand for the colons.
_CLOCK = re.compile(
    r"([^:]*[\sT]\d\d?(?=:)|[^:]*\d{4},? \d\d?(?=\.))[:.]([0-5]\d)(?:[:.]([0-6]\d(?:[.,]\d+)?))?(?![\d:])(.*)"
)
_DAY_AND_MONTH = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,2})[./-] ?(\d{1,2})[./-] ?\d")
_SUMMER_TIME = re.compile(r"\w+DT|[CEWM]EST|BST|MESZ")


class Stamps(NamedTuple):
    seconds: np.ndarray  # (N,): since the ``EPOCH``, NaN where a cell is missing
    zoned: np.ndarray  # (N,): whether a cell says its zone


def are_numbers(cells: list[str]) -> bool:
    return sum(map(is_number, cells[:20])) >= len(cells[:20]) / 2


def timestamps(cells: list[str], lines: list[int]) -> list[Stamps]:
    """Return the time of each cell, under each order of day and month that can read them all."""
    readings, failures = [], []
    for day_first in (False, True) if any(map(_DAY_AND_MONTH.match, cells)) else (False,):
        # Dates take long to parse, so each hour is parsed once.
        moments, parse = [], cache(partial(_parsed, day_first=day_first))
        for line, cell in zip(lines, cells, strict=True):
            try:
                moments.append(_moment(cell, parse))
            except (ValueError, OverflowError):
                failures.append((line, cell))
                break
        else:
            seconds, zoned = np.array(moments).reshape(-1, 2).T
            readings.append(Stamps(seconds, zoned > 0))
    if not readings:
        raise ValueError("line {} has the time {!r}, which is neither a number nor a timestamp".format(*max(failures)))
    return readings


def _moment(cell: str, parse: Callable[[str], tuple[float, bool]]) -> tuple[float, bool]:
    """Return a cell's seconds, and whether it has a zone."""
    if duration := _DURATION.fullmatch(cell):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in duration.groups())
        return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds).total_seconds(), False
    if clock := _CLOCK.fullmatch(cell):
        hour, zoned = parse(f"{clock[1]}:00:00{clock[4]}")
        return hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", ".")), zoned
    return (math.nan, False) if is_missing(cell) else parse(cell)


def _parsed(cell: str, day_first: bool) -> tuple[float, bool]:
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        date = _DAY_AND_MONTH.match(cell)
        # dateutil would swap day and month for this cell alone.
        if date and int(date[2 if day_first else 1]) > 12:
            raise
        if not re.search(r"\d[-./: ]+\w+[-./:, ]+\d|\d:\d", cell):
            raise
        # It would also read GMT+1 as POSIX does, an hour behind, and stumble over a zone's long name.
        cell = re.sub(r"(GMT|UTC)(?=[+-]\d)| \(.*\)$|\[.*\]$", "", cell)
        moment = parser.parse(cell, default=EPOCH, dayfirst=day_first and bool(date), tzinfos=_zone)
    zoned = moment.tzinfo is not None
    return (moment - (_ZONED_EPOCH if zoned else EPOCH)).total_seconds(), zoned


def _zone(name: str | None, offset: int | None) -> int | None:
    """Take from a zone's name only whether it is summer time. It would otherwise be looked up on this machine."""
    return 3600 * bool(_SUMMER_TIME.fullmatch(name)) if name and offset is None else offset


def one_step_apart(readings: list[np.ndarray], joined: np.ndarray, lines: list[int]) -> np.ndarray:
    """Return which of the N − 1 neighbours are a sampling period apart. ``joined`` says which might be."""
    first, *others = (_regular(np.diff(seconds), joined, lines) for seconds in readings)
    for other in others:
        for index in np.flatnonzero((first != other) & joined):
            raise ValueError(
                f"the time on line {lines[index + 1]} follows a gap or does not, depending on whether its day or "
                "its month comes first; write dates as 2024-01-31"
            )
    return first


def _regular(intervals: np.ndarray, joined: np.ndarray, lines: list[int]) -> np.ndarray:
    known = joined & np.isfinite(intervals)
    if not known.any():
        return known

    def refuse(wrong: np.ndarray, share: float, problem: str, fix: str) -> None:
        rows = np.flatnonzero(wrong & known)
        if len(rows) > max(1, share * known.sum()) or len(rows) == known.sum():
            raise ValueError(f"the time {problem}, as on line {lines[rows[0] + 1]}; {fix}")

    refuse(intervals < 0, 0.5, "runs backwards", "sort the rows by time, or pass dt")
    refuse(intervals == 0, 0.25, "repeats", "log it with more digits, or leave time out")
    forward = np.sort(intervals[known & (intervals > 0)])
    period = forward[(len(forward) - 1) // 2] if len(forward) else np.nan
    regular = np.abs(intervals - period) <= JITTER * period
    refuse(~regular, 0.5, "has no fixed period", "pass dt, the length of a plant step")
    return regular
