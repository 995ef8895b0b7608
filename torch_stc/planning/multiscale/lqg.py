"""Work out what the filter's covariance costs, from the periodic LQG problem at the equilibrium."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...control.policies.receding.at_rest import EstimationCost
from ...estimation.maps import CovarianceMap
from ..lq_design import LQDesign

# The drifts that are planned for, in half-ranges of the input per step. A run takes the nearest.
DRIFTS = tuple(5e-4 * 2 ** (step / 2) for step in range(15))
# W sums what an error of the filter costs over 2 to the power of so many messages.
DOUBLINGS = 5


class PeriodicLQG(NamedTuple):
    """The solution for each of H holds and L drifts."""

    drifts: Tensor  # (L,)
    maps: CovarianceMap  # (H, L, d, d): of the filter's covariance, from message to message
    steady: Tensor  # (H, L, d, d): where that settles
    delay: CovarianceMap  # (L, d, d): from a reading to the step at which its order acts
    forms: Tensor  # (H, d, d): what the covariance at that step costs
    rates: Tensor  # (H, L): the cost per step


def periodic_lqg(design: LQDesign) -> PeriodicLQG:
    predictor, rest, lq, regulators = design.predictor, design.equilibrium, design.lq, design.regulators
    drifts = rest.state.new_tensor([predictor.planned_drift] if predictor.wake else DRIFTS)
    step = predictor.step_map(rest.state, rest.input, drifts)
    lengths = [hold + round(lq.link.overrun) for hold in regulators]
    maps = CovarianceMap(*map(torch.stack, zip(*(predictor.message_map(step, each) for each in lengths), strict=True)))
    steady, delay = maps.steady(), step.repeated(design.lag)

    forms, rates = [], []
    for (hold, regulator), covariance in zip(regulators.items(), delay(steady), strict=True):
        forms.append(drifts.new_tensor(lq.covariance_form(regulator.form, hold)))
        extra = (forms[-1] * covariance).sum((1, 2)) + drifts**2 * lq.drift_cost(regulator.form, hold)
        rates.append(lq.certain_rate(regulator, hold) + extra / (hold + lq.link.overrun))
    return PeriodicLQG(drifts, maps, steady, delay, torch.stack(forms), torch.stack(rates))


def estimation_cost(design: LQDesign) -> EstimationCost | None:
    """Keep the best hold's solution for each drift. Without a filter, or if no hold stabilises, there is none."""
    if design.observer is None or not np.isfinite(design.resting.rate):
        return None
    drifts, maps, steady, delay, forms, rates = periodic_lqg(design)
    # The longest holds come first.
    best = rates[: len(design.sustainable)].nan_to_num(torch.inf, torch.inf).argmin(0)
    chosen = best, torch.arange(len(drifts), device=drifts.device)

    # An error costs something now, and what the next reading leaves of it costs again.
    weights = delay.flow.mT @ forms[best] @ delay.flow
    error_flow = maps.error_flow(steady)[chosen]
    for _ in range(DOUBLINGS):
        weights = weights + error_flow.mT @ weights @ error_flow
        error_flow = error_flow @ error_flow
    to_go = drifts.new_tensor(np.stack([regulator.form for regulator in design.regulators.values()]))
    tables = weights, steady[chosen], torch.stack(maps), to_go[best]
    return EstimationCost(drifts, *(table.nan_to_num(0, 0, 0) for table in tables))
