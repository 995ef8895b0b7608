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


def convex(hessian: Tensor) -> Tensor:
    """Return ``(..., p, p)`` with every curvature made positive."""
    hessian = hessian.nan_to_num(0, 0, 0)
    if hessian.shape[-1] == 1:
        return hessian.abs().clamp_min(1e-100)
    curvatures, axes = torch.linalg.eigh(hessian)
    curvatures = curvatures.abs().maximum(1e-8 * curvatures.abs().amax(-1, keepdim=True)) + 1e-100
    return axes * curvatures[..., None, :] @ axes.mT
