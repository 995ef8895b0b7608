"""The arguments of ``Transitions.read_csv``, checked before the file is opened."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

from ..._core.tensors import as_count, as_number
from .layout import Column, key

DATE_AND_TIME = "date", "time"


class Request(NamedTuple):
    """What to read of a log. ``Transitions.read_csv`` describes the fields."""

    states: list[Column]
    inputs: list[Column]
    disturbances: list[Column]
    time: Column | None
    date: Column | None  # if the time of day has a column of its own
    dt: float | None
    signal: Column | None
    value: Column | None
    episode: Column | None
    encoding: str | None
    decimal: str | None

    @classmethod
    def checked(cls, states: Any, inputs: Any, disturbances: Any, time: Any, dt: Any, *rest: Any) -> Request:
        if dt is not None:
            dt = as_number(dt.total_seconds() if isinstance(dt, timedelta) else dt, "dt", positive=True)
        groups = _columns(states, "states"), _columns(inputs, "inputs"), _columns(disturbances, "disturbances", least=0)
        if isinstance(time, list | tuple) and len(time) != 2:
            raise ValueError(f"time must be one column, or those of the date and the time of day; found {time!r}")
        date, time = time if isinstance(time, list | tuple) else (None, time)
        request = cls(*groups, time, date, dt, *rest)
        for names in (request.signals, _columns(request.columns, "time, episode, signal and value")):
            if len(set(names)) < len(names):
                raise ValueError(f"each column may be named once, found {names}")
        if request.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', found {request.decimal!r}")
        if (request.signal is None) != (request.value is None) or (request.signal is not None and dt is None):
            raise ValueError("the long form needs all of signal, value, time and dt, the length of a plant step")
        if dt is not None and time is None:
            raise ValueError("dt puts rows on steps by their time; name its column, as in time='last_changed'")
        return request

    @property
    def signals(self) -> list[Column]:
        """The readings, the inputs and the disturbances."""
        return self.states + self.inputs + self.disturbances

    @property
    def numeric(self) -> list[Column]:
        """The columns that hold their values."""
        return self.signals if self.value is None else [self.value]

    @property
    def columns(self) -> list[Column]:
        """All columns that are needed."""
        others = self.time, self.date, self.episode, self.signal
        return self.numeric + [column for column in others if column is not None]

    @property
    def further_columns(self) -> list[str]:
        """Those that are read if the table has them: the other half of the time, and any that follow a colon."""
        named = [str(name).rpartition(":")[2] for name in self.signals if self.signal is not None and ":" in str(name)]
        return named + list(DATE_AND_TIME) * (self.time is not None and self.date is None)

    def signal_among(self, labels: Iterable[str], wanted: Column) -> list[str]:
        """Return the labels that are spelled as a signal's name, or else those that differ only in case and spaces."""
        listed = list(labels)
        return [str(wanted)] if str(wanted) in listed else [label for label in listed if key(label) == key(str(wanted))]


def _columns(columns: Sequence[Column] | None, argument: str, *, least: int = 1) -> list[Column]:
    listed: list[Any] = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    listed = [] if columns is None else listed
    if len(listed) < least or any(isinstance(column, str) and not column.strip() for column in listed):
        raise ValueError(f"{argument} must be given as column names or positions, found {columns!r}")
    what = f"a column of {argument} that is not a name"
    return [column if isinstance(column, str) else as_count(column, what, least=0) for column in listed]
