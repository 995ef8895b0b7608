"""Where the data reach, and how quickly a model becomes a guess beyond.

A linear mean is very sure of its slopes, but nothing in the data rules out a saturation just past their edge. So with
δ_j the distance of a point's entry j from the data's range, each GP has one more kernel:

    k(z, z') = Σ_j slope_j² δ_j(z) δ_j(z')

It is zero at all the data. So it leaves the evidence and the mean as they are, and adds itself to the posterior.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.coordinates import wrap_around
from .._core.module import Float64Module
from .features import Features

# Beyond the data, a slope may be off by this share of it.
SLOPE_SHARE = 0.5
# They are taken to reach farther on each side by this share of their range.
MARGIN = 0.05


class Support(Float64Module):
    """Of k GPs, on points with D entries."""

    low: Tensor  # (D,)
    high: Tensor  # (D,)
    slopes: Tensor  # (k, D): how far they may be off
    angle_centres: Tensor  # (n,)

    def __init__(self, angles: tuple[int, ...], **tensors: Tensor) -> None:
        super().__init__()
        self.angles = angles
        self._register(**tensors)

    @classmethod
    def of(cls, points: Tensor, features: Features, changes: Tensor, targets: Tensor, residuals: Tensor) -> Support:
        """Return that of some data ``(N, D)``. What the linear mean misses there is taken to grow in proportion.

        Args:
            points: The data.
            features: An angle that turns has no edge.
            changes: The linear mean's slopes of each state's change, ``(k, D)``.
            targets: The next states, ``(N, k)``.
            residuals: What it misses of them.
        """
        # A state that only repeats an entry of the point, as in a delay line, does so everywhere.
        apart = (targets[..., None] - points[:, None]).abs().amax(0)
        changes = changes * (apart > 1e-9 * points.std(0, correction=0)).all(1, keepdim=True)
        points = features(points)[:, : points.shape[1]]
        low, high = points.amin(0), points.amax(0)
        of_misses = residuals.square().mean(0).sqrt()[:, None] / points.std(0, correction=0)
        misses = of_misses.maximum(_slopes_at_the_edges(points, residuals))
        # What never moved has no slope, and the linear mean is unsure of that already.
        misses = misses.masked_fill(torch.isclose(low, high, rtol=1e-9, atol=0), 0)
        slopes = torch.hypot(SLOPE_SHARE * changes, misses) * features.visible(points)
        margin = MARGIN * (high - low)
        return cls(features.angles, low=low - margin, high=high + margin, slopes=slopes, angle_centres=features.centres)

    def reach(self, point: Tensor) -> None:
        """Widen it to take in a point ``(D,)``."""
        self.low, self.high = self.low.minimum(self.placed(point)), self.high.maximum(self.placed(point))

    def distances(self, points: Tensor) -> Tensor:
        """Return δ, with its sign, ``(..., D)``."""
        points = self.placed(points)
        return points - points.clamp(self.low, self.high)

    def variance(self, points: Tensor, left_out: slice = slice(0)) -> Tensor:
        """Return what it adds at points ``(Q, D)``, as ``(Q, k)``. Some entries may be ``left_out``."""
        distances = self.distances(points)
        distances[:, left_out] = 0
        return distances.square() @ self.slopes.square().T

    def expected_variance(self, points: Tensor, variances: Tensor) -> Tensor:
        """Return the mean of that, if the entries of the points are Gaussian with ``variances`` ``(Q, D)``."""
        points, deviations = self.placed(points), (variances.clamp_min(0) + 1e-200).sqrt()
        beyond = torch.stack([self.low - points, points - self.high])
        scores = (beyond / deviations).clamp(-40, 40)
        density = (-scores.square() / 2).exp() / math.sqrt(math.tau)
        squares = (beyond.square() + variances) * torch.special.ndtr(scores) + beyond * deviations * density
        return squares.sum(0).clamp_min(0) @ self.slopes.square().T

    def placed(self, points: Tensor) -> Tensor:
        """Return states or points with each angle on the turn of the data."""
        if not self.angles:
            return points
        centres = torch.nn.functional.pad(self.angle_centres, (0, points.shape[-1] - len(self.angle_centres)))
        return wrap_around(points, centres, self.angles)


def _slopes_at_the_edges(points: Tensor, residuals: Tensor) -> Tensor:
    """Fit the residuals ``(N, k)`` with a parabola in each entry. Return its slope at the steeper edge, ``(k, D)``.

    Beyond the data the GPs return to the linear mean, but a plant that bends goes on as it does at their edge.
    """
    half_range = (points.amax(0) - points.amin(0)) / 2
    line = (points - points.mean(0)) / half_range
    tilt = line.pow(3).sum(0) / line.square().sum(0)
    parabola = line.square() - tilt * line - line.square().mean(0)
    # A prior that is worth one point keeps the fit flat where an entry has only two levels.
    curvatures = residuals.T @ parabola / (parabola.square().sum(0) + 1)
    return curvatures.abs() * (2 * line - tilt).abs().amax(0) / half_range
