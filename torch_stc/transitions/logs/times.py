"""Read a time column, and find which neighbouring rows are one plant step apart."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone

import numpy as np
from dateutil import parser

from .numbers import is_missing

# Neighbours are one step apart if their interval is within this share of the sampling period.
JITTER = 0.35
_DURATION = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)")
_EPOCH = datetime(2000, 1, 1)


def timestamps(cells: list[str], lines: list[int]) -> list[np.ndarray]:
    """Return the seconds of each cell, under each order of day and month that can read them all."""
    readings, failures = [], []
    for day_first in (False, True):
        seconds = []
        for line, cell in zip(lines, cells, strict=True):
            try:
                seconds.append(np.nan if is_missing(cell) else _seconds(cell, day_first))
            except (ValueError, OverflowError):
                failures.append((line, cell))
                break
        else:
            readings.append(np.array(seconds))
    if not readings:
        raise ValueError("line {} has the time {!r}, which is neither a number nor a timestamp".format(*max(failures)))
    return readings


def _seconds(cell: str, day_first: bool) -> float:
    if duration := _DURATION.fullmatch(cell):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in duration.groups())
        return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds).total_seconds()
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        date = re.match(r"(\d{1,2})[./-](\d{1,2})[./-]\d", cell)
        # dateutil would swap day and month for this cell alone.
        if date and int(date[2 if day_first else 1]) > 12:
            raise
        if not re.search(r"\d[-./: ]+\w+[-./:, ]+\d|\d:\d", cell):
            raise
        moment = parser.parse(cell, default=_EPOCH, dayfirst=day_first and bool(date), tzinfos=_zone)
    return (moment - (_EPOCH if moment.tzinfo is None else _EPOCH.replace(tzinfo=timezone.utc))).total_seconds()


def _zone(name: str | None, offset: int | None) -> int | None:
    """Ignore a zone's name, which would otherwise be looked up on the reader's own machine."""
    return offset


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

    refuse(intervals < 0, 0.5, "runs backwards", "sort the rows by time")
    refuse(intervals == 0, 0.25, "repeats", "log it with more digits, or leave time out")
    forward = np.sort(intervals[known & (intervals > 0)])
    period = forward[(len(forward) - 1) // 2] if len(forward) else np.nan
    regular = np.abs(intervals - period) <= JITTER * period
    refuse(~regular, 0.5, "has no fixed period", "the plant must be sampled at a fixed rate")
    return regular
