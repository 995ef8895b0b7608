"""One-step measurements of a plant."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from .._core.names import Names, as_names, column_names
from .._core.tensors import Array, Device, as_tensor
from ..exceptions import DataWarning, warn
from .logs import Column, read_log


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Transitions:
    """N measured steps of a plant. ``len`` counts them, and ``+`` joins two sets.

    Args:
        states: ``(N, n)``.
        inputs: The input applied at each state, ``(N, p)``.
        next_states: The state one plant step later, ``(N, n)``. DataFrames with the same columns are paired by name.
        state_names: One per state. By default the columns of a DataFrame.
        input_names: One per input, likewise.
    """

    states: Tensor
    inputs: Tensor
    next_states: Tensor

    # The names have a slot of their own, so that the fields and ``vars`` are the three tables alone.
    __slots__ = ("__dict__", "__weakref__", "_names")

    def __init__(
        self,
        states: Array,
        inputs: Array,
        next_states: Array,
        *,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
    ) -> None:
        next_states = _in_order_of(states, next_states)
        device = states.device if isinstance(states, Tensor) else None
        for name, value in {"states": states, "inputs": inputs, "next_states": next_states}.items():
            table = as_tensor(value, name, device=device or "cpu")
            if table.ndim != 2 or not table.shape[1]:
                raise ValueError(
                    f"{name} must have one row per transition, found shape {tuple(table.shape)}; "
                    "reshape a single column to (N, 1)"
                )
            vars(self)[name] = table.detach().clone(memory_format=torch.contiguous_format)
        if self.next_states.shape != self.states.shape:
            raise ValueError(
                f"next_states has shape {tuple(self.next_states.shape)}, but states has {tuple(self.states.shape)}"
            )
        if len(self.inputs) != len(self.states):
            raise ValueError(f"inputs has {len(self.inputs)} rows, but states has {len(self.states)}")
        n, p = self.sizes
        names = _names(state_names, states, n, "state"), _names(input_names, inputs, p, "input")
        object.__setattr__(self, "_names", names)

    @property
    def state_names(self) -> Names | None:
        """The names of the states, if they are known."""
        return self._names[0]  # type: ignore[attr-defined]

    @property
    def input_names(self) -> Names | None:
        """The names of the inputs, if they are known."""
        return self._names[1]  # type: ignore[attr-defined]

    @classmethod
    def read_csv(
        cls,
        path: str | PathLike[str],
        *,
        states: Sequence[Column],
        inputs: Sequence[Column],
        time: Column | None = None,
        episode: Column | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Transitions:
        """Read a log with one row per plant step: a state, and the input applied at it.

        No transition is formed across a gap in time, a change of episode or a missing value. A
        ``DataWarning`` counts those dropped. The result remembers the columns' names.

        Args:
            path: A text table of at most 100 MB. It needs a header row only if a column is given by name.
            states: The state columns, by name or by position from 0. Letter case and stray spaces do not matter.
            inputs: The input columns.
            time: A column of numbers or timestamps. Without it, gaps cannot be seen.
            episode: A column whose value changes where the plant was reset. With a numeric ``time``, the rows
                of episodes that ran side by side may be mixed.
            encoding: Needed only if the names are in a code page that cannot be recognised.
            decimal: ``"."`` or ``","``. Needed only if the file leaves it ambiguous.
        """
        return cls(**read_log(path, states, inputs, time, episode, encoding, decimal))

    def to(self, device: Device) -> Transitions:
        """Return a copy on ``device``."""
        return Transitions(self.states.to(device), self.inputs, self.next_states, **self.names)

    def take(self, rows: Tensor | slice) -> Transitions:
        """Return the given rows."""
        return Transitions(self.states[rows], self.inputs[rows], self.next_states[rows], **self.names)

    def __len__(self) -> int:
        return len(self.states)

    def __add__(self, other: Transitions) -> Transitions:
        if self.sizes != check_transitions(other).sizes:
            raise ValueError(f"cannot join {self!r} and {other!r}: they describe different plants")
        other = other.to(self.states.device)
        for field, names in self.names.items():
            check_places(names or (), other.names[field] or (), "the joined logs")
        names = {field: names or other.names[field] for field, names in self.names.items()}
        return Transitions(*map(torch.cat, zip(self.tables, other.tables, strict=True)), **names)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Transitions, **self.names), self.tables

    def __repr__(self) -> str:
        return "Transitions({} rows, {} states, {} inputs)".format(len(self), *self.sizes)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.states.shape[1], self.inputs.shape[1]

    @property
    def tables(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.states, self.inputs, self.next_states

    @property
    def names(self) -> dict[str, Any]:
        return {"state_names": self.state_names, "input_names": self.input_names}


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
            "Transitions(states, inputs, next_states) or Transitions.read_csv"
        )
    return transitions
