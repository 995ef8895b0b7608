"""A cost of the distance to a band, as a plan takes it.

The distance is rounded off at each edge by a softplus, whose scale is the reading's deviation. The cost of that is very
nearly the expected cost of the true distance, so a plan keeps as far inside as its noise is worth. It is also smooth,
as Newton's method needs. For a band of no width it is the error itself.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ...._core.tensors import identity
from ....bands import edges
from ....costs import Expansion, Slopes


class SoftBand(NamedTuple):
    """Both broadcast with the errors of the readings, ``(..., m)``."""

    widths: Tensor  # (..., 2 m)
    deviation: Tensor  # (..., m)

    def inside(self, error: Tensor) -> Tensor:
        """Return the part of an error that costs nothing."""
        above, below = self._past_the_edges(error)
        return error - self.deviation * (softplus(above) - softplus(below))

    def derivatives(self, error: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first and the second of ``inside``."""
        above, below = map(torch.sigmoid, self._past_the_edges(error))
        return 1 - above - below, (below * (1 - below) - above * (1 - above)) / self.deviation

    def _past_the_edges(self, error: Tensor) -> tuple[Tensor, Tensor]:
        low, high = edges(self.widths)
        return (error - high) / self.deviation, (low - error) / self.deviation


def outside(band: SoftBand, cost: Expansion, error: Callable[[Tensor], Tensor], levers: Tensor) -> Expansion:
    """Return the cost of a signal ``(..., k)``, less ``levers`` ``(..., k, m)`` times its ``error`` inside the band."""
    k, m = levers.shape[-2:]

    def moved(signal: Tensor) -> Tensor:
        return signal - (levers * band.inside(error(signal))[..., None, :]).sum(-1)

    def slopes(signal: Tensor) -> Slopes:
        (gradient, curvature), (first, second) = cost.slopes(moved(signal)), band.derivatives(error(signal))
        jacobian, pull = identity(signal) - pad(levers * first[..., None, :], (0, k - m)), gradient[..., None]
        of_the_edge = torch.diag_embed(pad((-(levers * pull).sum(-2) * second).clamp_min(0), (0, k - m)))
        within = jacobian * curvature * jacobian if k == 1 else jacobian.mT @ curvature @ jacobian
        return Slopes((jacobian * pull).sum(-2), within + of_the_edge)

    return Expansion(lambda signal: cost.value(moved(signal)), slopes, lies_below_its_slopes=False)


def chance_outside(error: Tensor, covariance: Tensor, widths: Tensor) -> Tensor:
    """Return that of the likeliest of some readings ``(..., m)``. It is the share of a cost's curvature that acts."""
    (low, high), deviation = edges(widths), covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200).sqrt()
    chances = torch.special.ndtr((error - high) / deviation) + torch.special.ndtr((low - error) / deviation)
    return chances.amax(-1).nan_to_num(1)
