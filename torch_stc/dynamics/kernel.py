"""The squared-exponential kernel: its parameters, its correlations, and well-spread points to fit it on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._core.tensors import Array, as_tensor

TO_EXPONENT = -math.log2(math.e) / 2


@dataclass(frozen=True, init=False, eq=False)
class Hyperparameters:
    """Kernel parameters, in the plant's units.

    Args:
        lengthscales: Row i is for next state i, over the states and then the inputs, ``(n, n + p)``.
        signal_variances: ``(n,)``.
        noise_variances: ``(n,)``.
    """

    lengthscales: Tensor
    signal_variances: Tensor
    noise_variances: Tensor

    def __init__(self, lengthscales: Array, signal_variances: Array, noise_variances: Array) -> None:
        given = {
            "lengthscales": lengthscales,
            "signal_variances": signal_variances,
            "noise_variances": noise_variances,
        }
        for name, value in given.items():
            tensor = as_tensor(value, name).detach().clone()
            if (tensor <= 0).any():
                raise ValueError(f"{name} must be positive, found {tensor.min():g}")
            vars(self)[name] = tensor
        shapes = [tuple(tensor.shape) for tensor in vars(self).values()]
        if len(shapes[0]) != 2 or not shapes[0][:1] == shapes[1] == shapes[2]:
            raise ValueError(
                "lengthscales, signal_variances and noise_variances must have shapes (n, n + p), (n,) and "
                "(n,), found {}, {} and {}".format(*shapes)
            )


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Return ``(..., Q, N)`` from ``(..., Q, d)`` and ``(..., N, d)``.

    It subtracts before it squares. The quicker |a|² − 2a·b + |b|² loses digits that the nearly singular
    kernel matrix of clean data would amplify.
    """
    columns = second.mT.contiguous()
    total = (first[..., :1] - columns[..., :1, :]).square()
    for axis in range(1, first.shape[-1]):
        difference = first[..., axis, None] - columns[..., axis, None, :]
        total.addcmul_(difference, difference)
    return total


def decay(square: Tensor) -> Tensor:
    """Return exp(−½ square), overwriting ``square``.

    The floor of e⁻²⁰⁰ keeps out subnormal numbers, which are many times slower. exp2 is quicker than exp.
    """
    return power_of_two(square.mul_(TO_EXPONENT))


def power_of_two(exponent: Tensor) -> Tensor:
    """Return the same from ``TO_EXPONENT`` times the square, overwriting that."""
    return exponent.clamp_min_(400 * TO_EXPONENT).exp2_()


def correlations(points: Tensor) -> Tensor:
    """Return the kernel matrix of unit signal variance, ``(N, N)``."""
    return decay(squared_distances(points, points))


class Correlation(Protocol):
    """A kernel whose variance is about 1, on points ``(N, d)``."""

    def matrix(self, points: Tensor) -> Tensor: ...
    def column(self, points: Tensor, pivot: Tensor) -> Tensor: ...
    def diagonal(self, points: Tensor) -> Tensor: ...


class SquaredExponential:
    """The default ``Correlation``."""

    def matrix(self, points: Tensor) -> Tensor:
        return correlations(points)

    def column(self, points: Tensor, pivot: Tensor) -> Tensor:
        return decay((points - points[pivot]).square().sum(1))

    def diagonal(self, points: Tensor) -> Tensor:
        return points.new_ones(len(points))


def pivoted_cholesky(kernel: Correlation, points: Tensor, tolerance: float, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Factor the kernel matrix as ΦΦᵀ, always taking next the point that is explained worst.

    Args:
        kernel: Any.
        points: ``(N, d)``.
        tolerance: Stop when no point has more unexplained variance than this.
        most: The largest rank.

    Returns:
        Φ ``(N, r)``, the chosen points' indices ``(r,)``, and the unexplained variances ``(N,)``.
    """
    most = min(most, len(points))
    rows = points.new_zeros(most, len(points))
    unexplained = kernel.diagonal(points)
    pivots, sizes = [], []
    for rank in range(most):
        size, pivot = unexplained.max(0, keepdim=True)
        # Looking at every eighth pivot spares a GPU most host round trips. Those past the end are zeroed.
        if rank and rank % 8 == 0 and size <= tolerance:
            break
        column = kernel.column(points, pivot) - rows[:rank, pivot][:, 0] @ rows[:rank]
        rows[rank] = column * torch.where(size > tolerance, size.rsqrt(), 0.0)
        unexplained = (unexplained - rows[rank].square()).index_fill_(0, pivot, 0.0)
        pivots.append(pivot)
        sizes.append(size)
    rank = int((torch.cat(sizes) > tolerance).sum())
    return rows[:rank].T, torch.cat(pivots[:rank]), unexplained.clamp_min(0)


def spread_out(points: Tensor, count: int) -> Tensor:
    """Return the indices of ``count`` of the points ``(N, d)``, each the farthest from those before it."""
    if len(points) <= count:
        return torch.arange(len(points), device=points.device)
    # All in place: a small result after each large temporary would fragment the heap, by gigabytes on a long log.
    columns, chosen = points.detach().T.contiguous(), torch.zeros(count, dtype=torch.int64, device=points.device)
    nearest, squares, work = (
        torch.full_like(columns[0], math.inf),
        torch.empty_like(columns[0]),
        torch.empty_like(columns),
    )
    for place in chosen.split(1):
        place.copy_(nearest.argmax(0, keepdim=True))
        torch.sum(torch.sub(columns, columns[:, place], out=work).square_(), 0, out=squares)
        torch.minimum(nearest, squares, out=nearest).index_fill_(0, place, -1)
    return chosen
