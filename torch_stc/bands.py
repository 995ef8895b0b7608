"""A band is a setpoint with a width below it and a width above it. ``widths`` are ``(..., 2 n)``, in that order."""

from __future__ import annotations

import torch
from torch import Tensor

from ._core.tensors import CPU, Array, as_tensor


def as_bands(value: Array, n: int) -> Tensor:
    """Return one band ``(n, 2)`` or several as a private ``(s, n, 2)`` on the CPU."""
    given = as_tensor(value, "band", device=CPU, finite=False).detach()
    bands = given[None] if given.ndim == 2 else given
    if bands.shape[1:] != (n, 2) or not len(bands):
        raise ValueError(
            f"band must have a (low, high) pair for each of the {n} states, so shape ({n}, 2), or (s, {n}, 2) for the "
            f"steps ahead; found {tuple(given.shape)}"
        )
    low, high = bands.unbind(2)
    for row, index in (~(low <= high) | (low == torch.inf) | (high == -torch.inf)).nonzero().tolist():
        entry = f"band[{row}][{index}]" if given.ndim == 3 else f"band[{index}]"
        raise ValueError(
            f"{entry} is ({low[row, index]:g}, {high[row, index]:g}), but must be (low, high) with low at most high; "
            "use -inf or inf for a side that is open"
        )
    return bands.clone()


def widths_around(setpoints: Tensor, bands: Tensor) -> Tensor:
    """Return how far bands ``(..., n, 2)`` reach from setpoints ``(..., n)`` inside them."""
    return torch.cat([setpoints - bands[..., 0], bands[..., 1] - setpoints], -1).clamp_min(0)


def edges(widths: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least and the most error ``(..., n)`` that cost nothing."""
    below, above = widths.chunk(2, -1)
    return -below, above


def beyond(error: Tensor, widths: Tensor | None) -> Tensor:
    """Return the part of errors ``(..., n)`` that lies outside the band. It is what the cost is charged on."""
    return error if widths is None else error - error.clamp(*edges(widths))
