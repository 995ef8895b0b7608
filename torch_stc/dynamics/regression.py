"""Turn transitions into a regression problem: points, targets and a linear prior mean."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.coordinates import as_angles, wrap_around
from .._core.tensors import as_vector, identity
from ..transitions import Transitions, check_transitions

PRIOR_MEANS = ("zero", "identity", "linear")
MAX_KERNEL_BYTES = 4e9


class Regression(NamedTuple):
    """Next states as ``offset + slope (z − centre) + residual`` over the points z = (x, u)."""

    points: Tensor  # (N, n + p)
    targets: Tensor  # (N, n)
    centre: Tensor  # (n + p,)
    spread: Tensor  # (n + p,)
    slope: Tensor  # (n, n + p)
    offset: Tensor  # (n,)
    angles: tuple[int, ...]
    angle_centres: Tensor  # (n,)

    @property
    def residuals(self) -> Tensor:
        """What is left for the GPs to explain, ``(N, n)``."""
        return self.targets - self.offset - (self.points - self.centre) @ self.slope.T


def check_prior_mean(prior_mean: str) -> str:
    if prior_mean not in PRIOR_MEANS:
        raise ValueError(f"prior_mean must be one of {PRIOR_MEANS}, found {prior_mean!r}")
    return prior_mean


def check_size(count: int) -> None:
    """Refuse data whose kernel matrix and its factor would not fit the stated limit."""
    most = int((MAX_KERNEL_BYTES / 40) ** 0.5)
    if count > most:
        raise ValueError(
            f"{count:,} transitions are too many for an exact GP: the limit is {most:,}, about "
            f"{MAX_KERNEL_BYTES / 1e9:g} GB of memory; keep a subset"
        )


def pose(transitions: Transitions, prior_mean: str, angles: Iterable[int] | Mapping[int, float]) -> Regression:
    """Check the data, unwrap its angles, and fit the prior mean."""
    check_prior_mean(prior_mean)
    count, n = check_transitions(transitions).states.shape
    if not count:
        raise ValueError("transitions is empty; a model needs at least one")
    check_size(count)
    indices = as_angles(angles, n)
    centres = [angles.get(index, 0.0) if isinstance(angles, Mapping) else 0.0 for index in range(n)]
    angle_centres = as_vector(centres, "angles").to(transitions.states.device)
    states = wrap_around(transitions.states, angle_centres, indices)
    targets = wrap_around(transitions.next_states, states, indices)
    points = torch.cat([states, transitions.inputs], 1)
    centre, spread = standardise(points)

    slope, offset = identity(points)[:n], centre[:n]
    if prior_mean == "zero":
        slope, offset = torch.zeros_like(slope), torch.zeros_like(offset)
    elif prior_mean == "linear" and count > points.shape[1] + 2:
        # With fewer points a plane passes through them all, and would leave the GP no doubt to report.
        change = targets - states
        gain = torch.linalg.pinv((points - centre) / spread, rtol=1e-6) @ (change - change.mean(0))
        slope, offset = slope + gain.T / spread, offset + change.mean(0)
    return Regression(points, targets, centre, spread, slope, offset, indices, angle_centres)


def standardise(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's mean and standard deviation. A constant column gets its own size, or 1."""
    centre, spread = points.mean(0), points.std(0, correction=0)
    return centre, torch.where(spread > 1e-12 * centre.abs(), spread, torch.where(centre != 0, centre.abs(), 1))
