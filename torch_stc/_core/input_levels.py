"""Inputs that take only listed values, such as a relay's."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import torch
from torch import Tensor

from .names import Names, described_entry
from .tensors import Array, as_vector

# Per input, its values in rising order, or None if it is continuous.
Levels: TypeAlias = tuple[tuple[float, ...] | None, ...]


def as_levels(value: Iterable[Array | None], bounds: Tensor, names: Names | None) -> Levels | None:
    """Return checked levels for inputs within ``bounds``, ``(p, 2)``, or None if all are continuous."""
    listed = list(value) if isinstance(value, Iterable) else []
    if len(listed) != len(bounds):
        raise ValueError(
            f"input_levels has {len(listed)} entries, but input_bounds describes {len(bounds)} inputs; give one "
            "list per input, such as [[0, 100]], or None for a continuous one"
        )
    levels = tuple(
        None if each is None else _checked(each, described_entry("input_levels", index, names), *bounds[index].tolist())
        for index, each in enumerate(listed)
    )
    return levels if any(levels) else None


def _checked(value: Array, name: str, low: float, high: float) -> tuple[float, ...]:
    values = sorted(set(as_vector(value, name).tolist()))
    if len(values) < 2:
        raise ValueError(f"{name} must list at least two different values, found {values}")
    if values[0] < low or values[-1] > high:
        raise ValueError(f"{name} goes outside input_bounds ({low:g}, {high:g}); widen them")
    return tuple(values)


def snap(input: Tensor, levels: Levels | None, *, no_stronger: bool = False) -> Tensor:
    """Move each entry of ``(..., p)`` to its nearest level, or to the nearest that lies no farther from zero."""
    if levels is None:
        return input
    columns = list(input.unbind(-1))
    for index, listed in enumerate(levels):
        if listed is not None:
            values = input.new_tensor(listed)
            wanted = columns[index][..., None]
            distances = (wanted - values).abs()
            if no_stronger:
                distances = distances.masked_fill(values.abs() > wanted.abs().maximum(values.abs().min()), torch.inf)
            columns[index] = values[distances.argmin(-1, keepdim=True)][..., 0]
    return torch.stack(columns, -1)
