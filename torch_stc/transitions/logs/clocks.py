"""The time column of a history, in steps: its unit, its order of day and month, and where its clock was set."""

from __future__ import annotations

import math
from datetime import timedelta
from typing import NamedTuple

import numpy as np
from pandas import Index, Series

from . import numbers, times

HOUR, DAY = 3600.0, 86_400.0
# Numbers in this range are Unix times in seconds, from 1998 to 2096. Databases also count them in these finer units.
UNIX_TIMES, UNIX_UNITS = (0.9e9, 4e9), (1.0, 1e3, 1e6, 1e9)
# A spreadsheet counts the same years in days.
SERIAL_DATES, SERIAL_EPOCH = (35_800, 71_900), 36_526
# With ``dt`` in seconds, a log of fewer steps must have it in the unit of its times, or may have.
NO_STEPS, FEW_STEPS = 4, 30
# From this step on, in seconds, a spreadsheet's rounded dates are taken to the whole second.
COARSE_STEP = 5.0
# Daylight saving time begins and ends on a Sunday of these months, at the latest in this hour.
SWITCHING_MONTHS, LAST_SWITCHING_HOUR, SUNDAY = (3, 4, 9, 10, 11), 3, 6
# A signal is in the order of time if at most this share of its rows step back.
MOST_STEPS_BACK = 0.1


class Clock(NamedTuple):
    steps: np.ndarray  # (N,): the time of each row, NaN where it is missing
    day: float  # the steps in one, or inf if that is not known
    changes: list[tuple[float, float]]  # the hours that a clock without a zone skipped or repeated, in steps


def read(cells: Series, signals: list[np.ndarray], dt: float, mark: str) -> Clock:
    """Return the clock of some rows. Each of the ``signals`` lists its own among them, the first reading's first."""
    if times.are_numbers(cells):
        moments = numbers.column(cells, mark)
        step, day = _step_and_day(moments, moments[signals[0]], dt)
        if day != 1:
            return Clock((moments - _first(moments)) / step, day / step, [])
        seconds = ((moments - SERIAL_EPOCH) * DAY).round(0 if dt >= COARSE_STEP else 3)
        return _clock(seconds, dt, _switching_hours(seconds, signals))
    lines = cells.index
    seconds, zoned = _unambiguous(times.timestamps(cells), lines)
    known = np.isfinite(seconds)
    if zoned[known].any() and not zoned[known].all():
        first, second = (np.flatnonzero(known & (zoned == each))[0] for each in (True, False))
        raise ValueError(
            f"the time on line {lines[first]} has a zone and that on line {lines[second]} has none, so they cannot "
            "be put in order; export all times in UTC"
        )
    return _clock(seconds, dt, [] if zoned.any() else _switching_hours(seconds, signals))


def _clock(seconds: np.ndarray, dt: float, switching_hours: list[float]) -> Clock:
    start = _first(seconds)
    changes = [((hour - start) / dt, (hour + HOUR - start) / dt) for hour in switching_hours]
    return Clock((seconds - start) / dt, DAY / dt, changes)


def runs_backwards(moments: np.ndarray) -> bool:
    """Return whether the newest rows come first."""
    return bool((np.diff(moments) < 0).sum() > (np.diff(moments) > 0).sum())


def _first(moments: np.ndarray) -> float:
    if not np.isfinite(moments).any():
        raise ValueError("no row has a time")
    return float(moments[np.isfinite(moments)].min())


def _step_and_day(moments: np.ndarray, of_a_reading: np.ndarray, dt: float) -> tuple[float, float]:
    """Return the lengths of a step and a day, in the column's unit. For dates, ``dt`` is in seconds if it can be."""
    span, middle = np.nanmax(moments - _first(moments)), np.nanmedian(moments)
    intervals = np.diff(np.unique(of_a_reading[np.isfinite(of_a_reading)]))
    usual = np.median(intervals) if len(intervals) else dt
    for unit in UNIX_UNITS:
        if UNIX_TIMES[0] <= middle / unit <= UNIX_TIMES[1]:
            steps = span / (dt * unit)
            is_in_its_unit = steps < NO_STEPS or (steps < FEW_STEPS and dt >= usual) or abs(dt - usual) < 0.01 * dt
            return dt if is_in_its_unit else dt * unit, DAY * unit
    is_serial = SERIAL_DATES[0] <= middle <= SERIAL_DATES[1] and (moments % 1 > 0).any()
    # Seconds since a start may lie in the same range. A step is then far nearer to the rows' own interval.
    if is_serial and (span < 2 * dt or dt / usual > DAY**0.5):
        return dt / DAY, 1.0
    return dt, math.inf


def _unambiguous(readings: list[times.Stamps], lines: Index) -> times.Stamps:
    """Return the times under the right order of day and month. The wrong one puts a month between two days."""
    if len(readings) == 1:
        return readings[0]
    first, second = (each.seconds - _first(each.seconds) for each in readings)
    differing = np.flatnonzero(np.abs(first - second) > 0)
    unbroken = [each for each in readings if np.nanmax(np.diff(np.sort(each.seconds)), initial=0) < DAY]
    if len(differing) and len(unbroken) != 1:
        raise ValueError(
            f"the time on line {lines[differing[0]]} depends on whether its day or its month comes first; write "
            "dates as 2024-01-31"
        )
    return (unbroken or readings)[0]


def _switching_hours(seconds: np.ndarray, signals: list[np.ndarray]) -> list[float]:
    """Return the start of each hour that is missing or comes twice, at a time when clocks are set."""
    ordered = np.sort(seconds[np.isfinite(seconds)])
    next_hour = (ordered[:-1] // HOUR + 1) * HOUR
    hours = next_hour[(ordered[1:] >= next_hour + HOUR) & (np.diff(ordered) <= 3 * HOUR)].tolist()
    for rows in signals:
        own = seconds[rows][:: -1 if runs_backwards(seconds[rows]) else 1]
        back = np.flatnonzero(np.diff(own) <= 0)
        if len(back) <= max(MOST_STEPS_BACK * len(own), 1):
            hours += (own[back + 1][own[back] - own[back + 1] <= HOUR] // HOUR * HOUR).tolist()

    def clocks_are_set(start: float) -> bool:
        moment = times.EPOCH + timedelta(seconds=start)
        return moment.weekday() == SUNDAY and moment.month in SWITCHING_MONTHS and moment.hour <= LAST_SWITCHING_HOUR

    return sorted(filter(clocks_are_set, set(hours)))
