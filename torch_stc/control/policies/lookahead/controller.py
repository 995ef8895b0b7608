"""The Bellman backup as a controller: it searches each hold's best input, up to the cost to go at that hold's end."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ...._core.batches import on_host, take
from ...._core.tensors import Float64Module, chunk_size, identity
from ....dynamics import Observer
from ....dynamics.local_model import LocalModel
from ....task import Task
from ...controller import Controller
from ...limits import Limits
from ...link import Link
from ...outlook import Outlook
from ...situation import Situation
from .problem import Part, Problem
from .search import Search
from .value import Value

MOST_LEVEL_STARTS = 9
# A lazy search prices the step of only so many of each plant's holds.
CONTENDERS = 5
# About the most nodes of a rollout that does not take every step.
NODES = 64
SomePart = TypeVar("SomePart", bound=Part)


class LQRGains(Float64Module):
    """The linear feedback of each of H holds, around the model's equilibrium.

    Args:
        holds: Longest first.
        gains: From (unit error, 1) to the unit input, ``(H, p, n + 1)``.
        error: The unit error at the equilibrium, ``(n,)``.
        input: The unit input there, ``(p,)``.
    """

    gains: Tensor
    error: Tensor
    input: Tensor

    def __init__(self, holds: tuple[int, ...], gains: Tensor, error: Tensor, input: Tensor) -> None:
        super().__init__()
        self.holds = holds
        self._register(gains=gains, error=error, input=input)

    def forward(self, error: Tensor) -> Tensor:
        """Return each hold's unit input ``(H, S, p)`` for unit errors ``(S, n)``, not yet clipped."""
        return error @ self.gains[..., :-1].mT + self.gains[:, None, :, -1]

    def pack(self) -> dict[str, Any]:
        return super().pack() | {"holds": self.holds}


class LookaheadController(Controller, kind="lookahead"):
    """Chooses input and hold together, by looking one hold ahead to the cost to go.

    Value iteration, exploring and swing-ups use it.

    Args:
        task: The task.
        matcher: The model.
        observer: Its observer, if any.
        value: The cost to go.
        lqr: The holds to choose from, and the inputs that their searches start from.
        limits: The task's limits, if any.
        parts: What amends the problem of each decision.
    """

    predicts = has_cost_to_go = True

    def __init__(
        self,
        task: Task,
        matcher: LocalModel,
        observer: Observer | None,
        value: Value,
        lqr: LQRGains,
        limits: Limits | None,
        parts: Iterable[Part],
    ) -> None:
        super().__init__(task, matcher, observer)
        self.value, self.lqr, self.limits, self.parts = value, lqr, limits, torch.nn.ModuleList(parts)

    def part(self, kind: type[SomePart]) -> SomePart | None:
        """Return its part of a kind, if it has one."""
        return next((part for part in self.parts if isinstance(part, kind)), None)

    def heeds(self, outlook: Outlook) -> bool:
        """A plan takes them. Episodes are meant to stay near the setpoint, and a swing-up to get there."""
        return True

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        inputs, scores = self._options(situation, self.lqr.holds, best_only=True)
        if situation.earliest is not None:
            too_soon = np.array(self.lqr.holds)[:, None] < situation.earliest[:, 0].clip(max=self.lqr.holds[0])
            scores = scores.masked_fill(torch.from_numpy(too_soon).to(scores.device), torch.inf)
        score, best = scores.min(0, keepdim=True)
        hold = torch.where(score.isfinite(), scores.new_tensor(self.lqr.holds)[best], torch.nan)[0]
        return self.objective.inputs.from_unit(inputs.take_along_dim(best[..., None], 0)[0]), hold

    def options(self, situation: Situation, holds: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the best unit input ``(H, S, p)`` of each of some of its holds, and their scores ``(H, S)``."""
        return self._options(situation, holds, best_only=False)

    def _options(self, situation: Situation, holds: Sequence[int], *, best_only: bool) -> tuple[Tensor, Tensor]:
        """With ``best_only``, the inputs of holds that cannot win may be left as they were guessed."""
        count, n = situation.belief.state.shape
        size = chunk_size(
            len(holds) * (min(max(holds), NODES) if self.spacing and self.limits is None else max(holds)) * 2 * n,
            self.device,
        )
        chunks = [
            self._solve(take(situation, slice(first, first + size)), holds, best_only)
            for first in range(0, count, size)
        ]
        inputs, scores = zip(*chunks, strict=True)
        return torch.cat(inputs, 1), torch.cat(scores, 1)

    def problem(self, situation: Situation, holds: Sequence[int]) -> Problem:
        """Return the problem of reaching the setpoint at the least cost, before any part has amended it."""
        objective, value = self.objective, self.value
        places = [self.lqr.holds.index(hold) for hold in holds]
        lqr_inputs = self.lqr(objective.unit_error(situation.planned_state()))[places]
        return Problem(
            objective,
            value,
            situation,
            tuple(holds),
            places,
            lengths=lqr_inputs.new_tensor(holds)[:, None] + Link.of(objective.task).overrun,
            guesses=lqr_inputs + situation.input_shift() / objective.inputs.half_range,
            rate=value.rate,
            state_cost=objective.state_cost,
            terminal_cost=lambda ends: value.expected(ends.error, ends.spread),
            spacing=self.spacing,
        )

    @torch.inference_mode()
    def _solve(self, situation: Situation, holds: Sequence[int], best_only: bool) -> tuple[Tensor, Tensor]:
        problem = self._amended(situation, holds)
        # Each hold is searched from its guess, and from a few inputs far from it.
        starts = self.objective.admit(problem.guesses)[:, None]
        if problem.spans or self.objective.task.input_levels is not None:
            others = self.coarse_inputs(problem.spans)[None, 1:, None].expand(len(starts), -1, starts.shape[2], -1)
            starts = torch.cat([starts, others], 1)
        repeated_holds = [hold for hold in problem.holds for _ in range(starts.shape[1])]
        search = Search(problem, self.predictor(), self.limits, repeated_holds, starts.flatten(0, 1))
        if problem.lazy:
            inputs, totals = self._finish_lazily(problem, search, starts, best_only)
        else:
            inputs, totals = _best_start(starts, *search.finish(problem.rounds))
        return inputs, problem.score(totals - problem.rate * problem.lengths)

    def _amended(self, situation: Situation, holds: Sequence[int]) -> Problem:
        problem = self.problem(situation, holds)
        for part in self.parts:
            problem = cast(Part, part).amend(problem)
        return problem

    def _finish_lazily(
        self, problem: Problem, search: Search, starts: Tensor, best_only: bool
    ) -> tuple[Tensor, Tensor]:
        """Take one step. Search on from there for each plant whose best option has gone too far to be trusted."""
        # Newton's model ranks the holds well only on a linear plant, and knows nothing of limits or of other starts.
        is_ranked = best_only and self.spacing == math.inf and self.limits is None and starts.shape[1] == 1
        proposal = search.step(CONTENDERS if is_ranked else None)
        inputs, totals, short = _best_start(starts, proposal.inputs, proposal.totals, proposal.short)
        best = problem.score(totals - problem.rate * problem.lengths).argmin(0, keepdim=True)
        rows = np.flatnonzero(~on_host(short.gather(0, best)[0]))
        if not len(rows):
            return inputs, totals
        if len(rows) < totals.shape[1]:
            problem = self._amended(take(problem.situation, rows), problem.holds)
        found, checked = Search(problem, search.predictor, self.limits, problem.holds, inputs[:, rows]).finish(0)
        first_inputs, first_totals = (
            part[:, rows] for part in _best_start(starts, starts.flatten(0, 1), proposal.before)
        )
        inputs[:, rows] = torch.where((checked <= first_totals)[..., None], found, first_inputs)
        totals[:, rows] = checked.minimum(first_totals)
        return inputs, totals

    def coarse_inputs(self, spans: tuple[float, ...]) -> Tensor:
        """Return the resting unit input, then inputs spread around it, or all levels if they are few. ``(J, p)``."""
        resting, levels = self.lqr.input, self.objective.task.input_levels
        if levels is not None and math.prod(len(each) if each else math.inf for each in levels) <= MOST_LEVEL_STARTS:
            combinations = resting.new_tensor(list(itertools.product(*filter(None, levels))))
            others = [self.objective.inputs.to_unit(combinations)]
        else:
            others = [resting + sign * span * identity(resting) for span in spans for sign in (1, -1)]
        return self.objective.admit(torch.cat([resting[None], *others]))

    def value_at(self, state: Tensor) -> Tensor:
        values = self.value(torch.cat([self.lqr.error[None], self.objective.unit_error(state)]))
        return values[1:] - values[0]

    def pack(self) -> dict[str, Any]:
        parts = [(part.kind, part.pack()) for part in cast(Iterable[Part], self.parts)]
        limits = self.limits and self.limits.pack()
        return {"value": self.value.pack(), "lqr": self.lqr.pack(), "limits": limits, "parts": parts}

    @classmethod
    def unpack(cls, task: Task, fields: dict[str, Any]) -> Controller:
        modules = {
            "value": Value.unpack(fields["value"]),
            "lqr": LQRGains(**fields["lqr"]),
            "limits": Limits.unpack(fields["limits"]),
            "parts": [Part.kinds[kind](**packed) for kind, packed in fields["parts"]],
        }
        return super().unpack(task, fields | modules)


def _best_start(starts: Tensor, inputs: Tensor, totals: Tensor, *more: Tensor) -> tuple[Tensor, ...]:
    """Of the results ``(H J, S, …)`` of ``starts`` ``(H, J, S, p)``, return each hold's with the least total."""
    if starts.shape[1] == 1:
        return inputs, totals, *more
    best = totals.view(starts.shape[:3]).argmin(1, keepdim=True)
    others = (part.view(starts.shape[:3]).gather(1, best)[:, 0] for part in (totals, *more))
    return inputs.reshape(starts.shape).take_along_dim(best[..., None], 1)[:, 0], *others
