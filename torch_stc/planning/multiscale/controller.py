"""The default controller: a search over one hold, up to the cost to go."""

from __future__ import annotations

import copy
import itertools
import math
from typing import Any

import torch
from torch import Tensor

from ..._core.tensors import chunk_size, identity
from ...dynamics import Observer
from ...dynamics.first_order import FirstOrderMatcher
from ...estimation import Belief
from ...estimation.tracker import first_inputs
from ...task import Task
from ..controller import Controller
from ..limits import Limits, Planes
from ..link import Link
from ..situation import Situation
from .estimation_cost import EstimationCost
from .lookahead import Goal, Lookahead, Settling
from .route import Following, Route
from .shortcut import Shortcut
from .value import Value
from .waste import Waste

MOST_LEVEL_STARTS = 9
OPTIONAL_PARTS: dict[str, Any] = {
    "route": Route,
    "shortcut": Shortcut,
    "estimation_cost": EstimationCost,
    "recoverable": Planes,
    "waste": Waste,
}


class LookaheadController(Controller, kind="lookahead"):
    """Chooses input and hold together, by looking one hold ahead to the cost to go.

    Args:
        task: The task.
        matcher: The model.
        observer: Its observer, if any.
        value: The cost to go.
        limits: The task's limits, if any.
        route: A path to follow from afar, if any.
        shortcut: A draft's way around the search, if any.
        estimation_cost: With an observer, what the filter's covariance costs. Without it, holds ignore the drift.
        recoverable: For an unstable plant with an observer, the states that the inputs can bring back.
        waste: A faint cost on redundant inputs, if there are any.
        holds: The H holds to choose from, longest first.
        rate: The cost per step at rest.
        gains: Each hold's LQR gain, ``(H, p, n + 1)``.
        rest: The unit error and the unit input at rest, ``(n + p,)``.
        spans: Each hold's search starts from the LQR input, and from the resting input moved by ± these.
        rounds: The Newton steps that a rollout checks.
        paced: Whether ``value`` may be far too low, so that holds must be compared per step.
    """

    predicts = True
    gains: Tensor
    rest: Tensor

    def __init__(
        self,
        task: Task,
        matcher: FirstOrderMatcher,
        observer: Observer | None,
        value: Value,
        limits: Limits | None,
        route: Route | None,
        shortcut: Shortcut | None,
        estimation_cost: EstimationCost | None = None,
        recoverable: Planes | None = None,
        waste: Waste | None = None,
        *,
        holds: tuple[int, ...],
        rate: float,
        gains: Tensor,
        rest: Tensor,
        spans: tuple[float, ...] = (2.0,),
        rounds: int = 1,
        paced: bool = False,
    ) -> None:
        super().__init__(task, matcher, observer)
        self.value, self.limits, self.route, self.shortcut = value, limits, route, shortcut
        self.holds, self.rate, self.spans, self.rounds, self.paced = holds, rate, spans, rounds, paced
        self.estimation_cost, self.recoverable, self.waste = estimation_cost, recoverable, waste
        self._register(gains=gains, rest=rest)

    def allow_for_estimation(self, cost: EstimationCost) -> None:
        """Choose holds by the filter's covariance and drift from now on.

        Each drift's cost per step at rest is found by this controller's own search, so that it favours no hold.
        """
        motion, objective, n = self.motion(), self.objective, self.value.region.shape[0]
        state, input = objective.state(self.rest[:n]), objective.inputs.from_unit(self.rest[n:])
        delay = motion.step_map(state, input).repeated(len(first_inputs(motion, objective.task)))
        at_rest = motion.certain(state.expand(len(cost.drifts), -1))
        at_rest = at_rest._replace(covariance=delay(cost.steady), drift=cost.drifts, filtered=cost.steady)

        self.estimation_cost = copy.deepcopy(cost)
        self.estimation_cost.rates.zero_()
        error, spread = objective.unit_belief(at_rest.state, at_rest.covariance[:, :n, :n])
        now = self.value.expected(error[None], spread)[0] + cost.of_covariance(cost.steady, cost.index(cost.drifts))
        rates = ((self.options(Situation(at_rest))[1] - now) / self._lengths()).amin(0)
        # Beside a limit, a large drift is fined at any hold. That must not pass for the cost of resting.
        most = 2 * cost.rates.abs() + Link.of(objective.task).price / objective.task.min_hold
        self.estimation_cost.rates.copy_(rates.fmin(most))

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        if self.shortcut is not None and self.matcher is not None and len(situation.belief.state) == 1:
            linear = self.linear_inputs(self.objective.unit_error(situation.belief.state))
            if decision := self.shortcut.decide(self.matcher, self.objective, situation, linear):
                return decision
        inputs, totals = self.options(situation)
        total, best = totals.min(0, keepdim=True)
        hold = torch.where(total.isfinite(), totals.new_tensor(self.holds)[best], torch.nan)[0]
        return self.objective.inputs.from_unit(inputs.take_along_dim(best[..., None], 0)[0]), hold

    def options(self, situation: Situation) -> tuple[Tensor, Tensor]:
        """Return each hold's best unit input ``(H, S, p)``, and what it costs beyond resting as long, ``(H, S)``."""
        count, n = situation.belief.state.shape
        size = chunk_size(sum(self.holds) * 8 * n * len(self.spans or [0]), self.device)
        parts = [self._options(situation.take(slice(first, first + size))) for first in range(0, count, size)]
        inputs, totals = zip(*parts, strict=True)
        return torch.cat(inputs, 1), torch.cat(totals, 1)

    @torch.inference_mode()
    def _options(self, situation: Situation) -> tuple[Tensor, Tensor]:
        error = self.objective.unit_error(situation.planned_state())
        shift = situation.input_shift() / self.objective.inputs.half_range
        # The corners of a region with hidden states are fitted poorly, and what lies beyond inherits their value.
        wary = self.observer is not None and self.value.remainder is not None
        settling = Settling(self.objective, self.value, wary, self.recoverable)
        starts = self.linear_inputs(error) + shift
        if self.route is None:
            inputs, totals = self._search(settling, situation, starts)
            return inputs, self._paced(totals, error) if self.paced else totals
        phase, near = self.route.locate(self.objective, error, self.value.base(error))
        totals = torch.empty_like(starts[..., 0])
        if near.any():
            along = (self.route.inputs_at(self.objective, error, phase) + shift)[near].expand(len(self.holds), -1, -1)
            following = Following(self.objective, self.route, phase[near])
            starts[:, near], totals[:, near] = self._search(following, situation.take(near), along)
        if not near.all():
            starts[:, ~near], totals[:, ~near] = self._search(settling, situation.take(~near), starts[:, ~near])
        return starts, totals

    def _search(self, goal: Goal, situation: Situation, guesses: Tensor) -> tuple[Tensor, Tensor]:
        """Search each hold from its guess ``(H, S, p)`` and from the coarse inputs."""
        coarse = self.coarse_inputs()[None, 1:, None].expand(len(guesses), -1, guesses.shape[1], -1)
        starts = torch.cat([self.objective.admit(guesses)[:, None], coarse], 1)
        holds = [hold for hold in self.holds for _ in range(starts.shape[1])]
        belief, beyond_resting = self._planned(situation.belief)
        situation = situation._replace(belief=belief)
        parts = self.motion(), self.objective, self.limits, goal
        options = Lookahead(*parts, situation, holds, starts.flatten(0, 1), self.waste)
        inputs, totals = options.finish(self.rounds)
        totals, best = totals.unflatten(0, starts.shape[:2]).min(1, keepdim=True)
        inputs = inputs.unflatten(0, starts.shape[:2]).take_along_dim(best[..., None], 1)
        return inputs[:, 0], totals[:, 0] + beyond_resting

    def _planned(self, belief: Belief) -> tuple[Belief, Tensor]:
        """Return the belief with a drift that was planned for, and what to add to each hold's total, ``(H, S)``."""
        cost = self.estimation_cost
        if cost is None or belief.drift is None or belief.filtered is None:
            return belief._replace(drift=None), -self.rate * self._lengths()
        index = cost.index(belief.drift)
        added = cost.after_holds(belief.filtered, index) - cost.rates[index] * self._lengths()
        return belief._replace(drift=cost.drifts[index]), added

    def _lengths(self) -> Tensor:
        """Return each hold's mean length with its overruns, ``(H, 1)``."""
        return self.rest.new_tensor(self.holds)[:, None] + Link.of(self.objective.task).overrun

    def _paced(self, totals: Tensor, error: Tensor) -> Tensor:
        """Credit each hold with what the value overlooks per step. Otherwise putting that off would look free."""
        lengths = self._lengths()
        overlooked = ((totals - self.value(error)) / lengths).amin(0)
        # No more than a step's cost can be overlooked. Anything above that is a fine for passing a limit.
        step_cost = self.objective.error_cost(error * self.objective.states.half_range)
        return totals - overlooked.minimum(step_cost).clamp_min(0) * lengths

    def narrowed(self, holds: tuple[int, ...]) -> LookaheadController:
        """Return a copy that chooses among only some of its holds."""
        narrow = copy.deepcopy(self)
        places = [self.holds.index(hold) for hold in holds]
        narrow.holds, narrow.gains = holds, self.gains[places]
        if narrow.estimation_cost is not None:
            narrow.estimation_cost.maps = narrow.estimation_cost.maps[:, places]
        return narrow

    def linear_inputs(self, error: Tensor) -> Tensor:
        """Return each hold's LQR input ``(H, S, p)`` for unit errors ``(S, n)``, not yet clipped."""
        return error @ self.gains[..., :-1].mT + self.gains[:, None, :, -1]

    def coarse_inputs(self) -> Tensor:
        """Return the resting input, then inputs spread around it, or all levels if they are few. ``(J, p)``."""
        rest, levels = self.rest[-self.gains.shape[1] :], self.objective.task.input_levels
        if levels is not None and math.prod(len(each) if each else math.inf for each in levels) <= MOST_LEVEL_STARTS:
            others = [self.objective.inputs.to_unit(rest.new_tensor(list(itertools.product(*filter(None, levels)))))]
        else:
            others = [rest + sign * span * identity(rest) for span in self.spans for sign in (1, -1)]
        return self.objective.admit(torch.cat([rest[None], *others]))

    def cost_to_go(self, state: Tensor) -> Tensor:
        errors = torch.cat([self.rest[None, : state.shape[1]], self.objective.unit_error(state)])
        values = self.value(errors)
        return values[1:] - values[0]

    def pack(self) -> dict[str, Any]:
        search = {
            "holds": self.holds,
            "rate": self.rate,
            "spans": self.spans,
            "rounds": self.rounds,
            "paced": self.paced,
        }
        parts = {name: getattr(self, name) for name in ("value", "limits", *OPTIONAL_PARTS)}
        return {name: part and part.pack() for name, part in parts.items()} | {"search": super().pack() | search}

    @classmethod
    def unpack(cls, task: Task, fields: dict[str, Any]) -> Controller:
        optional = {name: kind(**fields[name]) if fields.get(name) else None for name, kind in OPTIONAL_PARTS.items()}
        parts: dict[str, Any] = {"value": Value.unpack(fields["value"]), "limits": Limits.unpack(fields.get("limits"))}
        return cls(task, fields["matcher"], fields["observer"], **parts | optional | fields["search"])
