"""A band and a price for a policy that only tracks: coast under the cheapest input, and else track the nearest edge."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.module import Float64Module
from ...bands import edges
from ..objective import Objective
from ..situation import Situation

# Where an input is free, a reading keeps so many deviations from an edge.
CLEARANCE = 3.0


class Coast(NamedTuple):
    """Of S plants."""

    input: Tensor  # (S, p)
    hold: Tensor  # (S,): for which that keeps the readings in their band, or 0
    offset: Tensor  # (S, m): from the setpoint to the point that is to be tracked otherwise


class CoastingRule(Float64Module):
    """The model as it is linearised at rest, in half-ranges, for H holds that come longest first.

    Args:
        holds: ``(H,)``.
        responses: Of the readings after each, to the state's and the input's distance from rest, ``(H, m, n + p)``.
        deviations: Of those readings, ``(H, m)``.
        giving: How far past an edge each reading rests, for a unit price of each unit input, ``(m, p)``.
        resting: The unit error and the unit input at rest, ``(n + p,)``.
        tracked: Which of the holds is the one at rest, ``()``.
    """

    holds: Tensor
    responses: Tensor
    deviations: Tensor
    giving: Tensor
    resting: Tensor
    tracked: Tensor

    def __init__(
        self, holds: Tensor, responses: Tensor, deviations: Tensor, giving: Tensor, resting: Tensor, tracked: Tensor
    ) -> None:
        super().__init__()
        self._register(
            holds=holds, responses=responses, deviations=deviations, giving=giving, resting=resting, tracked=tracked
        )

    def forward(self, objective: Objective, situation: Situation) -> Coast:
        assert situation.outlook is not None
        (m, p, _), box = objective.task.sizes, objective.inputs
        scale, (state, input) = objective.states.half_range[:m], self.resting.tensor_split([-p])
        price = situation.outlook.prices.at(0) * box.half_range
        steady, (least, most) = input + situation.input_shift() / box.half_range, objective.extreme_inputs()
        cheapest = torch.where(price > 0, least, torch.where(price < 0, most, objective.admit(steady.expand_as(price))))

        error = objective.unit_error(situation.planned_state()) - state
        target = objective.setpoint + (0 if situation.target is None else situation.target.state)
        at_rest = objective.wrapped(target[..., :m] - situation.outlook.setpoints.at(0)) / scale + state[:m]
        reached = at_rest + torch.cat([error, cheapest - steady], 1) @ self.responses.mT

        # Rounded off by its noise, a quadratic cost's slope meets the price's so many deviations past the edge.
        slopes = price.abs() @ self.giving.T / self.deviations[:, None]
        past = (slopes + (-torch.expm1(-2 * slopes)).log() / 2).clamp_min(-CLEARANCE) * self.deviations[:, None]
        low, high = (edge / scale for edge in edges(situation.outlook.widths.at(0)))
        low, high = (low - past).clamp_max(0), (high + past).clamp_min(0)
        stays = ((low < reached) & (reached < high)).all(2).flip(0).cumprod(0).flip(0)
        offset = reached.clamp(low, high)[self.tracked.long()] * scale
        return Coast(box.from_unit(cheapest), (self.holds[:, None] * stays).amax(0), offset)
