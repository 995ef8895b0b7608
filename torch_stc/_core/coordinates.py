"""Bounds, scaling to unit ranges, and angle wrapping."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from scipy.stats import qmc
from torch import Tensor

from .module import Float64Module
from .tensors import CPU, Array, as_count, as_tensor


def as_bounds(value: Array, name: str, *, finite: bool = True) -> Tensor:
    """Return checked (low, high) pairs, ``(n, 2)``."""
    bounds = as_tensor(value, name, device=CPU, finite=finite).detach().clone()
    if bounds.ndim != 2 or bounds.shape[1] != 2 or not len(bounds):
        raise ValueError(
            f"{name} must be a list of (low, high) pairs such as [(-1, 1)], found shape {tuple(bounds.shape)}"
        )
    for index, (low, high) in enumerate(bounds.tolist()):
        if not low < high:
            raise ValueError(f"{name}[{index}] is ({low:g}, {high:g}), but low must be below high")
    return bounds


def as_angles(angles: Iterable[int], size: int) -> tuple[int, ...]:
    """Return checked indices of the states that wrap."""
    if not isinstance(angles, Iterable):
        raise ValueError(f"angles must list state indices, such as [0], found {angles!r}")
    indices = sorted({as_count(index, "each entry of angles", least=0) for index in angles})
    if indices and indices[-1] >= size:
        raise ValueError(f"angles names state {indices[-1]}, but the states are numbered 0 to {size - 1}")
    return tuple(indices)


def wrap(difference: Tensor, angles: tuple[int, ...]) -> Tensor:
    """Bring the angles of ``(..., n)`` into [−π, π]."""
    if not angles:
        return difference
    columns = list(difference.unbind(-1))
    for index in angles:
        columns[index] = columns[index] - math.tau * (columns[index] / math.tau).round()
    return torch.stack(columns, -1)


def wrap_around(state: Tensor, centre: Tensor, angles: tuple[int, ...]) -> Tensor:
    """Bring the angles of ``(..., n)`` to within π of ``centre``."""
    return centre + wrap(state - centre, angles) if angles else state


class Box(Float64Module):
    """Bounds ``(n, 2)``, and the map between them and [−1, 1]ⁿ."""

    low: Tensor
    high: Tensor
    centre: Tensor
    half_range: Tensor

    def __init__(self, bounds: Tensor) -> None:
        super().__init__()
        low, high = bounds.unbind(-1)
        self._register(low=low, high=high, centre=(low + high) / 2, half_range=(high - low) / 2)

    def to_unit(self, value: Tensor) -> Tensor:
        return (value - self.centre) / self.half_range

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.centre + unit * self.half_range

    def clip(self, value: Tensor) -> Tensor:
        return value.clamp(self.low, self.high)


def distinct_rows(points: Tensor, count: int) -> Tensor:
    """Return up to so many different rows of ``(N, k)``, from all over them."""
    rows = points.unique(dim=0)
    return rows[:: math.ceil(len(rows) / count)]


def spread_over(region: Tensor, count: int, skip: int = 0) -> Tensor:
    """Return points ``(count, k)`` of a fixed low-discrepancy sequence in bounds ``(k, 2)``."""
    sequence = qmc.Halton(len(region), scramble=False).fast_forward(skip + 1).random(count)
    return region[:, 0] + region.new_tensor(sequence) * (region[:, 1] - region[:, 0])
