"""Read a time column, and find which neighbouring rows are one plant step apart."""

from __future__ import annotations

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas import Index, Series

from .numbers import is_missing, is_number

# Neighbours are one step apart if their interval is within this share of the sampling period.
JITTER = 0.35
EPOCH = datetime(2000, 1, 1)
_DURATION = re.compile(r"^(?:(\d+) days?,? )?(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)$")
# All up to the hour, the minutes, the seconds, and the rest. After a year, points may stand for the colons.
_CLOCK = re.compile(
    r"^([^:]*[\sT_]\d\d?(?=:)|[^:]*\d{4},? \d\d?(?=\.))[:.]([0-5]\d)(?:[:.]([0-6]\d(?:[.,]\d+)?))?(?![\d:])(.*)"
)
_DAY_AND_MONTH = re.compile(r"^(?:[^\W\d]+\.?,? )?(\d{1,2})[./-] ?(\d{1,2})[./-] ?\d")
# pandas would also take "now" and "May".
_A_MOMENT = re.compile(r"\d[-./: ]+\w+[-./:, ]+\d|\d:\d|\dT\d")
_ZONE = re.compile(r"\d(?:T\d+|:\d\d)[\d.]*(?: ?[AaPp][Mm])? ?(?:Z|[+-]\d)")
# From what loggers write to what pandas reads as it is meant.
RESPELLINGS = {
    r"(?<=\d)_(?=\d)": " ",
    # pandas takes GMT+1 as POSIX does, an hour behind.
    r"(GMT|UTC)(?=[+-]\d)| \(.*\)$|\[.*\]$|(?<=[+-]\d{4}) [A-Z]{3,5}$": "",
    # A zone's name tells only whether it is summer time.
    r"(?<=[\dMm]) ?(\w+DT|[CEWM]EST|BST|MESZ)(?= \d{4}$|$)": " +01:00",
    r"(?<=[\dMm]) ?([A-Z]{2,4}T|UTC|MEZ|MSK)(?= \d{4}$|$)": " +00:00",
    # Without a year or a date, it would take the first year or the present day.
    r"^(\w{3} +\d\d?) (?=\d\d?:)(?!.*\d{4}$)": r"\1 2000 ",
    r"^(?=\d\d?:)(?!.*\d{4}$)": "2000-01-01 ",
}


class Stamps(NamedTuple):
    seconds: np.ndarray  # (N,): since the ``EPOCH``, NaN where a cell is missing
    zoned: np.ndarray  # (N,): whether a cell says its zone


def are_numbers(cells: Series) -> bool:
    return sum(map(is_number, cells.head(20))) >= len(cells.head(20)) / 2


def timestamps(cells: Series) -> list[Stamps]:
    """Return the time of each cell, under each order of day and month that can read them all."""
    durations, clocks = (cells.str.extract(pattern) for pattern in (_DURATION, _CLOCK))
    is_a_duration = durations[3].notna().to_numpy()
    # Dates take long to parse, so each hour is parsed once.
    places, hours = (clocks[0] + ":00:00" + clocks[3]).fillna(cells).mask(is_a_duration, "").factorize()
    hours = Series(hours, dtype=object)
    is_given, hours = ~hours.map(is_missing).to_numpy(bool)[places], hours.replace(RESPELLINGS, regex=True)
    within = np.where(is_a_duration, _seconds(durations, [86_400, 3600, 60, 1]), _seconds(clocks[[1, 2]], [60, 1]))
    fields, readings, failures = hours.str.extract(_DAY_AND_MONTH).astype(float), [], []
    for day_first in (False, True) if fields[0].notna().any() else (False,):
        # pandas would swap the day and the month of such a cell alone.
        readable = hours.where(hours.str.contains(_A_MOMENT) & ~(fields[int(day_first)] > 12))
        parsed = (
            pd.to_datetime(part, format="mixed", dayfirst=day_first and has_day, utc=True, errors="coerce")
            for has_day, part in readable.groupby(fields[0].notna())
        )
        starts = [(part - pd.Timestamp(EPOCH, tz="UTC")).dt.total_seconds() for part in parsed]
        seconds = np.where(is_a_duration, 0, pd.concat(starts).sort_index().to_numpy()[places]) + within
        if (unread := cells[is_given & np.isnan(seconds)]).empty:
            readings.append(Stamps(seconds, hours.str.contains(_ZONE).to_numpy(bool)[places]))
        failures += unread.head(1).items()
    if not readings:
        raise ValueError("line {} has the time {!r}, which is neither a number nor a timestamp".format(*max(failures)))
    return readings


def _seconds(parts: pd.DataFrame, units: list[int]) -> np.ndarray:
    return parts.fillna("0").replace(",", ".", regex=True).to_numpy(float) @ units


def one_step_apart(readings: list[np.ndarray], joined: np.ndarray, lines: Index) -> np.ndarray:
    """Return which of the N − 1 neighbours are a sampling period apart. ``joined`` says which might be."""
    first, *others = (_regular(np.diff(seconds), joined, lines) for seconds in readings)
    for other in others:
        for index in np.flatnonzero((first != other) & joined):
            raise ValueError(
                f"the time on line {lines[index + 1]} follows a gap or does not, depending on whether its day or "
                "its month comes first; write dates as 2024-01-31"
            )
    return first


def _regular(intervals: np.ndarray, joined: np.ndarray, lines: Index) -> np.ndarray:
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
