"""A reading cannot stray far in silence, since it would wake the node. So a window censors each step's Gaussian."""

from __future__ import annotations

import math

import torch
from torch import Tensor

# Beyond so many deviations a window censors nothing.
WIDEST = 10.0


def censored(covariance: Tensor, half_widths: Tensor) -> tuple[Tensor, Tensor]:
    """Censor ``(..., n, n)`` at the edges ``(..., m)`` of its first m entries. Also return the chance of silence."""
    silent = torch.ones_like(covariance[..., 0, 0])
    for reading, half_width in enumerate(half_widths.unbind(-1)):
        column = covariance[..., reading]
        variance = column[..., reading].clamp_min(1e-300)
        inside, kept = censored_normal((half_width / variance.sqrt()).clamp_max(WIDEST))
        gain = column * ((1 - kept) / variance)[..., None]
        covariance, silent = covariance - gain[..., None] * column[..., None, :], silent * inside
    return covariance, silent


def censored_normal(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return P(|x| < z) and E[min(x², z²)] for a standard normal x."""
    inside = torch.erf(z / math.sqrt(2))
    return inside, inside - math.sqrt(2 / math.pi) * z * (-(z**2) / 2).exp() + z**2 * (1 - inside)
