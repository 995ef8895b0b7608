"""Expectations under a Gaussian, from a function's values at fixed points."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from .tensors import identity

MOST_ORDER = 64


@lru_cache
def rule(size: int, most_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points ``(K, size)`` and positive weights ``(K,)`` for a standard normal. Cubics come out exactly.

    It is Gauss–Hermite's product rule if that has room for three points on each axis. Otherwise it is a symmetric
    Sobol set, or else the 2 size points of the cubature rule, which are the fewest that will do.
    """
    order = min(int(most_points ** (1 / size) + 1e-9), MOST_ORDER)
    if order >= 3:
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        places = np.indices([order] * size).reshape(size, -1).T
        return nodes[places], (weights / weights.sum())[places].prod(1)
    half = np.eye(size)
    if most_points >= 16 * size:
        half = ndtri(qmc.Sobol(size, seed=0).random_base2(most_points.bit_length() - 2))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))


def points_around(mean: Tensor, covariance: Tensor, most_points: int) -> tuple[Tensor, Tensor]:
    """Return the points ``(..., K, n)`` and weights ``(K,)`` for means ``(..., n)`` and covariances ``(..., n, n)``."""
    points, weights = map(mean.new_tensor, rule(mean.shape[-1], most_points))
    return mean[..., None, :] + points @ square_root(covariance).mT, weights


def expectation(function: Callable[[Tensor], Tensor], mean: Tensor, covariance: Tensor, most_points: int) -> Tensor:
    """Return the expectation ``(...)`` of a function from ``(..., K, n)`` to ``(..., K)``."""
    points, weights = points_around(mean, covariance, most_points)
    return function(points) @ weights


def square_root(covariance: Tensor) -> Tensor:
    """Return L with L Lᵀ = Σ. It may be singular, and in mixed units."""
    deviations = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).sqrt()[..., None]
    if covariance.shape[-1] == 1:
        return deviations
    correlation = covariance / deviations / deviations.mT
    return deviations * torch.linalg.cholesky_ex(correlation + 1e-9 * identity(covariance)).L
