"""A predictive safety filter: one rollout corrects an explicit policy's order, so that it keeps ``state_limits``."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.batches import on_host
from ..._core.pieces import first_piece
from ..._core.tensors import identity, number_or
from ...estimation import Predictor
from ...estimation.prediction import disturbed
from ..limits import Limits
from ..link import Link
from ..newton import LinearConstraints
from ..objective import Objective
from ..situation import Situation

# A hold is cut short where its margin is used up by more than this many half-ranges.
LEEWAY = 2e-3
# An input that is corrected by less than so many half-ranges was safe.
SAME_INPUT = 1e-4


def keep_limits(
    predictor: Predictor, objective: Objective, limits: Limits, situation: Situation, unit: Tensor, hold: Tensor
) -> tuple[Tensor, Tensor]:
    """Move unit inputs ``(S, p)`` as little as the limits ask, and cut the holds ``(S,)`` where that is not enough."""
    unit, overrun, n = objective.admit(unit), Link.of(objective.task).longest, predictor.n
    input, last = objective.inputs.from_unit(unit), (hold + overrun).long()
    steps = range(int(number_or(last.max(), objective.task.max_hold + overrun)))
    states, covariances, jacobians = predictor.rollout(
        situation.belief, (disturbed(input, situation.disturbance(step)) for step in steps)
    )
    states, covariances = Limits.placed(objective, states), covariances[..., :n, :n]
    responses = [torch.zeros_like(jacobians[:, 0, :, n:])]
    for jacobian in jacobians.unbind(1):
        responses.append(jacobian[..., n:] * predictor.input_range + jacobian[..., :n] @ responses[-1])
    sensitivities = torch.stack(responses[1:], 1)

    after_the_end = torch.arange(len(steps), device=last.device) >= last[:, None]
    path = limits.path.excess(states, covariances).masked_fill(after_the_end[..., None], -torch.inf)
    path_slopes = limits.path.normals @ sensitivities
    end = torch.arange(last.shape[0], device=last.device), last - 1
    excess = torch.cat([path.flatten(1), limits.terminal.excess(states[end], covariances[end])], 1)
    slopes = torch.cat([path_slopes.flatten(1, 2), limits.terminal.normals @ sensitivities[end]], 1)
    change = LinearConstraints(excess, slopes).project(torch.zeros_like(unit), identity(unit), -1 - unit, 1 - unit)
    change = objective.admit(unit + change) - unit

    kept = (path + (path_slopes * change[:, None, None]).sum(-1) <= LEEWAY).all(2)
    return unit + change, hold.minimum(kept.cumprod(1).sum(1) - overrun)


def keep_limits_in_pieces(
    predictor: Predictor, objective: Objective, limits: Limits, situation: Situation, units: Tensor, hold: Tensor
) -> tuple[Tensor, Tensor]:
    """Do the same for rows ``(S, s, p)``. Unless they are safe past their first piece, only that one is ordered."""
    if units.shape[1] == 1:
        unit, hold = keep_limits(predictor, objective, limits, situation, units[:, 0], hold)
        return unit[:, None], hold
    first = hold.new_tensor(first_piece(on_host(units), on_host(hold)))
    unit, shorter = keep_limits(predictor, objective, limits, situation, units[:, 0], first)
    safe = _longest_safe_hold(predictor, objective, limits, situation, units, hold)
    return torch.where((safe > first)[:, None, None], units, unit[:, None]), torch.where(safe > first, safe, shorter)


def _longest_safe_hold(
    predictor: Predictor, objective: Objective, limits: Limits, situation: Situation, units: Tensor, hold: Tensor
) -> Tensor:
    """Return the most steps ``(S,)`` of each hold that keep the limits, and end where they can still be kept."""
    overrun, n, inputs = Link.of(objective.task).longest, predictor.n, objective.inputs.from_unit(units).unbind(1)
    steps = range(int(hold.max()) + overrun)
    acting = (disturbed(inputs[min(step, len(inputs) - 1)], situation.disturbance(step)) for step in steps)
    states, covariances, _ = predictor.rollout(situation.belief, acting)
    beliefs = Limits.placed(objective, states), covariances[..., :n, :n]
    on_the_way, at_the_end = ((each.excess(*beliefs) <= LEEWAY).all(2) for each in (limits.path, limits.terminal))
    holds = torch.arange(1, len(steps) + 1, device=hold.device) - overrun
    return (holds * (on_the_way.cummin(1).values & at_the_end & (holds <= hold[:, None]))).amax(1).to(hold)
