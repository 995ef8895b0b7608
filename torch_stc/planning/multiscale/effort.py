"""Measure on the model how much of the search a plant needs: how often to linearise, and from how many starts."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core.coordinates import spread_over
from ...control.link import Link
from ...control.policies.lookahead import LazySearch, LookaheadController
from ...control.policies.lookahead.search import Search
from ...control.situation import Situation
from ..lq_design import LQDesign

SAMPLES, SPACINGS = 32, (math.inf, 1.0, 0.25)
# A hold's end may be missed by this share of its deviation and so many half-ranges, and its cost by this share.
MISS_SHARE, MISS, COST_SHARE = 0.05, 1e-3, 0.01
# This share of the options that stay near the region must keep to that.
ENOUGH, NEAR = 0.9, 1.5
# A search from LQR alone may lose these shares of the cost to go, on average and at worst.
MEAN_LOSS, MOST_LOSS = 0.005, 0.1


def choose_spacing(controller: LookaheadController, design: LQDesign) -> float:
    """Return the widest spacing whose rollouts agree with those that linearise at every step."""
    objective, holds = controller.objective, design.planning_holds
    if objective.spans_a_turn():
        return 0.0
    problem = controller.problem(_samples(controller, design), holds)

    def rolled(spacing: float) -> tuple[Tensor, Tensor, Tensor]:
        inputs = objective.admit(problem.guesses)
        search = Search(problem._replace(spacing=spacing), design.predictor, None, holds, inputs)
        error, spread = (part[: len(holds)] for part in search.ends())
        return error, spread.diagonal(dim1=2, dim2=3).sqrt(), search.stage_costs()

    error, deviation, cost = rolled(0.0)
    near = (error[..., : objective.readings].abs().amax(2) < NEAR).double()
    for spacing in SPACINGS:
        found, _, found_cost = rolled(spacing)
        agrees = ((found - error).abs() <= MISS_SHARE * deviation + MISS).all(2)
        agrees &= (found_cost - cost).abs() <= COST_SHARE * cost.abs()
        if near.any() and ((agrees * near).sum(1) >= ENOUGH * near.sum(1)).all():
            return spacing
    return 0.0


def shorten_search(controller: LookaheadController, design: LQDesign) -> None:
    """Make a controller's search lazy, and narrow if that loses next to nothing."""
    if controller.objective.spans_a_turn():
        return
    situation, part = _samples(controller, design), LazySearch(narrow=False)
    controller.parts.append(part)
    wide = controller.options(situation, design.planning_holds)[1].amin(0)
    part.narrow = True
    narrow = controller.options(situation, design.planning_holds)[1].amin(0)
    losses = ((narrow - wide) / (wide - wide.min() + Link.of(controller.objective.task).price + 1e-12)).nan_to_num(0)
    part.narrow = bool(losses.mean() < MEAN_LOSS and losses.max() < MOST_LOSS)


def _samples(controller: LookaheadController, design: LQDesign) -> Situation:
    """Return beliefs in the region, at all distances from rest down to a tenth of it."""
    region, rest = controller.objective.region(), controller.lqr.error
    points = spread_over(torch.cat([region, region.new_tensor([[-1.0, 0.0]])]), SAMPLES)
    belief = design.predictor.certain(controller.objective.state(rest + (points[:, :-1] - rest) * 10 ** points[:, -1:]))
    return Situation(belief._replace(covariance=design.covariance.expand(SAMPLES, -1, -1)))
