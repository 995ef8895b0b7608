"""Gradients and Hessians from the fewest function values, for a batch of functions at once."""

from __future__ import annotations

import torch
from torch import Tensor

from .tensors import identity


def offsets(like: Tensor, step: float) -> Tensor:
    """Return where to sample a function of ``(..., d)``: 0, ±h eᵢ, and h (eᵢ + eⱼ) for i < j. ``(C, d)``."""
    axes = identity(like) * step
    i, j = torch.triu_indices(len(axes), len(axes), 1, device=like.device)
    return torch.cat([torch.zeros_like(axes[:1]), axes, -axes, axes[i] + axes[j]])


def derivatives(values: Tensor, size: int, step: float) -> tuple[Tensor, Tensor]:
    """Return the gradient ``(..., d)`` and Hessian ``(..., d, d)`` from values ``(C, ...)`` at the offsets."""
    rises = (values[1:] - values[0]).movedim(0, -1)
    up, down, mixed = rises[..., :size], rises[..., size : 2 * size], rises[..., 2 * size :]
    hessian = torch.diag_embed(up + down)
    if size > 1:
        i, j = torch.triu_indices(size, size, 1, device=values.device)
        hessian[..., i, j] = hessian[..., j, i] = mixed - up[..., i] - up[..., j]
    return (up - down) / (2 * step), hessian / step**2
