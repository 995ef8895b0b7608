"""The part of a lookahead that charges for the filter's covariance, for each drift of the load.

A message does not end all uncertainty. After a short hold on a slow plant it ends hardly any, and a lookahead that
overlooked this would keep sending to put off the same cost. So the cost to go of a belief is V(mean) + tr(W Σ), where
Σ is the covariance at the newest reading. W comes from the plant as it is linearised at rest.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ....estimation.covariance import CovarianceMap
from .problem import Part, Problem


class EstimationCost(Part, kind="estimation_cost"):
    """Tables for L drifts and H holds, over the d entries of a belief.

    Args:
        drifts: ``(L,)``.
        rates: The cost per step at rest under each, ``(L,)``.
        weights: W, less the curvature of V that the lookahead already charges, ``(L, d, d)``.
        steady: The filter's covariance at rest, ``(L, d, d)``.
        maps: Each hold's ``CovarianceMap``, ``(3, H, L, d, d)``.
        forms: The cost to go of the unit error under the best hold, ``(L, n + 1, n + 1)``.
    """

    drifts: Tensor
    rates: Tensor
    weights: Tensor
    steady: Tensor
    maps: Tensor
    forms: Tensor

    def __init__(
        self, drifts: Tensor, rates: Tensor, weights: Tensor, steady: Tensor, maps: Tensor, forms: Tensor
    ) -> None:
        super().__init__()
        self._register(drifts=drifts, rates=rates, weights=weights, steady=steady, maps=maps, forms=forms)

    def index(self, drift: Tensor) -> Tensor:
        """Return the place ``(S,)`` of the planned drift that is nearest to each of ``(S,)``."""
        return (drift.log()[:, None] - self.drifts.log()).abs().argmin(1)

    def amend(self, problem: Problem) -> Problem:
        belief = problem.situation.belief
        if belief.drift is None or belief.filtered is None:
            return problem
        index = self.index(belief.drift)
        after_holds = CovarianceMap(*self.maps[:, :, index][:, problem.places])(belief.filtered)
        added = self.of_covariance(after_holds, index)
        return problem._replace(
            drift=self.drifts[index], rate=self.rates[index], score=lambda totals: problem.score(totals + added)
        )

    def of_covariance(self, filtered: Tensor, index: Tensor) -> Tensor:
        return (self.weights[index] * filtered).sum((-2, -1)).nan_to_num(torch.inf, torch.inf).clamp_min(0)
