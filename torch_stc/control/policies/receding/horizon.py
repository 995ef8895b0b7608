"""The problem that all plans of a decision share: one horizon, one linear model, and one set of costs."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.tensors import identity
from ....callable_cost import CallableCost
from ....costs import Expansion
from ...link import Link
from . import terms
from .design import Design, Facts
from .hold_costs import HoldCosts, hold_costs
from .linear_model import LinearModel
from .resting_model import RestingModel
from .soft_band import SoftBand, outside
from .terminal import Terminal
from .terms import Quadratic, Term

# Edges and kinks are rounded off by at least so many half-ranges.
LEAST_SOFTNESS = 2e-3
# A hold at rest is charged this share of the cost to go, to break ties.
FAINT = 0.1
# A run that has fallen back allows for its inputs to act early or late by so many steps, in root mean square.
CAUTIOUS_TIMING = 5.0
# However long a hold at rest may be, the inputs undo an overrun within so many steps.
CATCHING_UP = 10


class Stages(NamedTuple):
    """The costs of S plants, by the signal that they read."""

    end: Tensor  # (S,): the node at which each plant's plans end
    hold_costs: HoldCosts
    readings: list[Term]  # at each node. Along a route, they read the whole state
    inputs: list[Term]  # of each interval
    horizon: list[Term]  # of the state at the end
    terminal: Terminal | None  # None along a route
    costate: Tensor  # (S, n): the slope of later bills by the state, at the mean price


class Horizon(NamedTuple):
    """The problem of S plants, on the model as it is linearised along one path of each."""

    stages: Stages
    model: LinearModel
    bounded: Quadratic  # of the terms that lie below it, in the steps of the input at each node
    others: Quadratic | None  # of the other terms. It is only a first guess at them
    other_terms: list[Term]
    change_weight: Tensor | None  # (S, p, p): of the change of the unit input at each later message
    cautious: Tensor | None  # (S,): whose runs have fallen back
    earliest: Tensor | None  # (S, k): as the budget allows each next message
    surcharges: Tensor | None  # (k + 1,): what a message costs beyond the planned price, with so many in hand

    @property
    def end(self) -> Tensor:
        return self.stages.end

    @property
    def hold_costs(self) -> HoldCosts:
        return self.stages.hold_costs


def pose(design: Design, facts: Facts, model: LinearModel, at_rest: RestingModel, *, is_a_plan: bool) -> Horizon:
    """Return the problem near the model's path. If that is only a guess, its end says nothing about the cost to go."""
    costs = stages(design, facts, model, is_a_plan=is_a_plan)
    found = [*costs.readings, *costs.horizon, *costs.inputs]
    bounded = terms.along_the_path([term for term in found if term.cost.lies_below_its_slopes])
    others = [term.up_to(costs.end) for term in found if not term.cost.lies_below_its_slopes]
    guess = terms.along_the_path(others) if others else None
    # Later pieces are no messages, so the budget has a say only in the next one's time.
    surcharges, earliest = None, facts.earliest if design.nodes.pieces == 1 else None
    if design.budget is not None and earliest is not None:
        surcharges = design.nodes.lengths.new_tensor(design.budget.surcharges())
    change_weight = _change_weight(design, facts, at_rest, costs.hold_costs.resting)
    return Horizon(costs, model, bounded, guess, others, change_weight, facts.cautious, earliest, surcharges)


def stages(design: Design, facts: Facts, model: LinearModel, *, is_a_plan: bool) -> Stages:
    """Return the costs of that problem."""
    objective, nodes, (belief, signals, rest) = design.objective, design.nodes, facts[:3]
    path = model.tangents.path
    costs = hold_costs(design, facts, model)
    usual = torch.full_like(costs.resting, design.lqr.holds[0]) if design.has_trellis else costs.resting
    span = nodes.resting_holds * usual
    end = nodes.nearest[span.clamp_max(len(nodes.nearest) - 1)]
    gaps = nodes.lengths * (nodes.places < end[:, None])

    deviation = _deviation(design, costs) if design.relaxes else None
    own = terms.of_readings(objective, model, signals, deviation, path, gaps)
    readings, inputs, horizon, costate = [own], [], [], torch.zeros_like(belief.state)
    terminal = None
    if facts.route is not None:
        # It is paid about once for each hold.
        readings = [terms.of_deviations(objective, model, facts.route, path, gaps / costs.resting[:, None])]
    else:
        band = None if signals.widths is None or deviation is None else SoftBand(signals.widths, deviation)
        terminal = Terminal(design, facts, model, end)
        horizon.append(terms.at_the_horizon(model, path, end, terminal.cost(band, scaled=is_a_plan)))
        if isinstance(objective.cost, CallableCost):
            readings.append(own._replace(cost=_towards_rest(design, facts, costs, band), softened=None))
        if signals.prices is not None:
            inputs.append(terms.of_inputs(path, gaps, terms.bill(objective, signals.prices)))
            horizon.append(terms.at_the_horizon(model, path, end, terminal.stored(signals.prices)))
            costate = terminal.costate((signals.prices * gaps[..., None]).sum(1) / gaps.sum(1, keepdim=True))
    if objective.input_cost is not None:
        inputs.append(terms.of_inputs(path, gaps, terms.effort(objective, belief.load)))
    if (extrapolation := facts.extrapolation) is not None:
        weights, walls = costs.resting[:, None] * gaps, extrapolation.readings(path)
        readings.append(own._replace(weights=weights, cost=walls.expansion(), softened=None, is_steady=True))
        inputs.append(terms.of_inputs(path, weights, extrapolation.inputs.expansion())._replace(is_steady=True))
    if len(design.redundant):
        inputs.append(terms.of_inputs(path, gaps, terms.redundancy(objective, design.redundant)))
    if objective.task.state_limits is not None:
        # A message ends the growth of the spread.
        ages = nodes.steps[1:].minimum(costs.resting[:, None] + Link.of(objective.task).longest)
        deviations = costs.deviations.take_along_dim(nodes.nearest[ages][..., None], 1)
        readings.append(terms.of_limits(objective, own, deviations, rest.form))
    return Stages(end, costs, readings, inputs, horizon, terminal, costate)


def _deviation(design: Design, costs: HoldCosts) -> Tensor:
    """Return that of the readings ``(S, m)``, half-way through a hold at rest. It rounds off edges and kinks."""
    objective, middle = design.objective, design.nodes.nearest[(costs.resting + 1) // 2]
    deviation = costs.deviations.take_along_dim(middle[:, None, None], 1)[:, 0].nan_to_num(0)
    if design.margin is not None:
        deviation = deviation.minimum(design.margin / 2)
    scale = objective.states.half_range[: objective.readings]
    return deviation.clamp(LEAST_SOFTNESS * scale, scale)


def _towards_rest(design: Design, facts: Facts, costs: HoldCosts, band: SoftBand | None) -> Expansion:
    """Return a faint cost outside the band. Where a user's own is flat, a plan would otherwise stray to its edge."""
    objective, m = design.objective, design.objective.readings
    scale = objective.states.half_range[:m]
    weights = FAINT * facts.rest.form.diagonal(dim1=1, dim2=2)[:, :m] / scale**2 / costs.resting[:, None]
    # An angle's setpoints need not lie on the turn of its path.
    weights = weights * weights.new_tensor([index not in objective.task.angles for index in range(m)])
    rest = facts.signals.setpoints[:, None, 1:, :m] + design.lqr.error[:m] * scale
    cost = terms.quadratic(torch.diag_embed(weights)[:, None, None], torch.zeros_like(rest), rest)
    if band is None:
        return cost
    band = SoftBand(band.widths[:, None, 1:], band.deviation[:, None, None])
    return outside(band, cost, lambda readings: readings - rest, identity(rest))


def _change_weight(design: Design, facts: Facts, at_rest: RestingModel, resting: Tensor) -> Tensor | None:
    """Return what it costs that a change of the input acts at another step than planned, as after a lost message.

    It takes the gain at rest. The gain along a path is that of one input, and may be none where an input is curved.
    """
    link = Link.of(design.objective.task)
    if not link.longest and facts.cautious is None:
        return None
    scale, form = design.objective.states.half_range, facts.rest.form[:, None, :-1, :-1]
    # Entry g is the state's response to an input that acts for g + 1 steps too long.
    overruns = design.nodes.nearest[1 : max(link.longest, 1) + 1]
    moves = at_rest.responses[overruns - 1] / scale[:, None]
    costs = moves.mT @ form @ moves
    weight = (costs[:, : link.longest] * costs.new_tensor(link.odds[1:])[:, None, None]).sum(1)
    # The quadratics know no saturation. An unstable error grows on until the inputs catch up, in about a hold.
    weight = weight * (at_rest.growth ** (2 * resting.clamp_max(CATCHING_UP).double()))[:, None, None]
    if design.has_trellis:
        # They also charge an error for a whole hold at rest, where a store's next order undoes it at once.
        weight = weight / resting[:, None, None]
    return (
        weight if facts.cautious is None else weight + CAUTIOUS_TIMING**2 * facts.cautious[:, None, None] * costs[:, 0]
    )
