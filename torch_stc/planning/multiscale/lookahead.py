"""Find the best input for each of many (state, hold) pairs, by Newton's method along rollouts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...estimation import Motion
from .. import stencil
from ..limits import Limits, Planes
from ..link import Link
from ..objective import Objective
from ..situation import Situation
from .paths import Paths, Schedule
from .steps import Room, convex, newton
from .value import Value
from .waste import Waste

STEP = 1e-4
FRACTIONS = (1.0, 0.5, 0.15)
# How far an unchecked step may move the input or the final state, in half-ranges.
POLISH_REACH = 0.1
# The price of passing a limit by a half-range, as a multiple of the best total. It outweighs any gain.
BREACH_PRICE = 1e4
# A wary goal raises the cost to go by this multiple of itself, per half-range outside the bounds.
OUTSIDE = 8.0


class Goal(Protocol):
    """What a lookahead minimises, besides the messages."""

    def step_cost(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the cost ``(C, T)`` of steps that end in ``(C, T, n)`` and ``(T, n, n)``."""

    def end_cost(self, mean: Tensor, covariance: Tensor, schedule: Schedule) -> Tensor:
        """Return the cost to go ``(C, G R)`` from the schedule's ends, ``(C, G R, n)`` and ``(G R, n, n)``."""


class Settling(NamedTuple):
    """The goal of reaching the setpoint at the least cost.

    If ``wary``, ending outside the bounds costs more. So does ending outside ``recoverable``.
    """

    objective: Objective
    value: Value
    wary: bool = False
    recoverable: Planes | None = None

    def step_cost(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return self.objective.state_cost(mean, covariance)

    def end_cost(self, mean: Tensor, covariance: Tensor, schedule: Schedule) -> Tensor:
        error, spread = self.objective.unit_belief(mean, covariance)
        value = self.value.expected(error, spread)
        if self.recoverable is not None:
            placed = self.objective.state(error)
            value = value * (1 + OUTSIDE * self.recoverable.excess(placed, covariance).amax(-1).clamp_min(0))
        if not self.wary:
            return value
        outside = (error - self.value.inside(error))[..., : self.objective.readings].abs().amax(-1)
        return value * (1 + OUTSIDE * outside)


class Lookahead:
    """The options of S situations, one per situation and entry of ``holds``, each with its current input.

    Args:
        motion: The model.
        objective: The task.
        limits: Its limits, if any.
        goal: What to minimise. It may change between calls.
        situation: Of S plants.
        holds: H holds, longest first, so that the options still running at any step come first.
        inputs: The allowed unit inputs to start from, ``(H, S, p)``.
        waste: Breaks ties between inputs, if there are any.
    """

    def __init__(
        self,
        motion: Motion,
        objective: Objective,
        limits: Limits | None,
        goal: Goal,
        situation: Situation,
        holds: Sequence[int],
        inputs: Tensor,
        waste: Waste | None = None,
    ) -> None:
        self._waste = waste
        self.motion, self.objective, self.limits, self.goal = motion, objective, limits, goal
        self.shape, self._link = inputs.shape[:2], Link.of(objective.task)
        self.schedule = Schedule(holds, inputs.shape[1], self._link, inputs)
        self._situation = situation.take(torch.arange(inputs.shape[1], device=inputs.device).repeat(len(holds)))
        self._offsets = stencil.offsets(inputs, STEP)[:, None]
        self._fractions = inputs.new_tensor(FRACTIONS)[:, None, None]
        self._reach = torch.full_like(self.schedule.lengths[:, None], 2.0)
        # The next level must stay within reach.
        self._least_reach = 2.0 * (objective.level_gaps() > 0)
        self.paths = self._roll(inputs.flatten(0, 1))
        self._breach_price: Tensor | float = 0.0
        if limits is not None:
            totals = self._totals(self.paths, self._offsets[:1])[0].view(self.shape)
            self._breach_price = BREACH_PRICE * totals.abs().amin(0).repeat(len(holds)) + 1e-9

    def stage_costs(self) -> Tensor:
        """Return what each option costs until the next message, that message included, ``(H, S)``."""
        return self._stage(self.paths.input[None], self.paths.mean[None], self.paths.covariance).view(self.shape)

    def breaches(self) -> Tensor:
        """Return how far each option passes the limits, summed over its steps, ``(H, S)``."""
        room, none = self._room(self.paths), torch.zeros_like(self.paths.input[None])
        return (none[..., 0] if room is None else room.breach(none)).nan_to_num(torch.inf).view(self.shape)

    def ends(self) -> tuple[Tensor, Tensor]:
        """Return the unit errors ``(G H, S, n)`` and their covariances at the next message, after each overrun."""
        ends = self.schedule.ends.view(-1, self.shape[1])
        return self.objective.unit_belief(self.paths.mean[ends], self.paths.covariance[ends])

    def improve(self, jumps: Tensor | None = None) -> None:
        """Take one step towards better inputs. Beside Newton's it tries ``jumps``, unit inputs ``(J, 1, p)``."""
        self._advance(jumps, 1)

    def finish(self, rounds: int) -> tuple[Tensor, Tensor]:
        """Take some steps, then one too short to need checking. Return unit inputs ``(H, S, p)`` and totals."""
        totals = None
        for _ in range(rounds):
            totals = self._advance(None, len(self._offsets), totals)
        if totals is None:
            totals = self._totals(self.paths, self._offsets)
        # No rollout checks this step, so it may move the final state only a little.
        moves = self.paths.sensitivity[self.schedule.ends[0]].abs().sum(2) / self.objective.states.half_range
        safe_reach = POLISH_REACH / moves.amax(1, keepdim=True).clamp_min(1)
        change, best = self._propose(totals, self._reach.minimum(safe_reach), None)
        return (self.paths.input + change).unflatten(0, self.shape), best.view(self.shape)

    def _advance(self, jumps: Tensor | None, count: int, before: Tensor | None = None) -> Tensor:
        """Roll out a step, and keep it where it is really better. Elsewhere the next one is shorter.

        Returns:
            The totals at the first ``count`` offsets from the inputs that were kept, ``(count, R)``.
        """
        if before is None:
            before = self._totals(self.paths, self._offsets)
        change, _ = self._propose(before, self._reach.maximum(self._least_reach), jumps)
        trial = self._roll(self.paths.input + change)
        after = self._totals(trial, self._offsets[:count])
        better = after[0] + self._fine(self._room(trial)) <= before[0] + self._fine(self._room(self.paths))
        shorter = (change.abs().amax(1, keepdim=True) / 3).maximum(self._reach / 10)
        self._reach = torch.where(better[:, None], 3 * self._reach, shorter).clamp_max(2)
        self.paths = self.schedule.merge(better, trial, self.paths)
        return torch.where(better, after, before[:count])

    def _propose(self, totals: Tensor, reach: Tensor, jumps: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return a change of the inputs ``(R, p)`` and its predicted totals with fines, from those at the offsets.

        Candidates are priced on the current rollouts, linearised in the input, which needs no GP.
        """
        input, room = self.paths.input, self._room(self.paths)
        low, high = (-1 - input).maximum(-reach), (1 - input).minimum(reach)
        gradient, hessian = stencil.derivatives(totals, input.shape[1], STEP)
        hessian = convex(hessian)
        step = newton(gradient, hessian, low, high)
        if room is not None:
            step = room.project(step, hessian, low, high)
        changes = self._fractions * step
        if jumps is not None:
            changes = torch.cat([changes, (jumps - input).clamp(low, high)])
        if self.objective.task.input_levels is not None:
            changes = self.objective.admit(input + changes) - input
        predicted, best = (self._totals(self.paths, changes) + self._fine(room, changes)).min(0)
        change, now = changes.take_along_dim(best[None, :, None], 0)[0], totals[0] + self._fine(room)
        return change * (predicted < now)[:, None], predicted.minimum(now)

    def _roll(self, unit: Tensor) -> Paths:
        return self.schedule.roll(self.motion, self._situation.belief, unit, self.objective.inputs.from_unit(unit))

    def _room(self, paths: Paths) -> Room | None:
        return None if self.limits is None else Room.along(paths, self.schedule, self.limits, self.objective)

    def _fine(self, room: Room | None, changes: Tensor | None = None) -> Tensor | float:
        """Return the price of the breaches: ``(R,)`` as they are, or ``(C, R)`` after changes of the inputs."""
        if room is None:
            return 0.0
        breach = room.excess.clamp_min(0).sum(-1) if changes is None else room.breach(changes)
        return (self._breach_price * breach).nan_to_num(torch.inf, torch.inf)

    def _totals(self, paths: Paths, changes: Tensor) -> Tensor:
        """Return stage cost plus cost to go, ``(C, R)``, with the inputs changed by ``(C, R or 1, p)``."""
        schedule, aim = self.schedule, self._situation.aim
        spread = changes if changes.shape[1] == 1 else changes[:, schedule.owner]
        mean = paths.mean if aim is None else paths.mean - aim.state
        for axis in range(changes.shape[-1]):
            mean = torch.addcmul(mean, paths.sensitivity[..., axis], spread[..., axis, None])
        ends = schedule.ends.flatten()
        ahead = self.goal.end_cost(mean[:, ends], paths.covariance[ends], schedule).unflatten(1, schedule.ends.shape)
        totals = self._stage(paths.input + changes, mean, paths.covariance) + (ahead * schedule.end_odds).sum(1)
        return totals.nan_to_num(torch.inf, torch.inf)

    def _stage(self, unit: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        objective, schedule = self.objective, self.schedule
        total = (self.goal.step_cost(mean, covariance)[:, schedule.steps] * schedule.odds).sum(-1) + self._link.price
        if self._waste is not None:
            total = total + self._waste(unit) * schedule.lengths
        if objective.input_cost is None:
            return total
        planned_input = objective.inputs.from_unit(unit) - self._situation.input_shift()
        return total + objective.effort(planned_input) * schedule.lengths
