"""The setpoints that an unstable plant can be held at.

Its equilibria form a curve, and that curve may fold back before an input reaches its bound. A reading can still be
kept beyond the fold for a while, as another state runs off. A plan sees only that while, and then loses the plant.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.batches import on_host
from ..dynamics.local_model import LocalModel
from .equilibrium import CLOSE_ENOUGH
from .objective import Objective

# The curve is followed for so many strides of so many half-ranges.
STRIDES, STRIDE = 75, 0.04
# At the fold the input has no lasting effect, and no model knows just where that is. So this share of the way is used.
SAFE_SHARE = 2 / 3


@torch.no_grad()
def holdable(matcher: LocalModel, objective: Objective, state: Tensor, input: Tensor) -> Tensor:
    """Return the ends ``(m, 2)`` of each setpoint's range around an equilibrium. ±inf where there is no fold."""
    m, n = objective.readings, len(state)
    limits = np.full((m, 2), np.inf)
    if np.abs(np.linalg.eigvals(on_host(matcher.linearise(state, input)[2][:, :n].nan_to_num(0)))).max() > 1:
        gone = _along_the_equilibria(matcher, objective, torch.cat([state, input]))
        farthest = np.fmax.reduce(gone)
        turns_back = (np.fmax.accumulate(gone) - gone > CLOSE_ENOUGH).any(0)
        limits = np.where(turns_back & (farthest > CLOSE_ENOUGH), SAFE_SHARE * farthest, np.inf).reshape(m, 2)
    return state[:m, None] + state.new_tensor(limits * [-1, 1]) * objective.states.half_range[:m, None]


def _along_the_equilibria(matcher: LocalModel, objective: Objective, start: Tensor) -> np.ndarray:
    """Return how far each reading gets down and up, while the others stay, ``(STRIDES, 2 m)``. NaN past a bound.

    Each stride goes along the last one's part in the null space, and takes Newton's step back onto the curve.
    """
    m, n = objective.readings, len(objective.setpoint)
    scale, units = torch.cat([objective.states.half_range, objective.inputs.half_range]), np.eye(m, len(start))
    ways = np.repeat(units, 2, 0) * np.tile([-1, 1], m)[:, None]
    others = units * (ways[:, :m] == 0)[..., None]
    moved, heading, inside, gone = 0 * ways, ways, np.ones(2 * m, bool), []
    for _ in range(STRIDES):
        states, inputs = (start + scale * start.new_tensor(moved)).tensor_split([n], 1)
        step = matcher.at(states, inputs)
        drifts = on_host(objective.wrapped(step.mean - states) / scale[:n])
        slopes = on_host(step.jacobian * scale / scale[:n, None]) - np.eye(n, len(start))
        rows = np.nan_to_num(np.concatenate([slopes, others], 1))
        inverse = np.linalg.pinv(rows)
        heading = heading - (inverse @ rows @ heading[..., None])[..., 0]
        heading = heading / np.linalg.norm(heading, axis=1, keepdims=True).clip(1e-3)
        back = (inverse[..., :n] @ np.nan_to_num(drifts)[..., None])[..., 0]
        inside &= (on_host(objective.inputs.to_unit(inputs).abs()) <= 1).all(1) & (np.abs(back) < STRIDE).all(1)
        gone.append(np.where(inside, (moved * ways).sum(1), np.nan))
        moved = moved + (STRIDE * heading - back) * inside[:, None]
    return np.array(gone)
