"""Parts that no planner gives today. Controllers in files up to format 7 need them to keep their decisions."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .problem import Ends, Part, Problem
from .terminal_set import penalised


class WideSearch(Part, kind="wide_search"):
    """Searches from more starts, with more Newton steps."""

    def __init__(self, spans: tuple[float, ...] = (2.0, 0.5), rounds: int = 2) -> None:
        super().__init__()
        self.spans, self.rounds = spans, rounds

    def amend(self, problem: Problem) -> Problem:
        return problem._replace(spans=self.spans, rounds=self.rounds)

    def pack(self) -> dict[str, Any]:
        return {"spans": self.spans, "rounds": self.rounds}


class RegionPenalty(Part, kind="region_penalty"):
    """Raises the cost to go of a hold whose readings end outside the bounds."""

    def amend(self, problem: Problem) -> Problem:
        def distance(ends: Ends) -> Tensor:
            beyond = ends.error - problem.value.inside(ends.error)
            return beyond[..., : problem.objective.readings].abs().amax(-1)

        return penalised(problem, distance)


class PerStepComparison(Part, kind="per_step_comparison"):
    """For a cost to go that may be far too low: credits each hold with the cost per step that it overlooks.

    Otherwise the shortest hold would always win, since it puts off the most of that cost.
    """

    def amend(self, problem: Problem) -> Problem:
        objective, lengths = problem.objective, problem.lengths
        error = objective.unit_error(problem.situation.planned_state())
        # No more than a step's cost can be overlooked. Anything above that is a penalty for passing a limit.
        step_cost = objective.error_cost(error * objective.states.half_range)

        def score(totals: Tensor) -> Tensor:
            scores = problem.score(totals)
            overlooked = ((scores - problem.value(error)) / lengths).amin(0)
            return scores - overlooked.minimum(step_cost).clamp_min(0) * lengths

        return problem._replace(score=score)
