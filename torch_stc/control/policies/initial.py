"""The policy that episodes explore with: LQR where the plant is as good as linear, and the lookahead elsewhere.

Most exploring happens near the setpoint, so most of its decisions need no search.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.tensors import Float64Module
from ...estimation import Belief
from ...task import Task
from ..controller import Controller
from ..outlook import Outlook
from ..situation import Situation
from .lookahead import LookaheadController

# The linear model may miss by this share of a hold's size, over the whole hold, plus so many half-ranges.
MISS_SHARE, MISS = 0.15, 2e-3


class HoldCosts(Float64Module):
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


class InitialPolicy(LookaheadController, kind="initial_policy"):
    """A lookahead that first tries the LQR input, with the hold that is best on the linear model ``costs``."""

    def __init__(self, *arguments: Any, costs: HoldCosts, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self.costs = costs

    def horizon(self, belief: Belief, outlook: Outlook) -> np.ndarray:
        return np.ones(len(belief.state), int)

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        return (len(situation.belief.state) == 1 and self._by_lqr(situation)) or super().decide(situation)

    def _by_lqr(self, situation: Situation) -> tuple[Tensor, Tensor] | None:
        """Return one plant's input and hold, unless the input saturates or the linear model misleads."""
        objective, costs, box = self.objective, self.costs, self.objective.inputs
        covariance, n = situation.belief.covariance, len(objective.setpoint)
        error = objective.unit_error(situation.planned_state())
        inputs = self.lqr(error)
        w = torch.cat([pad(error, (0, 1), value=1.0).expand(len(inputs), -1), inputs[:, 0]], 1)
        # The variance of a load counts as that of the input.
        scales = torch.cat([objective.states.half_range, box.half_range])[: covariance.shape[1]]
        places = [place for place in range(len(scales) + 1) if place != n]
        traces = (costs.forms[:, places][:, :, places] * covariance / scales / scales[:, None]).sum((1, 2))
        best = ((w[:, None] @ costs.forms @ w[..., None])[:, 0, 0] + traces).nan_to_num(torch.inf).argmin()
        unit = inputs[best] + situation.input_shift() / box.half_range

        ends = torch.stack([w[best], costs.flows[best] @ w[best]])
        assert self.matcher is not None
        reached = self.matcher.mean(objective.state(ends[:, :n]), box.from_unit(ends[:, n + 1 :]))
        miss = (objective.unit_error(reached) - ends @ costs.step[:n].T).norm(dim=1).mean() * costs.holds[best]
        if miss <= MISS_SHARE * ends[:, :n].norm(dim=1).max() + MISS and unit.abs().max() <= 1:
            return box.from_unit(unit), costs.holds[best, None]
        return None

    def pack(self) -> dict[str, Any]:
        return super().pack() | {"costs": self.costs.pack()}

    @classmethod
    def unpack(cls, task: Task, fields: dict[str, Any]) -> Controller:
        return super().unpack(task, fields | {"costs": HoldCosts(**fields["costs"])})
