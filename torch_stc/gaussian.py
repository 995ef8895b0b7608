"""A batch of Gaussian beliefs about the state."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ._core.tensors import Array, as_tensor, batch_shape, check_semidefinite, identity


@dataclass(frozen=True, init=False, eq=False)
class Gaussian:
    """A normal distribution, or a batch of them.

    Args:
        mean: ``(..., n)``.
        covariance: ``(..., n, n)``. It may be singular. The batch shapes broadcast.
    """

    mean: Tensor
    covariance: Tensor

    def __init__(self, mean: Array, covariance: Array) -> None:
        centre: Tensor = torch.atleast_1d(as_tensor(mean, "mean"))
        covariance = as_tensor(covariance, "covariance", device=centre.device)
        n = centre.shape[-1]
        if covariance.shape[-2:] != (n, n):
            raise ValueError(
                f"covariance has shape {tuple(covariance.shape)}, but a mean of {n} entries needs (..., {n}, {n})"
            )
        batch = batch_shape(mean=centre.shape[:-1], covariance=covariance.shape[:-2])
        check_semidefinite(covariance, "covariance")
        vars(self).update(mean=centre.expand(*batch, n), covariance=covariance.expand(*batch, n, n))

    @classmethod
    def unchecked(cls, mean: Tensor, covariance: Tensor) -> Gaussian:
        """Wrap the library's own results, without the host synchronisation that checks cost."""
        gaussian = object.__new__(cls)
        vars(gaussian).update(mean=mean, covariance=covariance)
        return gaussian

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance, ``(..., n)``."""
        return self.covariance.diagonal(dim1=-2, dim2=-1)


def widen(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return (I + Σ)⁻¹ and log |I + Σ|: what averaging exp(−½|x|²) over a Gaussian does to it.

    This is Gauss–Jordan elimination with the batch as the last axis, which is several times quicker on many
    tiny matrices than a LAPACK call for each. Every pivot is at least 1, so none needs choosing.
    """
    n = covariance.shape[-1]
    swept = (covariance + identity(covariance)).reshape(-1, n * n).T.contiguous().unflatten(0, (n, n))
    pivots = []
    for axis in range(n):
        row = swept[axis].clone()
        pivots.append(row[axis].clone())
        row[axis].fill_(-1)
        swept[axis].zero_()
        swept[:, axis].zero_()
        swept.addcmul_(row[:, None], row / pivots[-1], value=-1)
    log_volume = torch.stack(pivots).log().sum(0)
    return -swept.flatten(0, 1).T.reshape(covariance.shape), log_volume.view(covariance.shape[:-2])
