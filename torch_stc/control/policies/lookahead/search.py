"""Find the best input for each of many (state, hold) pairs, by Newton's method along rollouts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core import finite_differences
from ...._core.batches import take
from ....estimation import Predictor
from ...limits import Limits
from ...link import Link
from ...newton import LinearConstraints, newton
from .problem import Ends, Problem
from .rollouts import RolloutIndex, Rollouts

STEP = 1e-4
FRACTIONS = (1.0, 0.5, 0.15)
# How far an unchecked step may move the input or the final state, in half-ranges.
POLISH_REACH = 0.1
# The price of passing a limit by a half-range, as a multiple of the best total. It outweighs any gain.
BREACH_PRICE = 1e4


class Proposal(NamedTuple):
    """A step for each option."""

    inputs: Tensor  # (H, S, p)
    totals: Tensor  # (H, S): as predicted there
    before: Tensor  # (H, S): the totals without the step
    short: Tensor  # (H, S): whether the prediction can be trusted


class Search:
    """The options of a problem's S plants, one per plant and entry of ``holds``, each with its current input.

    Args:
        problem: What to minimise.
        predictor: The model.
        limits: The task's limits, if any.
        holds: H holds, longest first, so that the options still running at any step come first.
        inputs: The allowed unit inputs to start from, ``(H, S, p)``.
    """

    def __init__(
        self, problem: Problem, predictor: Predictor, limits: Limits | None, holds: Sequence[int], inputs: Tensor
    ) -> None:
        self.problem, self.predictor, self.limits = problem, predictor, limits
        objective = self.objective = problem.objective
        self.shape, self._link = inputs.shape[:2], Link.of(objective.task)
        self.index = RolloutIndex(
            holds, inputs.shape[1], self._link, inputs, problem.spacing, every_step=limits is not None
        )
        situation = problem.situation._replace(belief=problem.situation.belief._replace(drift=problem.drift))
        self._situation = take(situation, np.tile(np.arange(inputs.shape[1]), len(holds)))
        # What to take from each step's state, so that the costs see it as the plan does.
        self._shift = None if situation.target is None else situation.target.state
        if self._shift is not None and len(self._shift) > 1:
            self._shift = self._shift[self.index.owner % inputs.shape[1]]
        self._offsets = finite_differences.offsets(inputs, STEP)[:, None]
        self._fractions = inputs.new_tensor(FRACTIONS)[:, None, None]
        self._reach = torch.full_like(self.index.lengths[:, None], 2.0)
        # The next level must stay within reach.
        self._least_reach = 2.0 * (objective.level_gaps() > 0)
        self.rollouts = self._roll(inputs.flatten(0, 1))
        self._breach_price: Tensor | float = 0.0
        if limits is not None:
            totals = self._totals(self.rollouts, self._offsets[:1])[0].view(self.shape)
            self._breach_price = BREACH_PRICE * totals.abs().amin(0).repeat(len(holds)) + 1e-9

    def stage_costs(self) -> Tensor:
        """Return what each option costs until the next message, that message included, ``(H, S)``."""
        return self._stage(self.rollouts.input[None], self.rollouts.mean[None], self.rollouts).view(self.shape)

    def breaches(self) -> Tensor:
        """Return how far each option passes the limits, summed over its steps, ``(H, S)``."""
        constraints, none = self._constraints(self.rollouts), torch.zeros_like(self.rollouts.input[None])
        return (
            (none[..., 0] if constraints is None else constraints.breach(none)).nan_to_num(torch.inf).view(self.shape)
        )

    def ends(self) -> tuple[Tensor, Tensor]:
        """Return the unit errors ``(G H, S, n)`` and their covariances at the next message, after each overrun."""
        ends = self.index.ends.view(-1, self.shape[1])
        return self.objective.unit_belief(self.rollouts.mean[ends], self.rollouts.covariance[ends])

    def improve(self, jumps: Tensor | None = None) -> None:
        """Take one step towards better inputs. Beside Newton's it tries ``jumps``, unit inputs ``(J, 1, p)``."""
        self._advance(jumps, 1)

    def finish(self, rounds: int) -> tuple[Tensor, Tensor]:
        """Take some steps, then one too short to need checking. Return unit inputs ``(H, S, p)`` and totals."""
        totals = None
        for _ in range(rounds):
            totals = self._advance(None, len(self._offsets), totals)
        if totals is None:
            totals = self._totals(self.rollouts, self._offsets)
        change, best = self._propose(totals, self._reach.minimum(self._safe_reach()), None)
        return (self.rollouts.input + change).unflatten(0, self.shape), best.view(self.shape)

    def step(self, contenders: int | None = None) -> Proposal:
        """Return where one step of any length would lead, with no rollout to check it.

        If only each plant's best option matters, only so many ``contenders`` take it: those that it promises most.
        """
        totals = self._totals(self.rollouts, self._offsets)
        change, predicted = self._propose(totals, self._reach, None, contenders)
        now, short = totals[0] + self._penalty(self._constraints(self.rollouts)), change.abs() <= self._safe_reach()
        parts = self.rollouts.input + change, predicted, now, short.all(1)
        return Proposal._make(part.unflatten(0, self.shape) for part in parts)

    def _safe_reach(self) -> Tensor:
        """Return how far ``(R, 1)`` a step that no rollout checks may go: it moves the final state only a little."""
        moves = self.rollouts.sensitivity[self.index.ends[0]].abs().sum(2) / self.objective.states.half_range
        return POLISH_REACH / moves.amax(1, keepdim=True).clamp_min(1)

    def _advance(self, jumps: Tensor | None, count: int, before: Tensor | None = None) -> Tensor:
        """Roll out a step, and keep it where it is really better. Elsewhere the next one is shorter.

        Returns:
            The totals at the first ``count`` offsets from the inputs that were kept, ``(count, R)``.
        """
        if before is None:
            before = self._totals(self.rollouts, self._offsets)
        change, _ = self._propose(before, self._reach.maximum(self._least_reach), jumps)
        trial = self._roll(self.rollouts.input + change)
        after = self._totals(trial, self._offsets[:count])
        better = after[0] + self._penalty(self._constraints(trial)) <= before[0] + self._penalty(
            self._constraints(self.rollouts)
        )
        shorter = (change.abs().amax(1, keepdim=True) / 3).maximum(self._reach / 10)
        self._reach = torch.where(better[:, None], 3 * self._reach, shorter).clamp_max(2)
        self.rollouts = self.index.merge(better, trial, self.rollouts)
        return torch.where(better, after, before[:count])

    def _propose(
        self, totals: Tensor, reach: Tensor, jumps: Tensor | None, contenders: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return a change of the inputs ``(R, p)`` and its predicted totals with penalties, from those at the offsets.

        Candidates are priced on the current rollouts, linearised in the input, which needs no GP.
        """
        input, constraints = self.rollouts.input, self._constraints(self.rollouts)
        low, high = (-1 - input).maximum(-reach), (1 - input).minimum(reach)
        gradient, hessian = finite_differences.derivatives(totals, input.shape[1], STEP)
        hessian = finite_differences.convex(hessian)
        step = newton(gradient, hessian, low, high)
        if constraints is not None:
            step = constraints.project(step, hessian, low, high)
        changes = self._fractions * step
        if jumps is not None:
            changes = torch.cat([changes, (jumps - input).clamp(low, high)])
        if self.objective.task.input_levels is not None:
            changes = self.objective.admit(input + changes) - input
        options = None
        if contenders is not None and contenders < self.shape[0]:
            promised = totals[0] + (step * (gradient + (hessian * step[:, None]).sum(2) / 2)).sum(1)
            options = self._best_options(promised.nan_to_num(torch.inf), contenders)
        predicted, best = (self._totals(self.rollouts, changes, options) + self._penalty(constraints, changes)).min(0)
        change, now = changes.take_along_dim(best[None, :, None], 0)[0], totals[0] + self._penalty(constraints)
        return change * (predicted < now)[:, None], predicted.minimum(now)

    def _best_options(self, totals: Tensor, count: int) -> Tensor:
        """Return the places ``(count S,)`` of each plant's few best options. It must have one for each hold."""
        problem, plants = self.problem, torch.arange(self.shape[1], device=totals.device)
        scores = problem.score(totals.view(self.shape) - problem.rate * problem.lengths)
        return (scores.topk(count, 0, largest=False).indices * self.shape[1] + plants).flatten()

    def _roll(self, unit: Tensor) -> Rollouts:
        starts, censor = self._situation.belief, self.problem.censor
        rollouts = self.index.roll(self.predictor, self._situation, unit, self.objective.inputs.from_unit(unit))
        return rollouts if censor is None else censor(rollouts, self.index, starts.state)

    def _constraints(self, rollouts: Rollouts) -> LinearConstraints | None:
        """Return the limits at every step, and the terminal constraints where the last overrun ends."""
        limits, index, last = self.limits, self.index, self.index.ends[-1]
        if limits is None:
            return None
        mean = limits.placed(self.objective, rollouts.mean)
        path = limits.path.excess(mean, rollouts.covariance)[index.steps]
        path = path.masked_fill(index.odds[..., None] == 0, -torch.inf)
        path_slopes = (limits.path.normals @ rollouts.sensitivity)[index.steps]
        terminal = limits.terminal.excess(mean[last], rollouts.covariance[last])
        terminal_slopes = limits.terminal.normals @ rollouts.sensitivity[last]
        return LinearConstraints(
            torch.cat([path.flatten(1), terminal], 1), torch.cat([path_slopes.flatten(1, 2), terminal_slopes], 1)
        )

    def _penalty(self, constraints: LinearConstraints | None, changes: Tensor | None = None) -> Tensor | float:
        """Return the price of the breaches: ``(R,)`` as they are, or ``(C, R)`` after changes of the inputs."""
        if constraints is None:
            return 0.0
        breach = constraints.excess.clamp_min(0).sum(-1) if changes is None else constraints.breach(changes)
        return (self._breach_price * breach).nan_to_num(torch.inf, torch.inf)

    def _totals(self, rollouts: Rollouts, changes: Tensor, options: Tensor | None = None) -> Tensor:
        """Return stage cost plus cost to go, ``(C, R)``, with the inputs changed by ``(C, R or 1, p)``.

        If only some ``options`` are asked about, the others get inf.
        """
        index = self.index
        spread = changes if changes.shape[1] == 1 else changes[:, index.owner]
        mean = rollouts.mean if self._shift is None else rollouts.mean - self._shift
        for axis in range(changes.shape[-1]):
            mean = torch.addcmul(mean, rollouts.sensitivity[..., axis], spread[..., axis, None])
        ends, steps = index.ends, index.end_steps.view_as(index.ends)
        if options is not None:
            ends, steps = ends[:, options], steps[:, options]
        beliefs = self.objective.unit_belief(mean[:, ends.flatten()], rollouts.covariance[ends.flatten()])
        ahead = self.problem.terminal_cost(Ends(*beliefs, steps.flatten())).unflatten(1, ends.shape)
        ahead = (ahead * index.end_odds).sum(1)
        totals = self._stage(rollouts.input + changes, mean, rollouts)
        if options is not None:
            ahead = torch.full_like(totals, torch.inf).index_copy(1, options, ahead)
        totals = totals + ahead
        return totals.nan_to_num(torch.inf, torch.inf)

    def _stage(self, unit: Tensor, mean: Tensor, rollouts: Rollouts) -> Tensor:
        objective, index, silent = self.objective, self.index, rollouts.silent
        if silent is None:
            costs = self.problem.state_cost(mean, rollouts.covariance)
        else:
            costs = self.problem.state_cost(mean, silent[:, None, None] * rollouts.covariance)
            costs = costs + self.problem.woken_rate * (1 - silent)
        total = (costs[:, index.steps] * index.odds).sum(-1) + self._link.price
        if self.problem.input_cost is not None:
            total = total + self.problem.input_cost(unit) * index.lengths
        if objective.input_cost is None:
            return total
        planned_input = objective.inputs.from_unit(unit) - self._situation.input_shift()
        return total + objective.effort(planned_input) * index.lengths
