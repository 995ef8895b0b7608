"""Small parts of a lookahead: a shorter search, and a cost on redundant inputs."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .problem import Part, Problem


class LazySearch(Part, kind="lazy_search"):
    """Checks Newton's step by a second rollout only where it is long. If ``narrow``, it starts from LQR alone."""

    def __init__(self, narrow: bool) -> None:
        super().__init__()
        self.narrow = narrow

    def amend(self, problem: Problem) -> Problem:
        return problem._replace(lazy=True, spans=() if self.narrow else problem.spans)

    def pack(self) -> dict[str, Any]:
        return {"narrow": self.narrow}


class RedundancyCost(Part, kind="redundancy_cost"):
    """A faint cost on inputs that work against each other, such as a heater and a cooler. It only breaks ties.

    It is |directions (u − idle)|² for a unit input u, less its value at rest.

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

    def amend(self, problem: Problem) -> Problem:
        return problem._replace(input_cost=lambda unit: self._square(unit) - self._square(self.resting))

    def _square(self, unit: Tensor) -> Tensor:
        return ((unit - self.idle) @ self.directions.T).square().sum(-1)
