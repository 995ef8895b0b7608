"""A draft's decisions where the plant is as good as linear, which is where most exploring happens. No search."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.tensors import Float64Module
from ...dynamics.first_order import FirstOrderMatcher
from ..objective import Objective
from ..situation import Situation

# The plane may miss by this share of a hold's size, over the whole hold, plus so many half-ranges.
MISS_SHARE, MISS = 0.15, 2e-3


class Shortcut(Float64Module):
    """The linear-quadratic plan for H holds, in w = (unit error, 1, unit input).

    Args:
        forms: What each hold costs beyond resting as long, its cost to go included, ``(H, w, w)``.
        flows: The map to the w at each hold's last step, ``(H, w, w)``.
        step: The map over one step, ``(w, w)``.
        holds: ``(H,)``.
    """

    forms: Tensor
    flows: Tensor
    step: Tensor
    holds: Tensor

    def __init__(self, forms: Tensor, flows: Tensor, step: Tensor, holds: Tensor) -> None:
        super().__init__()
        self._register(forms=forms, flows=flows, step=step, holds=holds)

    def decide(
        self, matcher: FirstOrderMatcher, objective: Objective, situation: Situation, inputs: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Return the best of the unit inputs ``(H, 1, p)`` and its hold, unless it saturates or the plane misleads."""
        box, (state, covariance), n = objective.inputs, situation.belief[:2], len(objective.setpoint)
        w = torch.cat([pad(objective.unit_error(state), (0, 1), value=1.0).expand(len(inputs), -1), inputs[:, 0]], 1)
        # A load's doubt is doubt about the input.
        scales = torch.cat([objective.states.half_range, box.half_range])[: covariance.shape[1]]
        places = [place for place in range(len(scales) + 1) if place != n]
        doubts = (self.forms[:, places][:, :, places] * covariance / scales / scales[:, None]).sum((1, 2))
        best = ((w[:, None] @ self.forms @ w[..., None])[:, 0, 0] + doubts).nan_to_num(torch.inf).argmin()
        unit = inputs[best] + situation.input_shift() / box.half_range

        ends = torch.stack([w[best], self.flows[best] @ w[best]])
        reached = objective.unit_error(matcher.mean(objective.state(ends[:, :n]), box.from_unit(ends[:, n + 1 :])))
        miss = (reached - ends @ self.step[:n].T).norm(dim=1).mean() * self.holds[best]
        if miss <= MISS_SHARE * ends[:, :n].norm(dim=1).max() + MISS and unit.abs().max() <= 1:
            return box.from_unit(unit), self.holds[best, None]
        return None
