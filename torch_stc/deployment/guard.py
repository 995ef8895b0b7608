"""Keep a fitted policy's order inside ``state_limits``. A fit is too coarse for that, so one rollout corrects it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import identity, number_or
from ..estimation import Belief, Motion
from ..planning.limits import Limits
from ..planning.link import Link
from ..planning.multiscale.steps import Room
from ..planning.objective import Objective

# A hold is cut short where its margin is used up by more than this many half-ranges.
LEEWAY = 2e-3


def keep_limits(
    motion: Motion, objective: Objective, limits: Limits, belief: Belief, unit: Tensor, hold: Tensor
) -> tuple[Tensor, Tensor]:
    """Move unit inputs ``(S, p)`` as little as the limits ask, and cut the holds ``(S,)`` where that is not enough."""
    unit, overrun, n = objective.admit(unit), Link.of(objective.task).longest, motion.n
    (state, covariance, load), last = belief[:3], (hold + overrun).long()
    input = objective.inputs.from_unit(unit) + (0.0 if load is None else load)
    sensitivity, path = state.new_zeros(len(state), n, motion.p), []
    for _ in range(int(number_or(last.max(), objective.task.max_hold + overrun))):
        state, covariance, jacobian = motion(state, covariance, input)
        sensitivity = jacobian[..., n:] * motion.input_range + jacobian[..., :n] @ sensitivity
        path.append((Limits.placed(objective, state), covariance[:, :n, :n], sensitivity))
    states, covariances, sensitivities = (torch.stack(part, 1) for part in zip(*path, strict=True))

    after_the_end = torch.arange(len(path), device=last.device) >= last[:, None]
    walls = limits.walls.excess(states, covariances).masked_fill(after_the_end[..., None], -torch.inf)
    wall_slopes = limits.walls.normals @ sensitivities
    end = torch.arange(len(last), device=last.device), last - 1
    excess = torch.cat([walls.flatten(1), limits.brinks.excess(states[end], covariances[end])], 1)
    slopes = torch.cat([wall_slopes.flatten(1, 2), limits.brinks.normals @ sensitivities[end]], 1)
    change = Room(excess, slopes).project(torch.zeros_like(unit), identity(unit), -1 - unit, 1 - unit)
    change = objective.admit(unit + change) - unit

    kept = (walls + (wall_slopes * change[:, None, None]).sum(-1) <= LEEWAY).all(2)
    return unit + change, hold.minimum(kept.cumprod(1).sum(1) - overrun)
