"""Signals that are given as rows for now and the steps ahead. Row 0 is now, and the last row lasts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .batches import on_host
from .tensors import CPU, Array, as_tensor

# A number of steps for each plant, or one for all.
Steps: TypeAlias = np.ndarray | int


def as_rows(value: Array, name: str, size: int, expected: str) -> Tensor:
    """Return one row ``(size,)`` or several as a private ``(s, size)`` on the CPU."""
    rows = torch.atleast_2d(as_tensor(value, name, device=CPU)).detach().clone()
    if rows.ndim != 2 or not len(rows):
        raise ValueError(f"{name} must have shape ({size},) or (s, {size}), found {tuple(rows.shape)}")
    if rows.shape[1] != size:
        hint = f"; rows for the steps ahead have shape (s, {size})" * (len(rows) == 1 and rows.shape[1] > size)
        raise ValueError(f"{name} has {rows.shape[1]} entries, but {expected}{hint}")
    return rows


def first_rows(rows: Tensor, count: int) -> Tensor:
    """Return one plant's rows of so many steps, ``(count, ...)``."""
    return (
        rows[:count] if count <= len(rows) else torch.cat([rows, rows[-1:].expand(count - len(rows), *rows.shape[1:])])
    )


def stacked(tables: Sequence[Array | None], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each plant's rows, or None, as ``(S, s, size)`` with the last row repeated. Also return their counts."""
    arrays = [np.zeros((0, size)) if table is None else np.atleast_2d(np.asarray(table, float)) for table in tables]
    counts = np.array([len(array) for array in arrays])
    values = np.zeros((len(arrays), max(counts.max(), 1), size))
    for own, array in zip(values, arrays, strict=True):
        if len(array):
            own[: len(array)], own[len(array) :] = array, array[-1]
    return values, counts


class Rows(NamedTuple):
    """A signal of S plants: a schedule, a forecast, or the inputs that are on their way."""

    values: Tensor  # (S, s, k). Beyond a plant's count, its last row is repeated
    counts: np.ndarray  # (S,): how many rows each was given. With none, its values are a default

    @classmethod
    def of(cls, tables: Sequence[Array | None], size: int, device: torch.device) -> Rows:
        """Return each plant's ``(s, size)`` on the host, or None, as one batch."""
        values, counts = stacked(tables, size)
        if not counts.any():
            return cls(torch.zeros(values.shape, dtype=torch.float64, device=device), counts)
        return cls(torch.from_numpy(values).to(device), counts)

    @classmethod
    def default(cls, row: Tensor, count: int) -> Rows:
        """Return a row ``(k,)`` for so many plants, which were given none."""
        return cls(row.repeat(count, 1, 1), np.zeros(count, int))

    @classmethod
    def queued(cls, on_the_way: Tensor, ordered: Tensor) -> Rows:
        """Return what acts from now on: the inputs on their way ``(S, lag, p)``, and then an order's ``(S, s, p)``."""
        return cls(torch.cat([on_the_way, ordered], 1), np.full(len(ordered), on_the_way.shape[1] + ordered.shape[1]))

    def at(self, steps: Steps) -> Tensor:
        """Return the row ``(S, k)`` so many steps on."""
        if (common := _common(steps)) is not None:
            return self.values[:, min(common, self.values.shape[1] - 1)]
        return self.span(steps, 1)[:, 0]

    def span(self, start: Steps, count: int) -> Tensor:
        """Return so many rows from a step on, ``(S, count, k)``."""
        common = _common(start)
        if common is not None and common + count <= self.values.shape[1]:
            return self.values[:, common : common + count]
        return _gathered(self.values, np.reshape(start, (-1, 1)) + np.arange(count))

    def mean(self, start: Steps, count: Steps) -> Tensor:
        """Return the mean ``(S, k)`` of so many rows from a step on."""
        if self.values.shape[1] == 1:
            return self.values[:, 0]
        counts = np.reshape(count, (-1, 1))
        weights = (np.arange(counts.max()) < counts) / counts
        return (self.span(start, weights.shape[1]) * self.values.new_tensor(weights[..., None])).sum(1)

    def after(self, steps: Steps) -> Rows:
        """Return the rows as they stand some steps later."""
        if self.values.shape[1] == 1:
            return self
        counts = np.maximum(self.counts - steps, self.counts > 0)
        return Rows(self.span(np.minimum(steps, self.values.shape[1] - 1), max(counts.max(), 1)), counts)

    def until(self, steps: Steps) -> Rows:
        """Return only the rows of so many steps."""
        if self.values.shape[1] == 1:
            return self
        counts = np.minimum(self.counts, steps)
        longest = max(counts.max(), 1)
        if _common(steps) is not None:
            return Rows(self.values[:, :longest], counts)
        return Rows(_gathered(self.values, np.minimum(np.arange(longest), np.maximum(counts - 1, 0)[:, None])), counts)

    def then(self, later: Rows) -> Rows:
        """Return these rows, followed by others."""
        counts, own = self.counts + later.counts, self.counts[:, None]
        if (common := _common(self.counts)) is not None:
            return Rows(torch.cat([self.values[:, :common], later.values], 1), counts)
        both, places = torch.cat([self.values, later.values], 1), np.arange(counts.max())
        return Rows(_gathered(both, np.where(places < own, places, places - own + self.values.shape[1])), counts)

    def changes(self) -> np.ndarray:
        """Return for which plants some row differs from the first."""
        if self.values.shape[1] == 1:
            return np.zeros(len(self.counts), bool)
        return on_host((self.values != self.values[:, :1]).flatten(1).any(1))


def revised(old: Rows, new: Rows, steps: np.ndarray) -> Rows:
    """Return the rows from the start of ``old`` on, now that ``new`` has come so many steps later.

    The error of a forecast is like a random walk. So given its end, it has most likely grown evenly.
    """
    if not new.values.numel() or not steps.any():
        return new
    shares = np.arange(steps.max()) / np.maximum(steps, 1)[:, None]
    error = (new.at(0) - old.at(steps))[:, None]
    return Rows(old.span(0, steps.max()) + error.new_tensor(shares[..., None]) * error, steps).then(new)


def _gathered(values: Tensor, places: np.ndarray) -> Tensor:
    """Return each plant's rows at some places ``(S or 1, count)``. Beyond the end that is the last."""
    plants = torch.from_numpy(np.arange(len(values))[:, None])
    return values[plants, torch.from_numpy(np.minimum(places, values.shape[1] - 1))]


def _common(steps: Steps) -> int | None:
    """Return the number of steps, if it is the same for all plants."""
    if not isinstance(steps, np.ndarray):
        return int(steps)
    return int(steps[0]) if len(steps) == 1 or (steps == steps[0]).all() else None
