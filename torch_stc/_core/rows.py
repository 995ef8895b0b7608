"""Signals that are given as rows for now and the steps ahead. Row 0 is now, and the last row lasts."""

from __future__ import annotations

import torch
from torch import Tensor

from .tensors import CPU, Array, as_tensor


def as_rows(value: Array, name: str, size: int, expected: str) -> Tensor:
    """Return one row ``(size,)`` or several as a private ``(s, size)`` on the CPU."""
    rows = torch.atleast_2d(as_tensor(value, name, device=CPU)).detach().clone()
    if rows.ndim != 2 or not len(rows):
        raise ValueError(f"{name} must have shape ({size},) or (s, {size}), found {tuple(rows.shape)}")
    if rows.shape[1] != size:
        hint = f"; rows for the steps ahead have shape (s, {size})" * (len(rows) == 1 and rows.shape[1] > size)
        raise ValueError(f"{name} has {rows.shape[1]} entries, but {expected}{hint}")
    return rows


def after(rows: Tensor, steps: int) -> Tensor:
    """Return the rows as they stand some steps later."""
    return rows[min(steps, len(rows) - 1) :]


def first_rows(rows: Tensor, count: int) -> Tensor:
    """Return the rows of so many steps, ``(count, size)``."""
    return rows[:count] if count <= len(rows) else torch.cat([rows, rows[-1:].expand(count - len(rows), -1)])


def revised(old: Tensor, new: Tensor, steps: int) -> Tensor:
    """Return the rows from the start of ``old`` on, now that ``new`` has come so many steps later.

    The error of a forecast is like a random walk. So given its end, it has most likely grown evenly.
    """
    past = first_rows(old, steps + 1)
    shares = torch.arange(steps, dtype=past.dtype, device=past.device)[:, None] / max(steps, 1)
    return torch.cat([past[:-1] + shares * (new[0] - past[-1]), new])
