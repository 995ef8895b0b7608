"""The part of the cost to go that is owed to the filter's covariance, for each drift of the load.

A message does not end all uncertainty. After a short hold on a slow plant it ends hardly any, and a lookahead that
overlooked this would keep sending to put off the same cost. So the cost to go of a belief is V(mean) + tr(W Σ), where
Σ is the covariance at the newest reading. W comes from the plant as it is linearised at rest.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.tensors import Float64Module
from ...estimation import Motion
from ...estimation.covariance import CovarianceMap
from ..riccati import HeldLQ, Local, Regulator

# The drifts that are planned for, in half-ranges of the input per step. A run takes the nearest.
DRIFTS = tuple(5e-4 * 2 ** (step / 2) for step in range(15))
# W sums what an error of the filter costs over 2 to the power of so many messages.
DOUBLINGS = 5


class EstimationCost(Float64Module):
    """Tables for L drifts and H holds, over the d entries of a belief.

    Args:
        drifts: ``(L,)``.
        rates: The cost per step at rest under each, ``(L,)``.
        weights: W, less the curvature of V that the lookahead already charges, ``(L, d, d)``.
        steady: The filter's covariance at rest, ``(L, d, d)``.
        maps: Each hold's :class:`CovarianceMap`, ``(3, H, L, d, d)``.
    """

    drifts: Tensor
    rates: Tensor
    weights: Tensor
    steady: Tensor
    maps: Tensor

    def __init__(self, drifts: Tensor, rates: Tensor, weights: Tensor, steady: Tensor, maps: Tensor) -> None:
        super().__init__()
        self._register(drifts=drifts, rates=rates, weights=weights, steady=steady, maps=maps)

    @classmethod
    def of(cls, motion: Motion, rest: Local, lq: HeldLQ, regulators: dict[int, Regulator], lag: int) -> EstimationCost:
        """Solve the periodic LQG problem of each drift and hold, and keep the best hold's solution for each drift."""
        drifts = rest.state.new_tensor(DRIFTS)
        step = motion.step_map(rest.state, rest.input, drifts)
        lengths = [hold + round(lq.link.overrun) for hold in regulators]
        maps = CovarianceMap(*map(torch.stack, zip(*(motion.message_map(step, each) for each in lengths), strict=True)))
        steady, delay = maps.steady(), step.repeated(lag)

        forms, rates = [], []
        for (hold, regulator), covariance in zip(regulators.items(), delay(steady), strict=True):
            forms.append(drifts.new_tensor(lq.doubt_form(regulator.form, hold)))
            extra = (forms[-1] * covariance).sum((1, 2)) + drifts**2 * lq.drift_cost(regulator.form, hold)
            rates.append(lq.certain_rate(regulator, hold) + extra / (hold + lq.link.overrun))
        least, best = torch.stack(rates).nan_to_num(torch.inf, torch.inf).min(0)
        chosen = best, torch.arange(len(drifts), device=drifts.device)

        # An error costs something now, and what the next reading leaves of it costs again.
        weights = delay.flow.mT @ torch.stack(forms)[best] @ delay.flow
        error_flow = maps.error_flow(steady)[chosen]
        for _ in range(DOUBLINGS):
            weights = weights + error_flow.mT @ weights @ error_flow
            error_flow = error_flow @ error_flow
        tables = least, weights, steady[chosen], torch.stack(maps)
        return cls(drifts, *(table.nan_to_num(0, 0, 0) for table in tables))

    def index(self, drift: Tensor) -> Tensor:
        """Return the place ``(S,)`` of the planned drift that is nearest to each of ``(S,)``."""
        return (drift.log()[:, None] - self.drifts.log()).abs().argmin(1)

    def after_holds(self, filtered: Tensor, index: Tensor) -> Tensor:
        """Return the cost ``(H, S)`` of the covariance that each hold and its readings leave of ``(S, d, d)``."""
        return self.of_covariance(CovarianceMap(*self.maps[:, :, index])(filtered), index)

    def of_covariance(self, filtered: Tensor, index: Tensor) -> Tensor:
        return (self.weights[index] * filtered).sum((-2, -1)).nan_to_num(torch.inf, torch.inf).clamp_min(0)
