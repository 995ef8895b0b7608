"""Least squares for a distilled controller: where the RBF centres go, and targets that are known only as a range."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import identity
from ..control.rbf import RBF
from ..dynamics.kernel import spread_out, squared_distances

RANGE_ROUNDS, CENTRING_ROUNDS = 5, 4
# A basis function's width, in distances between neighbouring centres.
OVERLAP = 1.2
# No basis function is thinner in one direction than this share of its group's size, or than so many half-ranges.
THINNEST_SHARE, THINNEST = 0.15, 2e-3


def fit_ranges(design: Tensor, low: Tensor, high: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """Return the coefficients ``(K,)`` that bring ``design @ them`` nearest to the ranges from ``low`` to ``high``.

    A target that sits at an input's bound says only "at least this". Each round fits the rows that are outside.
    """
    targets = torch.where(low.isfinite(), low, high)
    gram = design.T * weights @ design + ridge * identity(design)
    active, coefficients = torch.ones_like(targets), torch.linalg.solve(gram, (weights * targets) @ design)
    for _ in range(0 if torch.equal(low, high) else RANGE_ROUNDS - 1):
        values = design @ coefficients
        # The faint hold on rows inside keeps them from leaving on the other round.
        before, targets, active = (
            active,
            values.clamp(low, high),
            torch.where((low < values) & (values < high), 0.02, 1.0),
        )
        rows = (active != before).nonzero()[:, 0]
        gram = torch.addmm(gram, design[rows].T * (weights * (active - before))[rows], design[rows])
        coefficients = coefficients.lerp(torch.linalg.solve(gram, (weights * active * targets) @ design), 0.8)
    return coefficients


def cover(groups: list[Tensor], size: int, overlap: float = OVERLAP) -> RBF:
    """Return an RBF module that is zero, with ``size`` centres on each group of points ``(S, k)``, shaped like it."""
    transforms, centres = [], []
    for points in groups:
        spread = points.T.cov(correction=0).reshape(points.shape[1], -1)
        floor = THINNEST_SHARE**2 * spread.diagonal().mean() + THINNEST**2
        whiten = torch.linalg.inv(torch.linalg.cholesky(spread + floor * identity(spread)))
        means = _means(points @ whiten.T, size)
        apart = squared_distances(means, means).fill_diagonal_(torch.inf).amin(1).sqrt()
        width = (overlap * apart.mean()).clamp(0.05, 5)
        transforms.append(whiten / width)
        centres.append(means / width)
    return RBF(torch.stack(transforms), torch.stack(centres), groups[0].new_zeros(len(groups) * size, 1))


def _means(points: Tensor, count: int) -> Tensor:
    """Return ``count`` centres by Lloyd's algorithm."""
    means = points[spread_out(points, count)].repeat(count, 1)[:count]
    for _ in range(CENTRING_ROUNDS):
        members = torch.nn.functional.one_hot(squared_distances(points, means).argmin(1), count).double().T
        means = (members @ points + means) / (members.sum(1, keepdim=True) + 1)
    return means
