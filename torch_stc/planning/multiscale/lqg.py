"""Work out what the filter's covariance costs, from the periodic LQG problem at the equilibrium."""

from __future__ import annotations

import numpy as np
import torch

from ...control.policies.lookahead import EstimationCost
from ...estimation.covariance import CovarianceMap
from ..lq_design import LQDesign

# The drifts that are planned for, in half-ranges of the input per step. A run takes the nearest.
DRIFTS = tuple(5e-4 * 2 ** (step / 2) for step in range(15))
# W sums what an error of the filter costs over 2 to the power of so many messages.
DOUBLINGS = 5


def estimation_cost(design: LQDesign) -> EstimationCost | None:
    """Solve the periodic LQG problem of each drift and hold, and keep the best hold's solution for each drift.

    Without a filter, or if no hold stabilises the plant, there is none.
    """
    if design.observer is None or not np.isfinite(design.resting.rate):
        return None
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
    # The longest holds come first.
    least, best = torch.stack(rates[: len(design.sustainable)]).nan_to_num(torch.inf, torch.inf).min(0)
    chosen = best, torch.arange(len(drifts), device=drifts.device)

    # An error costs something now, and what the next reading leaves of it costs again.
    weights = delay.flow.mT @ torch.stack(forms)[best] @ delay.flow
    error_flow = maps.error_flow(steady)[chosen]
    for _ in range(DOUBLINGS):
        weights = weights + error_flow.mT @ weights @ error_flow
        error_flow = error_flow @ error_flow
    to_go = drifts.new_tensor(np.stack([regulator.form for regulator in regulators.values()]))
    tables = least, weights, steady[chosen], torch.stack(maps), to_go[best]
    return EstimationCost(drifts, *(table.nan_to_num(0, 0, 0) for table in tables))
