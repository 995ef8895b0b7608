"""Schedules, prices and forecasts, which come on topics of their own: their payload, and their rows for a reading."""

from __future__ import annotations

import contextlib
import logging
import time
import zoneinfo
from collections.abc import Callable
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser

from ...bands import as_bands
from ...control.policies.receding.nodes import horizon
from ...task import Task
from .messages import as_numbers, as_numbers_or_nulls, as_object, is_number

KINDS = SCHEDULE, FORECAST, PRICE = "schedule", "forecast", "price"
# In seconds. A Unix time beyond this is in milliseconds.
LATEST_TIME, DAY = 1e11, 86_400

log = logging.getLogger("torch_stc")


class LocalTime(NamedTuple):
    """The clocks of a zone, which daylight saving time sets."""

    zone: tzinfo | None  # None is this machine's
    dt: float

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        """Return what they show at some steps since 1970, in steps."""
        moments = (datetime.fromtimestamp(step * self.dt, timezone.utc).astimezone(self.zone) for step in steps)
        return np.array([moment.replace(tzinfo=timezone.utc).timestamp() for moment in moments]) / self.dt


class Timetable(NamedTuple):
    """K rows, and when each begins."""

    values: np.ndarray  # (K, size), or (K, size, 2) of bands
    starts: np.ndarray  # (K,): in steps
    by_clock: bool  # whether those count from 1970, or else as the plant counts
    period: float | None
    local_time: LocalTime | None = None  # if the starts are by that

    def rows(self, now: float, count: int, *, interpolated: bool) -> np.ndarray:
        """Return the rows of so many steps from ``now``. Before its start, the first row holds."""
        steps = now + np.arange(1 if len(self.values) == 1 else count)
        steps = steps if self.local_time is None else self.local_time(steps)
        if interpolated:
            return np.column_stack([np.interp(steps, self.starts, each, period=self.period) for each in self.values.T])
        # A row begins at the step that is nearest to its start.
        steps = steps + 0.5
        if self.period is not None:
            steps = self.starts[0] + (steps - self.starts[0]) % self.period
        return self.values[(self.starts.searchsorted(steps) - 1).clip(0)]

    def is_over(self, now: float) -> bool:
        return len(self.values) > 1 and self.period is None and now > self.starts[-1] + 1


class _Published(NamedTuple):
    """A payload, and what it is to the tasks of each size that have asked. None if it does not fit them."""

    payload: bytes
    tables: dict[tuple[int, int, int], Timetable | None]
    is_retained: bool = False  # by the broker


class Timetables:
    """The newest of each kind for each plant that has its own, and for all others.

    Args:
        tasks: Gives a plant's task in a list, if it has one, and for None those of all plants.
        dt: The seconds in a plant step, if they are known.
        most_plants: How many may have their own, beside those that are ``reserved``.
    """

    def __init__(self, tasks: Callable[[str | None], list[Task]], dt: float | None, most_plants: int) -> None:
        self._tasks, self._dt, self._most_plants = tasks, dt, most_plants
        self._tables: dict[str, dict[str | None, _Published]] = {kind: {} for kind in KINDS}
        self.reserved: set[str] = set()
        self._reported_as_over: set[str | None] = set()

    def take(self, kind: str, plant: str | None, payload: bytes, *, retained: bool = False) -> bool:
        """Keep a payload for a plant, or for all, and return whether it is news.

        An empty one withdraws the last, and a bad one changes nothing.
        """
        tables, exempt = self._tables[kind], {None, *self.reserved}
        if payload == (tables[plant].payload if plant in tables else b""):
            return False
        try:
            if not payload:
                tables.pop(plant, None)
            elif plant not in tables and plant not in exempt and len(tables.keys() - exempt) >= self._most_plants:
                raise ValueError(f"{self._most_plants} plants have their own already; raise --max-plants")
            else:
                tables[plant] = self._published(kind, payload, self._tasks(plant))._replace(is_retained=retained)
                self._reported_as_over -= {plant} if kind == FORECAST else set()
        except ValueError as error:
            log.warning("skipped a %s for %s: %s", kind, _whom(plant), error)
            return False
        return True

    def pack(self) -> list[tuple[str, str | None, str]]:
        """Return those that the broker will not hand over again. One that it retains may be withdrawn meanwhile."""
        return [
            (kind, plant, published.payload.decode("latin-1"))
            for kind, tables in self._tables.items()
            for plant, published in tables.items()
            if not published.is_retained
        ]

    def restore(self, packed: list[tuple[str, str | None, str]]) -> None:
        for kind, plant, text in packed:
            self._tables[kind][plant] = _Published(text.encode("latin-1"), {})

    def rows(self, kind: str, plant: str, step: int) -> np.ndarray | None:
        """Return the rows for a plant that reports now, at its own count ``step``, if there are any."""
        owner = plant if plant in self._tables[kind] else None
        if (published := self._tables[kind].get(owner)) is None:
            return None
        (task,) = self._tasks(plant)
        if task.sizes not in published.tables:
            published.tables[task.sizes] = None
            try:
                published.tables[task.sizes] = self._parse(kind, published.payload, task)
            except ValueError as error:
                log.warning("the %s for %s does not fit %.80r: %s", kind, _whom(owner), plant, error)
        if (table := published.tables[task.sizes]) is None:
            return None
        now = time.time() / self._dt if table.by_clock and self._dt else step
        if kind == FORECAST and table.is_over(now) and owner not in self._reported_as_over:
            self._reported_as_over.add(owner)
            log.warning("the forecast for %s has run out, so its last row lasts; publish a new one", _whom(owner))
        count = horizon(task.max_hold) + task.delay
        return table.rows(now, count, interpolated=kind == FORECAST)

    def _published(self, kind: str, payload: bytes, tasks: list[Task]) -> _Published:
        """Return it if it fits one of the tasks. A plant without a controller may get one later."""
        as_object(payload, ())
        for task in tasks[1:]:
            with contextlib.suppress(ValueError):
                return _Published(payload, {task.sizes: self._parse(kind, payload, task)})
        return _Published(payload, {task.sizes: self._parse(kind, payload, task) for task in tasks[:1]})

    def _parse(self, kind: str, payload: bytes, task: Task) -> Timetable:
        fields, (n, p, d) = as_object(payload, ()), task.sizes
        if kind == FORECAST and not d:
            raise ValueError("the controller's task has no disturbance_bounds")
        if kind == SCHEDULE and "values" not in fields and fields.keys() & {"low", "high"}:
            values = _bands(fields, n)
        else:
            values = _values(fields.get("values"), "values", {SCHEDULE: n, PRICE: p, FORECAST: d}[kind])
        if len(values) == 1:
            return Timetable(values, np.zeros(1), False, None)
        if ("time" in fields) == ("step" in fields):
            raise ValueError('several rows need either "time" or "step", to say when they begin')
        by_clock = "time" in fields
        if by_clock and self._dt is None:
            raise ValueError('"time" needs the length of a plant step; start the service with --dt SECONDS')
        unit = self._dt if by_clock and self._dt else 1.0
        given, period, zone = fields["time" if by_clock else "step"], fields.get("repeat"), _zone(fields.get("zone"))
        starts = _starts(given, len(values), unit, by_clock, zone)
        if period is not None and not (is_number(period) and period / unit > np.ptp(starts)):
            raise ValueError('"repeat" must be a period that is longer than from the first row to the last')
        if not by_clock or period is None or period % DAY or not (zone or _is_in_this_machines_zone(given)):
            return Timetable(values, starts, by_clock, period and period / unit)
        local_time = LocalTime(zone, unit)
        return Timetable(values, local_time(starts), by_clock, period / unit, local_time)


def _whom(plant: str | None) -> str:
    return "all plants" if plant is None else f"{plant!r:.80}"


def _values(given: Any, name: str, size: int, null: float | None = None) -> np.ndarray:
    """Return rows ``(K, size)``. A flat list is one row, or for a single signal a row for each number."""
    if not isinstance(given, list) or not given:
        raise ValueError(f'"{name}" must be a list of rows of {size} numbers')
    if not isinstance(given[0], list):
        given = [[entry] for entry in given] if size == 1 else [given]
    rows = (as_numbers(row, name, size) if null is None else as_numbers_or_nulls(row, name, size) for row in given)
    return np.array([[null if entry is None else entry for entry in row] for row in rows])


def _bands(fields: dict[str, Any], n: int) -> np.ndarray:
    """Return rows ``(K, n, 2)``. A side that is null or left out is open, and one of a single row lasts."""
    low, high = (
        _values(fields.get(name, [None] * n), name, n, end) for name, end in (("low", -np.inf), ("high", np.inf))
    )
    if len(low) != len(high) and min(len(low), len(high)) > 1:
        raise ValueError(f'"low" has {len(low)} rows, and "high" {len(high)}')
    return as_bands(np.stack(np.broadcast_arrays(low, high), 2), n).numpy()


def _starts(given: Any, count: int, unit: float, by_clock: bool, zone: tzinfo | None) -> np.ndarray:
    """Return the step at which each row begins. After a single start, the rows are a step apart."""
    listed = given if isinstance(given, list) else [given]
    moments = [_seconds(each, zone) for each in listed] if by_clock else as_numbers(listed, "step", len(listed))
    starts = np.array(moments) / unit + (0 if isinstance(given, list) else np.arange(count))
    if len(starts) != count or (np.diff(starts) <= 0).any():
        raise ValueError(f"its {count} rows need one start, or one each in rising order")
    return starts


def _zone(name: Any) -> tzinfo | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(name)
    except (ValueError, TypeError, KeyError, OSError):
        raise ValueError(f'"zone" must be a name such as "Europe/Berlin", found {name!r:.60}') from None


def _is_in_this_machines_zone(given: Any) -> bool:
    """Return whether the first time has this machine's offset from UTC. Another one cannot tell when clocks are set."""
    first = given[0] if isinstance(given, list) else given
    if not isinstance(first, str) or first.upper().endswith("Z"):
        return False
    moment = parser.isoparse(first)
    if moment.utcoffset() not in (own := moment.astimezone().utcoffset(), timedelta(0)):
        log.warning(
            '%s stays at its offset all year; for daylight saving time, add "zone", as in "Europe/Berlin"', first
        )
    return moment.utcoffset() == own


def _seconds(moment: Any, zone: tzinfo | None) -> float:
    if is_number(moment) and abs(moment) < LATEST_TIME:
        return float(moment)
    try:
        parsed: datetime = parser.isoparse(moment)
        if parsed.tzinfo or zone:
            return parsed.replace(tzinfo=parsed.tzinfo or zone).timestamp()
    except (ValueError, TypeError, OverflowError, AttributeError):
        pass
    raise ValueError(f'"time" must be Unix seconds, or ISO 8601 with a zone; found {moment!r:.60}')
