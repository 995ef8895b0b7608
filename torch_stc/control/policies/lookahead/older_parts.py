"""Parts that no planner gives today. Controllers in files of format 1 to 3 need them to keep their decisions."""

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
