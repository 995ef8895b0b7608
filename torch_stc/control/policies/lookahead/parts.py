"""Small parts of a lookahead: a shorter search, a cost on redundant inputs, and a comparison of holds per step."""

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
        # A preview's closures are for its one plant, and its first guess is no LQR's.
        if problem.setpoint_shifts is not None:
            return problem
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


class PerStepComparison(Part, kind="per_step_comparison"):
    """For a cost to go that may be far too low: credits each hold with the cost per step that it overlooks.

    Otherwise the shortest hold would always win, since it puts off the most of that cost.
    """

    def amend(self, problem: Problem) -> Problem:
        # A preview brings its own cost to go.
        if problem.setpoint_shifts is not None:
            return problem
        objective, lengths = problem.objective, problem.lengths
        error = objective.unit_error(problem.situation.planned_state())
        # No more than a step's cost can be overlooked. Anything above that is a penalty for passing a limit.
        step_cost = objective.error_cost(error * objective.states.half_range)

        def score(totals: Tensor) -> Tensor:
            scores = problem.score(totals)
            overlooked = ((scores - problem.value(error)) / lengths).amin(0)
            return scores - overlooked.minimum(step_cost).clamp_min(0) * lengths

        return problem._replace(score=score)
