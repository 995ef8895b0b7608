"""What a plan pays for going where the data do not reach.

There the model's error has the variance of ``dynamics.support``. It is the same error at each step, so in a hold of h
steps it adds up to h² times that variance, which the cost to go then charges.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....bands import edges
from ....dynamics.support import Support
from ....estimation import Belief
from ...objective import Objective
from .linear_model import Path, Signals
from .terms import Walls

# The cost to go lets any input undo an error. Where the data span only a share of the inputs' range, down to this one,
# it underrates an error in proportion.
LEAST_SHARE = 0.05


class Extrapolation(NamedTuple):
    """Its cost for S plants, at each step and for each step of a hold."""

    moves: Walls  # of the readings, from where they are now
    inputs: Walls  # on the unit input

    @classmethod
    def of(
        cls, support: Support, objective: Objective, belief: Belief, signals: Signals, form: Tensor, resting: Tensor
    ) -> Extrapolation:
        """Where a plant is, and where it is told to go, is no plan's choice.

        So those readings are free, and the unit input ``(S, p)`` that is ``resting`` there.
        """
        (m, p, _), n, box = objective.task.sizes, len(objective.setpoint), objective.inputs
        to_go = form.diagonal(dim1=1, dim2=2)[:, :n] / objective.states.half_range**2
        shares = ((support.high - support.low)[n : n + p] / (box.high - box.low)).clamp(LEAST_SHARE, 1)
        weights = shares.reciprocal().mean() * to_go @ support.slopes.square()

        readings = support.placed(belief.state)[:, :m]
        wanted = objective.wrapped(signals.setpoints[..., :m] - readings[:, None])
        below, above = (0, 0) if signals.widths is None else edges(signals.widths)
        down = (support.low[:m] - readings).minimum((wanted + below).amin(1)).clamp_max(0)
        up = (support.high[:m] - readings).maximum((wanted + above).amax(1)).clamp_min(0)

        load = torch.zeros_like(weights[:, :p]) if belief.load is None else belief.load
        least, most = (
            box.to_unit(support.low[n : n + p] - load.clamp_min(0)),
            box.to_unit(support.high[n : n + p] - load.clamp_max(0)),
        )
        least, most = least.minimum(resting), most.maximum(resting)
        parts = (down, up, weights[:, :m]), (least, most, weights[:, n : n + p] * box.half_range**2)
        return cls._make(Walls._make(part[:, None, None] for part in walls) for walls in parts)

    def readings(self, path: Path) -> Walls:
        """Return the walls around the start of a path, since that may lie on any turn of an angle."""
        down, up, weight = self.moves
        start = path.states[:, None, :1, : down.shape[3]]
        return Walls(start + down, start + up, weight)

    def along(self, path: Path, gaps: Tensor) -> Tensor:
        """Return its sum ``(S,)`` over intervals of ``gaps`` ``(S, N)``."""
        readings = path.states[:, None, 1:, : self.moves.low.shape[3]]
        return ((self.readings(path).value(readings) + self.inputs.value(path.inputs[:, None]))[:, 0] * gaps).sum(1)
