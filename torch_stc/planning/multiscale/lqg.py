"""Work out what the filter's covariance costs, from the periodic LQG problem at the equilibrium."""

from __future__ import annotations

import copy

import numpy as np
import torch

from ...control.link import Link
from ...control.policies.lookahead import EstimationCost, LookaheadController
from ...control.situation import Situation
from ...estimation.covariance import CovarianceMap
from ...estimation.estimator import first_inputs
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
    least, best = torch.stack(rates).nan_to_num(torch.inf, torch.inf).min(0)
    chosen = best, torch.arange(len(drifts), device=drifts.device)

    # An error costs something now, and what the next reading leaves of it costs again.
    weights = delay.flow.mT @ torch.stack(forms)[best] @ delay.flow
    error_flow = maps.error_flow(steady)[chosen]
    for _ in range(DOUBLINGS):
        weights = weights + error_flow.mT @ weights @ error_flow
        error_flow = error_flow @ error_flow
    tables = least, weights, steady[chosen], torch.stack(maps)
    return EstimationCost(drifts, *(table.nan_to_num(0, 0, 0) for table in tables))


def add_estimation_cost(controller: LookaheadController, tables: EstimationCost) -> None:
    """Let a controller choose its holds by the filter's covariance and drift.

    Each drift's cost per step at rest is found by that controller's own search, so that it favours no hold.
    """
    predictor, objective, lqr = controller.predictor(), controller.objective, controller.lqr
    state, input = objective.state(lqr.error), objective.inputs.from_unit(lqr.input)
    delay = predictor.step_map(state, input).repeated(len(first_inputs(predictor, objective.task)))
    at_rest = predictor.certain(state.expand(len(tables.drifts), -1))
    at_rest = at_rest._replace(covariance=delay(tables.steady), drift=tables.drifts, filtered=tables.steady)

    part, link, n = copy.deepcopy(tables), Link.of(objective.task), predictor.n
    part.rates.zero_()
    controller.parts.append(part)
    error, spread = objective.unit_belief(at_rest.state, at_rest.covariance[:, :n, :n])
    now = controller.value.expected(error[None], spread)[0] + part.of_covariance(part.steady, part.index(part.drifts))
    totals = controller.options(Situation(at_rest), lqr.holds)[1]
    rates = ((totals - now) / (totals.new_tensor(lqr.holds)[:, None] + link.overrun)).amin(0)
    # Beside a limit, a large drift is penalised at any hold. That must not pass for the cost of resting.
    part.rates.copy_(rates.fmin(2 * tables.rates.abs() + link.price / objective.task.min_hold))
