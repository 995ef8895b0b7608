"""A faint cost on inputs that work against each other, such as a heater and a cooler. It only breaks ties."""

from __future__ import annotations

from torch import Tensor

from ..._core.tensors import Float64Module
from ..objective import Objective
from ..resting import redundant_inputs
from ..riccati import Local

# Per step and squared half-range of the input, as a share of the state cost's curvature.
WEIGHT = 3e-4


class Waste(Float64Module):
    """The cost |directions (u − idle)|² of a unit input u, less its value at rest.

    Args:
        directions: The mixes of inputs that move no reading, scaled by the root of their cost, ``(k, p)``.
        idle: The unit input that is nearest to zero, ``(p,)``.
        resting: The unit input at rest, ``(p,)``.
    """

    directions: Tensor
    idle: Tensor
    resting: Tensor

    def __init__(self, directions: Tensor, idle: Tensor, resting: Tensor) -> None:
        super().__init__()
        self._register(directions=directions, idle=idle, resting=resting)

    @classmethod
    def of(cls, objective: Objective, rest: Local, curvature: float) -> Waste | None:
        """Return the cost, unless no input is redundant or the task prices its inputs itself."""
        directions = redundant_inputs(objective, rest)
        if objective.input_cost is not None or not len(directions):
            return None
        return cls(
            (WEIGHT * curvature) ** 0.5 * directions, objective.unit_idle_input(), objective.inputs.to_unit(rest.input)
        )

    def forward(self, unit: Tensor) -> Tensor:
        """Return the cost ``(...)`` of one step under ``(..., p)``."""
        return self._square(unit) - self._square(self.resting)

    def _square(self, unit: Tensor) -> Tensor:
        return ((unit - self.idle) @ self.directions.T).square().sum(-1)
