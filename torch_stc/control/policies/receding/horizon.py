"""The problem that all plans of a decision share: one horizon, one linear model, and one set of costs."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.tensors import identity
from ....costs import Expansion
from ...link import Link
from . import terms
from .design import Design, Facts
from .hold_costs import HoldCosts, hold_costs
from .linear_model import LinearModel, Path
from .terms import Quadratic, Term

# A state is taken to stay within so many half-ranges of where it was expected.
FARTHEST = 3.0
# A run that has fallen back allows for its inputs to act early or late by so many steps, in root mean square.
CAUTIOUS_TIMING = 5.0


class Horizon(NamedTuple):
    """The problem of S plants, on the model as it is linearised along one path of each."""

    end: Tensor  # (S,): the node at which each plant's plans end
    model: LinearModel
    hold_costs: HoldCosts
    bounded: Quadratic  # of the terms that lie below it, in the steps of the input at each node
    others: Quadratic | None  # of the other terms. It is only a first guess at them
    other_terms: list[Term]
    change_weight: Tensor | None  # (S, p, p): of the change of the unit input at each later message


def pose(design: Design, facts: Facts, model: LinearModel, *, is_a_plan: bool) -> Horizon:
    """Return the problem near the model's path. If that is only a guess, its end says nothing about the cost to go."""
    objective, nodes, (belief, signals, rest, _) = design.objective, design.nodes, facts
    path = model.tangents.path
    costs = hold_costs(design, facts, model)
    span = nodes.resting_holds * costs.resting
    end = nodes.nearest[span.clamp_max(len(nodes.nearest) - 1)]
    gaps = nodes.lengths * (nodes.places < end[:, None])

    readings = terms.of_readings(objective, model, signals, path, gaps)
    found = [readings, terms.at_the_horizon(model, path, end, _cost_to_go(design, facts, model, path, end, is_a_plan))]
    if objective.input_cost is not None:
        found.append(terms.of_inputs(path, gaps, terms.effort(objective, belief.load)))
    if design.redundancy is not None:
        found.append(terms.of_inputs(path, gaps, terms.redundancy(design.redundancy)))
    if objective.task.state_limits is not None:
        # A message ends the growth of the spread.
        ages = nodes.steps[1:].minimum(costs.resting[:, None] + Link.of(objective.task).longest)
        deviations = costs.deviations.take_along_dim(nodes.nearest[ages][..., None], 1)
        found.append(terms.of_limits(objective, readings, deviations, rest.form))
    bounded = terms.along_the_path([term for term in found if term.cost.lies_below_its_slopes])
    others = [term for term in found if not term.cost.lies_below_its_slopes]
    guess = terms.along_the_path(others) if others else None
    return Horizon(end, model, costs, bounded, guess, others, _change_weight(design, facts, model))


def _cost_to_go(design: Design, facts: Facts, model: LinearModel, path: Path, end: Tensor, scaled: bool) -> Expansion:
    """Return the cost to go from the horizon: the resting quadratic, ``scaled`` to the fitted value near the path."""
    objective, resting, form = design.objective, design.lqr.error, facts.rest.form
    scale, plants = objective.states.half_range, torch.arange(len(end), device=end.device)
    reached = path.states[plants, end]
    centre = _equilibrium(design, model, facts.signals.setpoints[plants, end] + resting * scale, end)
    if objective.task.angles:
        centre = reached - objective.wrapped(reached - centre)
    curvature = form[:, :-1, :-1]
    slope = curvature @ resting + form[:, :-1, -1]
    if scaled and design.value.remainder is not None:
        error = (reached - centre) / scale + resting
        # Saturation makes the value higher than the quadratics. A fit that is lower would let a slow plant stall.
        ratio = (design.value(error) / design.value.base(error)).clamp_min(1)
        curvature, slope = curvature * ratio[:, None, None], slope * ratio[:, None]
    return terms.quadratic(
        *(part[:, None, None] for part in (curvature / scale / scale[:, None], slope / scale, centre))
    )


def _equilibrium(design: Design, model: LinearModel, guess: Tensor, end: Tensor) -> Tensor:
    """Return states ``(S, n)`` with the hidden ones at which some input would keep the readings at rest."""
    m, scale = design.objective.readings, design.objective.states.half_range
    if len(scale) == m:
        return guess
    flow, gain, offset = (part[torch.arange(len(end), device=end.device), end - 1] for part in model.intervals)
    moves = flow - identity(flow)
    drift = ((moves * guess[:, None]).sum(2) + gain @ design.lqr.input + offset) / scale
    levers = torch.cat([moves[..., m:] * scale[m:], gain], 2) / scale[:, None]
    normal = levers.mT @ levers
    ridge = 1e-8 * normal.amax((1, 2), keepdim=True) * identity(normal)
    shift = -torch.linalg.solve_ex(normal + ridge, (levers * drift[..., None]).sum(1)).result
    return guess + pad(shift[:, : len(scale) - m].nan_to_num(0).clamp(-FARTHEST, FARTHEST), (m, 0)) * scale


def _change_weight(design: Design, facts: Facts, model: LinearModel) -> Tensor | None:
    """Return what it costs that a change of the input acts at another step than planned, as after a lost message."""
    link = Link.of(design.objective.task)
    if not link.longest and facts.cautious is None:
        return None
    push = model.intervals.gain[:, 0] / design.objective.states.half_range[:, None]
    per_step = push.mT @ facts.rest.form[:, :-1, :-1] @ push
    mean_square = sum(chance * steps**2 for steps, chance in enumerate(link.odds))
    return per_step * (
        mean_square + (0 if facts.cautious is None else CAUTIOUS_TIMING**2 * facts.cautious[:, None, None])
    )
