"""Measure on the model how often a rollout of a held input must linearise it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core.coordinates import spread_over
from ...control import RecedingController
from ...control.policies.receding.backup import Backup, lqr_inputs
from ...control.situation import Situation
from ..lq_design import LQDesign

SAMPLES, SPACINGS = 32, (math.inf, 1.0, 0.25)
# A hold's end may be missed by this share of its deviation and so many half-ranges, and its cost by this share.
MISS_SHARE, MISS, COST_SHARE = 0.05, 1e-3, 0.01
# This share of the options that stay near the region must keep to that.
ENOUGH, NEAR = 0.9, 1.5


def choose_spacing(controller: RecedingController, design: LQDesign) -> float:
    """Return the widest spacing whose rollouts agree with those that linearise at every step."""
    objective, holds = controller.objective, design.planning_holds
    if objective.spans_a_turn():
        return 0.0
    situation, shared = _samples(controller, design), controller.design()._replace(limits=None, margin=None)
    inputs = lqr_inputs(shared, situation, holds)

    def rolled(spacing: float) -> tuple[Tensor, Tensor, Tensor]:
        options = Backup(shared, situation, holds, inputs, spacing)
        error, spread = (part[: len(holds)] for part in options.ends())
        return error, spread.diagonal(dim1=2, dim2=3).sqrt(), options.stage_costs()

    error, deviation, cost = rolled(0.0)
    near = (error[..., : objective.readings].abs().amax(2) < NEAR).double()
    # A model that is never linearised anew also serves for all the inputs on their way.
    for spacing in SPACINGS[1:] if design.lag and _is_curved(design) else SPACINGS:
        found, _, found_cost = rolled(spacing)
        agrees = ((found - error).abs() <= MISS_SHARE * deviation + MISS).all(2)
        agrees &= (found_cost - cost).abs() <= COST_SHARE * cost.abs()
        if near.any() and ((agrees * near).sum(1) >= ENOUGH * near.sum(1)).all():
            return spacing
    return 0.0


def _is_curved(design: LQDesign) -> bool:
    """Return whether the tangent at rest misses what some input does at one of its bounds."""
    box, rest, scale = design.objective.inputs, design.equilibrium, design.objective.states.half_range
    moves = torch.cat([torch.diag(end - rest.input) for end in (box.low, box.high)])
    actual = design.matcher.mean(rest.state.expand(len(moves), -1), rest.input + moves) - rest.next_state
    linear = moves @ rest.jacobian[:, len(rest.state) :].T
    return bool(((actual - linear) / scale).norm() > MISS_SHARE * (linear / scale).norm())


def _samples(controller: RecedingController, design: LQDesign) -> Situation:
    """Return beliefs in the region, at all distances from rest down to a tenth of it."""
    region, rest = controller.objective.region(), controller.lqr.error
    points = spread_over(torch.cat([region, region.new_tensor([[-1.0, 0.0]])]), SAMPLES)
    belief = design.predictor.certain(controller.objective.state(rest + (points[:, :-1] - rest) * 10 ** points[:, -1:]))
    return Situation(belief._replace(covariance=design.covariance.expand(SAMPLES, -1, -1)))
