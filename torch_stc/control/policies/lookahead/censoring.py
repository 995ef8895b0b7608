"""The part of a lookahead that knows of the window: a reading cannot stray far in silence, since it wakes the node.

So each step's Gaussian is censored at the window's edge. A run that has woken pays the cost of resting from then on.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .problem import Part, Problem
from .rollouts import RolloutIndex, Rollouts

# Beyond so many deviations a window censors nothing.
WIDEST = 10.0


class Censoring(Part, kind="censoring"):
    """Censors the rollouts.

    Args:
        margin: How far each reading may lie beyond the predicted ones, ``(m,)``.
        rate: The cost of a step at rest.
    """

    margin: Tensor

    def __init__(self, margin: Tensor, rate: float) -> None:
        super().__init__()
        self.rate = rate
        self._register(margin=margin)

    def amend(self, problem: Problem) -> Problem:
        return problem._replace(censor=self._censor, woken_rate=self.rate)

    def _censor(self, rollouts: Rollouts, index: RolloutIndex, starts: Tensor) -> Rollouts:
        m = len(self.margin)
        # The window is constant, so it is wide for a hold in which the reading moves far.
        paths = torch.cat([starts[:, None, :m], rollouts.mean[index.steps][..., :m]], 1)
        covariance, silent = self.censored(rollouts.covariance, (paths.amax(1) - paths.amin(1))[index.owner])
        return rollouts._replace(covariance=covariance, silent=silent)

    def censored(self, covariance: Tensor, ranges: Tensor) -> tuple[Tensor, Tensor]:
        """Censor ``(..., n, n)`` around predicted ranges ``(..., m)``. Also return the chance of silence."""
        half_width, silent = self.margin + ranges / 2, torch.ones_like(covariance[..., 0, 0])
        for reading in range(len(self.margin)):
            column = covariance[..., reading]
            variance = column[..., reading].clamp_min(1e-300)
            inside, kept = censored_normal((half_width[..., reading] / variance.sqrt()).clamp_max(WIDEST))
            gain = column * ((1 - kept) / variance)[..., None]
            covariance, silent = covariance - gain[..., None] * column[..., None, :], silent * inside
        return covariance, silent

    def pack(self) -> dict[str, Any]:
        return super().pack() | {"rate": self.rate}


def censored_normal(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return P(|x| < z) and E[min(x², z²)] for a standard normal x."""
    inside = torch.erf(z / math.sqrt(2))
    return inside, inside - math.sqrt(2 / math.pi) * z * (-(z**2) / 2).exp() + z**2 * (1 - inside)
