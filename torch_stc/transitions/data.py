"""One-step measurements of a plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import Array, Device, as_tensor
from ..exceptions import DataWarning, warn
from .layout import Column
from .steps import read_log


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Transitions:
    """N measured steps of a plant. ``len`` counts them, and ``+`` joins two sets.

    Args:
        states: ``(N, n)``.
        inputs: The input applied at each state, ``(N, p)``.
        next_states: The state one plant step later, ``(N, n)``. DataFrames with the same columns are paired by name.
    """

    states: Tensor
    inputs: Tensor
    next_states: Tensor

    def __init__(self, states: Array, inputs: Array, next_states: Array) -> None:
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
        ``DataWarning`` counts those dropped.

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
        return cls(*read_log(path, states, inputs, time, episode, encoding, decimal))

    def to(self, device: Device) -> Transitions:
        """Return a copy on ``device``."""
        return Transitions(self.states.to(device), self.inputs, self.next_states)

    def take(self, rows: Tensor | slice) -> Transitions:
        """Return the given rows."""
        return Transitions(self.states[rows], self.inputs[rows], self.next_states[rows])

    def __len__(self) -> int:
        return len(self.states)

    def __add__(self, other: Transitions) -> Transitions:
        if self.sizes != check_transitions(other).sizes:
            raise ValueError(f"cannot join {self!r} and {other!r}: they describe different plants")
        other = other.to(self.states.device)
        return Transitions(*(torch.cat([table, getattr(other, name)]) for name, table in vars(self).items()))

    def __repr__(self) -> str:
        return "Transitions({} rows, {} states, {} inputs)".format(len(self), *self.sizes)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.states.shape[1], self.inputs.shape[1]


def _in_order_of(states: Any, next_states: Any) -> Any:
    """Return a data frame's columns in the order of another's, if both have the same ones."""
    first, second = (list(getattr(table, "columns", ())) for table in (states, next_states))
    if first == second or not set(first) & set(second):
        return next_states
    if sorted(first, key=str) == sorted(second, key=str):
        return next_states[first]
    for place, name in enumerate(first):
        if isinstance(name, str) and name in second and second.index(name) != place:
            warn(DataWarning(f"states and next_states have {name!r} in different places, and are paired by position"))
    return next_states


def check_transitions(transitions: Transitions) -> Transitions:
    """Return ``transitions``, or say how to make some."""
    if not isinstance(transitions, Transitions):
        raise TypeError(
            f"expected Transitions, found {type(transitions).__name__}; use "
            "Transitions(states, inputs, next_states) or Transitions.read_csv"
        )
    return transitions
