"""What a plan pays for going where the data do not reach.

There the model's error has the variance of ``dynamics.support``. It is the same error at each step, so in a hold of h
steps it adds up to h² times that variance, which the cost to go then charges.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.coordinates import wrap_around
from ....bands import edges
from ....dynamics.support import Support
from ....estimation import Belief
from ...objective import Objective
from .linear_model import Path, Signals
from .terms import Walls

# The cost to go knows no bounds on the inputs, so it underrates what an error costs in a large move.
UNDERRATED = 4.0


class Extrapolation(NamedTuple):
    """Its cost for S plants, at each step and for each step of a hold."""

    readings: Walls
    inputs: Walls  # on the unit input

    @classmethod
    def of(
        cls, support: Support, objective: Objective, belief: Belief, signals: Signals, form: Tensor
    ) -> Extrapolation:
        """Where a plant is, and where it is told to go, is no plan's choice. So those readings are free."""
        (m, p, _), n, box = objective.task.sizes, len(objective.setpoint), objective.inputs
        weights = UNDERRATED * form.diagonal(dim1=1, dim2=2)[:, :n] / objective.states.half_range**2 @ support.slopes**2

        state = belief.state[:, :m]
        turns = state - wrap_around(state, support.angle_centres[:m], support.angles)
        wanted = state[:, None] + objective.wrapped(signals.setpoints[..., :m] - state[:, None])
        lower, upper = (0, 0) if signals.widths is None else edges(signals.widths)
        low = (support.low[:m] + turns).minimum(state).minimum((wanted + lower).amin(1))
        high = (support.high[:m] + turns).maximum(state).maximum((wanted + upper).amax(1))

        load = torch.zeros_like(weights[:, :p]) if belief.load is None else belief.load
        least, most = (box.to_unit(edge[n : n + p] - load) for edge in (support.low, support.high))
        parts = (low, high, weights[:, :m]), (least, most, weights[:, n : n + p] * box.half_range**2)
        return cls._make(Walls._make(part[:, None, None] for part in walls) for walls in parts)

    def along(self, path: Path, gaps: Tensor) -> Tensor:
        """Return its sum ``(S,)`` over intervals of ``gaps`` ``(S, N)``."""
        readings = path.states[:, None, 1:, : self.readings.low.shape[3]]
        return ((self.readings.value(readings) + self.inputs.value(path.inputs[:, None]))[:, 0] * gaps).sum(1)
