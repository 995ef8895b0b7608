"""A batch is a tensor or an array with a row for each of S plants, or a tuple of batches. Any part may be None.

Tables ``(S, s, ...)`` that differ in s are made alike by repeating their last entry along that axis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Batch = TypeVar("Batch")


def mapped(function: Callable[..., Any], batch: Batch, *others: Any) -> Batch:
    """Apply a function to each tensor and array of a batch, and to its counterparts in some others."""
    if batch is None:
        return batch
    if not isinstance(batch, tuple):
        return function(batch, *others)
    parts = [mapped(function, *each) for each in zip(batch, *others, strict=True)]
    return getattr(batch, "_make", tuple)(parts)  # type: ignore[return-value]


def take(batch: Batch, rows: np.ndarray | slice) -> Batch:
    """Return some plants' rows."""
    index = rows if isinstance(rows, slice) else torch.from_numpy(rows)
    return mapped(lambda part: part[index if isinstance(part, Tensor) else rows], batch)


def put(batch: Batch, rows: np.ndarray, new: Batch, *, in_place: bool = False) -> Batch:
    """Return the batch with some plants' rows replaced. ``in_place`` needs a batch that was ``joined``."""
    index = torch.from_numpy(rows)

    def replaced(whole: Any, part: Any) -> Any:
        whole, part = alike([whole, part])
        if isinstance(whole, Tensor):
            return whole.index_put_((index,), part) if in_place else whole.index_put((index,), part)
        whole = whole if in_place else whole.copy()
        whole[rows] = part
        return whole

    return mapped(replaced, batch, new)


def joined(batches: Sequence[Batch]) -> Batch:
    """Return the plants of several batches as one, in memory of its own."""
    return mapped(
        lambda *parts: (torch.cat if isinstance(parts[0], Tensor) else np.concatenate)(alike(parts)), *batches
    )


def on_rows(which: Any, function: Callable[..., Batch], batch: Batch, *arguments: Any) -> Batch:
    """Return the batch with ``function(batch, *arguments)`` for the plants ``which`` are true, ``(S,)``.

    The arguments are batches too.
    """
    count = np.count_nonzero(which)
    if count == len(which):
        return function(batch, *arguments)
    if not count:
        return batch
    rows = np.flatnonzero(which)
    return put(batch, rows, function(*take((batch, *arguments), rows)))


def chosen(options: Tensor, places: Tensor) -> Tensor:
    """Return one ``(S, k)`` of each plant's options ``(S, C, k)``. ``take_along_dim`` would fix S in an export."""
    return options.gather(1, places[:, None, None].expand(-1, 1, options.shape[2]))[:, 0]


def on_host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()


def all_on_host(*tensors: Tensor) -> list[np.ndarray]:
    """Return several, for one wait on their device."""
    if tensors[0].is_cpu:
        return [tensor.numpy() for tensor in tensors]
    parts = torch.cat([tensor.flatten() for tensor in tensors]).cpu().split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).to(tensor.dtype).numpy() for part, tensor in zip(parts, tensors, strict=True)]


def alike(parts: Sequence[Any]) -> list[Any]:
    """Return tables with equally many rows."""
    if parts[0].ndim < 2:
        return list(parts)
    longest = max(part.shape[1] for part in parts)
    return [
        part if part.shape[1] == longest else part[:, np.arange(longest).clip(max=part.shape[1] - 1)] for part in parts
    ]
