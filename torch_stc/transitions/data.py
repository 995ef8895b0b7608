"""The logged steps of a plant."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.names import NAME_FIELDS, Names, as_names, column_names
from .._core.tensors import CPU, Array, Device, as_tensor
from ..exceptions import DataWarning, warn
from . import series
from .logs import Column, Request, read_log


class _Extras(NamedTuple):
    disturbances: Tensor
    starts: Tensor
    names: dict[str, Any]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Transitions:
    """N steps of a plant. ``len`` counts them, and ``+`` joins two sets.

    Args:
        states: ``(N, n)``.
        inputs: The input applied at each state, ``(N, p)``.
        next_states: The state one plant step later, ``(N, n)``. DataFrames with the same columns are paired by name.
        disturbances: The measured disturbances during each step, ``(N, d)``.
        state_names: One per state. By default the columns of a DataFrame.
        input_names: One per input, likewise.
        disturbance_names: One per disturbance, likewise.
    """

    states: Tensor
    inputs: Tensor
    next_states: Tensor

    # The rest has a slot of its own, so that the fields and ``vars`` are the three tables alone.
    __slots__ = ("__dict__", "__weakref__", "_extras")

    def __init__(
        self,
        states: Array,
        inputs: Array,
        next_states: Array,
        *,
        disturbances: Array | None = None,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        disturbance_names: Iterable[str] | None = None,
    ) -> None:
        device = states.device if isinstance(states, Tensor) else CPU
        given = {"states": states, "inputs": inputs, "next_states": _in_order_of(states, next_states)}
        given |= {} if disturbances is None else {"disturbances": disturbances}
        tables = {name: _table(value, name, device) for name, value in given.items()}
        first = tables["states"]
        if tables["next_states"].shape != first.shape:
            raise ValueError(
                f"next_states has shape {tuple(tables['next_states'].shape)}, but states has {tuple(first.shape)}"
            )
        tables.setdefault("disturbances", first[:, :0])
        for name, table in tables.items():
            if len(table) != len(first):
                raise ValueError(f"{name} has {len(table)} rows, but states has {len(first)}")
        names = {
            "state_names": _names(state_names, states, first.shape[1], "state"),
            "input_names": _names(input_names, inputs, tables["inputs"].shape[1], "input"),
            "disturbance_names": _names(
                disturbance_names, disturbances, tables["disturbances"].shape[1], "disturbance"
            ),
        }
        self._fill(**tables, **names)  # type: ignore[arg-type]

    @property
    def disturbances(self) -> Tensor:
        """The measured disturbances during each step, ``(N, d)``."""
        return self._extras.disturbances  # type: ignore[attr-defined]

    @property
    def state_names(self) -> Names | None:
        """The names of the states, if they are known."""
        return self.names["state_names"]

    @property
    def input_names(self) -> Names | None:
        """The names of the inputs, if they are known."""
        return self.names["input_names"]

    @property
    def disturbance_names(self) -> Names | None:
        """The names of the disturbances, if they are known."""
        return self.names["disturbance_names"]

    @classmethod
    def from_series(cls, readings: Array, inputs: Array, *, disturbances: Array | None = None) -> Transitions:
        """Make one run of T steps. ``+`` joins runs, and never takes one for the sequel of another.

        A missing reading stays NaN in ``states`` and ``next_states``. The steps before the first reading and after
        the last are left out. A DataFrame or a Series gives its names. An index of times puts the rows in order,
        and a hole in it begins a new run.

        Args:
            readings: A row for each step, ``(T, n)``, or ``(T,)`` for one. NaN is missing, and most may be.
            inputs: The input that follows each reading, ``(T, p)``. The last row is not used, and may be left out.
            disturbances: Likewise, ``(T, d)``.
        """
        return cls.unpack(series.from_arrays(readings, inputs, disturbances))

    @classmethod
    def read_csv(
        cls,
        path: str | PathLike[str],
        *,
        states: Sequence[Column],
        inputs: Sequence[Column],
        disturbances: Sequence[Column] = (),
        time: Column | Sequence[Column] | None = None,
        dt: float | None = None,
        signal: Column | None = None,
        value: Column | None = None,
        episode: Column | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Transitions:
        """Read a log with one row per plant step: a state, and the input applied at it. With ``dt``, any history.

        No transition is formed across a gap in time or a change of episode, nor without ``dt`` across a missing
        value. A ``DataWarning`` counts those dropped. The result remembers the columns' names.

        Args:
            path: A text table of at most 100 MB. It needs a header row only if a column is given by name.
            states: The state columns, by name or by position from 0. Letter case and stray spaces do not matter.
            inputs: The input columns.
            disturbances: The columns of the measured disturbances.
            time: A column of numbers or timestamps, or those of the date and the time of day. Without it,
                gaps cannot be seen.
            dt: Puts irregular rows on steps of this length, in seconds for dates of any form. An input keeps its
                last value, and a step without a reading has NaN, as in ``from_series``.
            signal: For the long form, in which each row has one value: the column that says of which signal.
                ``states``, ``inputs`` and ``disturbances`` then name signals. It needs ``time`` and ``dt``.
                ``"climate.den:current_temperature"`` names another column of one signal's rows, or one of their tags.
            value: The column of those values.
            episode: A column whose value changes where the plant was reset. With a numeric ``time``, the rows
                of episodes that ran side by side may be mixed.
            encoding: Needed only if the names are in a code page that cannot be recognised.
            decimal: ``"."`` or ``","``. Needed only if the file leaves it ambiguous.
        """
        request = Request.checked(states, inputs, disturbances, time, dt, signal, value, episode, encoding, decimal)
        return cls.unpack(read_log(path, request))

    def to(self, device: Device) -> Transitions:
        """Return a copy on ``device``."""
        return self.changed(states=self.states.to(device))

    def take(self, rows: Tensor | slice) -> Transitions:
        """Return the given rows."""
        return self.changed(**{name: table[rows] for name, table in self.rows().items()})

    def __len__(self) -> int:
        return len(self.states)

    def __add__(self, other: Transitions) -> Transitions:
        if self.sizes != check_transitions(other).sizes:
            raise ValueError(f"cannot join {self!r} and {other!r}: they describe different plants")
        for field, names in self.names.items():
            check_places(names or (), other.names[field] or (), "the joined logs")
        names = {field: names or other.names[field] for field, names in self.names.items()}
        later = other.to(self.states.device).pack()
        return self.changed(**{name: torch.cat([table, later[name]]) for name, table in self.rows().items()}, **names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Transitions.unpack, (self.pack(),)

    def __repr__(self) -> str:
        n, p, d = self.sizes
        missing = int(self.next_states.isnan().any(1).sum())
        more = f", {d} disturbances" * bool(d) + f", {missing} missing readings" * bool(missing)
        return f"Transitions({len(self)} rows, {n} states, {p} inputs{more})"

    # What follows is for the library's other parts.

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.states.shape[1], self.inputs.shape[1], self.disturbances.shape[1]

    @property
    def tables(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.states, self.inputs, self.next_states

    @property
    def names(self) -> dict[str, Any]:
        return dict(self._extras.names)  # type: ignore[attr-defined]

    @property
    def starts(self) -> Tensor:
        """Which rows ``(N,)`` are known to begin a run."""
        return self._extras.starts  # type: ignore[attr-defined]

    @property
    def model_inputs(self) -> Tensor:
        """The inputs and then the disturbances, ``(N, p + d)``."""
        return torch.cat([self.inputs, self.disturbances], 1)

    def continues(self) -> Tensor:
        """Return whether each row starts where the one before it ended, ``(N,)``, on the CPU."""
        before = self.next_states.roll(1, 0)
        same = ((self.states == before) | (self.states.isnan() & before.isnan())).all(1)
        joined = (same & ~self.starts).cpu()
        joined[:1] = False
        return joined

    def whole(self) -> Tensor:
        """Return which rows ``(N,)`` have all readings at both ends, on the CPU."""
        return (self.states + self.next_states).isfinite().all(1).cpu()

    def complete(self) -> Transitions:
        """Return those rows. One that follows a row that is left out begins a run."""
        whole = self.whole().to(self.states.device)
        return self if whole.all() else self.changed(starts=self.starts | ~whole.roll(1)).take(whole)

    def changed(self, **changes: Any) -> Transitions:
        """Return a copy with other values for some entries of ``pack``, unchecked."""
        return Transitions.unpack(self.pack() | changes)

    def pack(self) -> dict[str, Any]:
        return self.rows() | self.names

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> Transitions:
        transitions = object.__new__(cls)
        transitions._fill(**packed)  # noqa: SLF001
        return transitions

    def rows(self) -> dict[str, Tensor]:
        return vars(self) | {"disturbances": self.disturbances, "starts": self.starts}

    def _fill(
        self,
        states: Tensor,
        inputs: Tensor,
        next_states: Tensor,
        disturbances: Tensor | None = None,
        starts: Tensor | None = None,
        **names: Names | None,
    ) -> None:
        def own(table: Tensor) -> Tensor:
            return table.detach().to(states.device).clone(memory_format=torch.contiguous_format)

        vars(self).update(states=own(states), inputs=own(inputs), next_states=own(next_states))
        extras = _Extras(
            own(states[:, :0] if disturbances is None else disturbances),
            torch.zeros_like(states[:, 0], dtype=torch.bool) if starts is None else own(starts),
            {field: names.get(field) for field in NAME_FIELDS},
        )
        object.__setattr__(self, "_extras", extras)


def _table(value: Array, name: str, device: torch.device) -> Tensor:
    table = as_tensor(value, name, device=device)
    if table.ndim != 2 or not (table.shape[1] or name == "disturbances"):
        raise ValueError(
            f"{name} must have one row per transition, found shape {tuple(table.shape)}; "
            "reshape a single column to (N, 1)"
        )
    return table


def _names(given: Iterable[str] | None, table: Any, count: int, kind: str) -> Names | None:
    return as_names(column_names(getattr(table, "columns", ())) if given is None else given, count, kind)


def _in_order_of(states: Any, next_states: Any) -> Any:
    """Return a data frame's columns in the order of another's, if both have the same ones."""
    first, second = (list(getattr(table, "columns", ())) for table in (states, next_states))
    if first == second or not set(first) & set(second):
        return next_states
    if sorted(first, key=str) == sorted(second, key=str):
        return next_states[first]
    check_places(first, second, "states and next_states")
    return next_states


def check_places(first: Sequence[Any], second: Sequence[Any], owners: str) -> None:
    """Warn of a name that two lists have in different places."""
    for place, name in enumerate(first):
        if isinstance(name, str) and name in second and second.index(name) != place:
            warn(DataWarning(f"{owners} have {name!r} in different places, and are paired by position"))


def check_transitions(transitions: Transitions) -> Transitions:
    """Return ``transitions``, or say how to make some."""
    if not isinstance(transitions, Transitions):
        raise TypeError(
            f"expected Transitions, found {type(transitions).__name__}; use "
            "Transitions(states, inputs, next_states), Transitions.from_series or Transitions.read_csv"
        )
    return transitions
