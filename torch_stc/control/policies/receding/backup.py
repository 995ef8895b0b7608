"""The Bellman backup. For each of S states x and H holds h, it solves

    Q(x, h) = min over u of  price + E[ Σ_{k=1..h} (stage cost of x_k and u − ρ) + V(x_h) ]

by Newton's method along rollouts of the model, subject to the limits. Lost messages lengthen h. Value iteration fits V
to it, and it decides far round a turn, where no linear model holds for as long as a plan lasts.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core import finite_differences
from ...._core.batches import take
from ...._core.tensors import identity
from ...link import Link
from ...newton import LinearConstraints, newton
from ...situation import Situation
from .censoring import censored
from .design import Design
from .rollouts import RolloutIndex, Rollouts

STEP = 1e-4
FRACTIONS = (1.0, 0.5, 0.15)
# How far an unchecked step may move the input or the final state, in half-ranges.
POLISH_REACH = 0.1
# The price of passing a limit by a half-range, as a multiple of the best total. It outweighs any gain.
BREACH_PRICE = 1e4
MOST_LEVEL_STARTS = 9


def best_options(design: Design, situation: Situation, holds: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Return each hold's best unit input ``(H, S, p)`` and its Q ``(H, S)``, from LQR's input and a few far from it."""
    guesses = lqr_inputs(design, situation, holds)[:, None]
    starts = torch.cat([guesses, coarse_inputs(design)[1:, None].expand(len(holds), -1, guesses.shape[2], -1)], 1)
    backup = Backup(design, situation, np.repeat(holds, starts.shape[1]).tolist(), starts.flatten(0, 1))
    backup.improve()
    inputs, totals = backup.polished()
    totals, best = (totals - design.value.rate * backup.lengths).view(starts.shape[:3]).min(1)
    return inputs.view_as(starts).take_along_dim(best[:, None, :, None], 1)[:, 0], totals


def lqr_inputs(design: Design, situation: Situation, holds: Sequence[int]) -> Tensor:
    """Return each hold's allowed unit input ``(H, S, p)`` by its regulator."""
    objective = design.objective
    error = pad(objective.unit_error(situation.planned_state()), (0, 1), value=1.0)
    return objective.admit(error @ design.lqr.of(holds).mT + situation.input_shift() / objective.inputs.half_range)


def coarse_inputs(design: Design) -> Tensor:
    """Return the resting unit input, and then each input at its bounds, or all levels if they are few. ``(J, p)``."""
    objective, resting, levels = design.objective, design.lqr.input, design.objective.task.input_levels
    if levels is not None and math.prod(len(each) if each else math.inf for each in levels) <= MOST_LEVEL_STARTS:
        others = [objective.inputs.to_unit(resting.new_tensor(list(itertools.product(*filter(None, levels)))))]
    else:
        others = [resting + span * identity(resting) for span in (2, -2)]
    return objective.admit(torch.cat([resting[None], *others]))


class Backup:
    """R = H S options, one for each hold and plant, each with its current input.

    Args:
        design: The model, the costs and the value.
        situation: Of the S plants.
        holds: Longest first, so that the options still running at any step come first.
        inputs: The allowed unit inputs to start from, ``(H, S, p)``.
        spacing: How seldom a rollout linearises the model, as for ``linearisations``.

    Attributes:
        lengths: The mean steps of each option, with those that lost messages add, ``(H, S)``.
        overrun_odds: The chance of each of G overruns, ``(G, 1)``.
    """

    def __init__(
        self, design: Design, situation: Situation, holds: Sequence[int], inputs: Tensor, spacing: float = 0.0
    ) -> None:
        self._design, self._objective, self._shape = design, design.objective, inputs.shape[:2]
        self._link, count = Link.of(design.objective.task), inputs.shape[1]
        self._index = RolloutIndex(holds, count, self._link, inputs, spacing, every_step=design.limits is not None)
        self.lengths, self.overrun_odds = self._index.lengths.view(self._shape), self._index.end_odds
        self._situation = take(situation, np.tile(np.arange(count), len(holds)))
        # What to take from each step's state, so that the costs see it as the plan does.
        self._shift = 0.0 if situation.target is None else situation.target.state[self._index.owner % count]
        self._offsets = finite_differences.offsets(inputs, STEP)[:, None]
        self._reach = torch.full_like(self._index.lengths[:, None], 2.0)
        self._rollouts = self._roll(inputs.flatten(0, 1))
        self._breach_price: Tensor | float = 0.0
        if design.limits is not None:
            totals = self._totals(self._rollouts, self._offsets[:1])[0].view(self._shape)
            self._breach_price = BREACH_PRICE * totals.abs().amin(0).repeat(len(holds)) + 1e-9

    def stage_costs(self) -> Tensor:
        """Return what each option costs until the next message, that message included, ``(H, S)``."""
        return self._stage(self._rollouts.input[None], self._rollouts.mean[None], self._rollouts).view(self._shape)

    def breaches(self) -> Tensor:
        """Return how far each option passes the limits, summed over its steps, ``(H, S)``."""
        if (constraints := self._constraints(self._rollouts)) is None:
            return torch.zeros_like(self.lengths)
        return constraints.excess.clamp_min(0).sum(-1).nan_to_num(torch.inf).view(self._shape)

    def ends(self) -> tuple[Tensor, Tensor]:
        """Return the unit errors ``(G H, S, n)`` and their covariances at the next message, after each overrun."""
        ends = self._index.ends.view(-1, self._shape[1])
        return self._objective.unit_belief(self._rollouts.mean[ends], self._rollouts.covariance[ends])

    def improve(self, jumps: Tensor | None = None) -> None:
        """Roll out a step, and keep it where it is really better. Elsewhere the next one is shorter.

        Beside Newton's it tries ``jumps``, unit inputs ``(J, 1, p)``.
        """
        # The next level must stay within reach.
        change, _, before = self._propose(self._reach.maximum(2.0 * (self._objective.level_gaps() > 0)), jumps)
        trial = self._roll(self._rollouts.input + change)
        better = self._totals(trial, self._offsets[:1])[0] + self._penalty(self._constraints(trial)) <= before
        shorter = (change.abs().amax(1, keepdim=True) / 3).maximum(self._reach / 10)
        self._reach = torch.where(better[:, None], 3 * self._reach, shorter).clamp_max(2)
        self._rollouts = self._index.merge(better, trial, self._rollouts)

    def polished(self) -> tuple[Tensor, Tensor]:
        """Return the unit inputs ``(H, S, p)`` and the totals after one more step, too short to need a rollout."""
        moves = self._rollouts.sensitivity[self._index.ends[0]].abs().sum(2) / self._objective.states.half_range
        change, totals, _ = self._propose(self._reach.minimum(POLISH_REACH / moves.amax(1, keepdim=True).clamp_min(1)))
        return (self._rollouts.input + change).unflatten(0, self._shape), totals.view(self._shape)

    def _propose(self, reach: Tensor, jumps: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return a change of the inputs ``(R, p)``, the totals with penalties that it promises, and those without it.

        Candidates are priced on the current rollouts, linearised in the input, which needs no GP.
        """
        input, constraints = self._rollouts.input, self._constraints(self._rollouts)
        low, high, totals = (
            (-1 - input).maximum(-reach),
            (1 - input).minimum(reach),
            self._totals(self._rollouts, self._offsets),
        )
        gradient, hessian = finite_differences.derivatives(totals, input.shape[1], STEP)
        hessian = finite_differences.convex(hessian)
        step = newton(gradient, hessian, low, high)
        if constraints is not None:
            step = constraints.project(step, hessian, low, high)
        changes = step.new_tensor(FRACTIONS)[:, None, None] * step
        if jumps is not None:
            changes = torch.cat([changes, (jumps - input).clamp(low, high)])
        if self._objective.task.input_levels is not None:
            changes = self._objective.admit(input + changes) - input
        predicted, best = (self._totals(self._rollouts, changes) + self._penalty(constraints, changes)).min(0)
        change, now = changes.take_along_dim(best[None, :, None], 0)[0], totals[0] + self._penalty(constraints)
        return change * (predicted < now)[:, None], predicted.minimum(now), now

    def _roll(self, unit: Tensor) -> Rollouts:
        design, index, m = self._design, self._index, self._objective.readings
        rollouts = index.roll(design.predictor, self._situation, unit, self._objective.inputs.from_unit(unit))
        if design.margin is None:
            return rollouts
        paths = torch.cat([self._situation.belief.state[:, None, :m], rollouts.mean[index.steps][..., :m]], 1)
        half_widths = design.margin + (paths.amax(1) - paths.amin(1)) / 2
        covariance, silent = censored(rollouts.covariance, half_widths[index.owner])
        return rollouts._replace(covariance=covariance, silent=silent)

    def _constraints(self, rollouts: Rollouts) -> LinearConstraints | None:
        """Return the limits at every step, and the terminal constraints where the last overrun ends."""
        limits, index, last = self._design.limits, self._index, self._index.ends[-1]
        if limits is None:
            return None
        mean = limits.placed(self._objective, rollouts.mean)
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

    def _totals(self, rollouts: Rollouts, changes: Tensor) -> Tensor:
        """Return stage cost plus cost to go, ``(C, R)``, with the inputs changed by ``(C, R or 1, p)``."""
        index, mean, ends = self._index, rollouts.mean - self._shift, self._index.ends.flatten()
        by_node = changes if changes.shape[1] == 1 else changes[:, index.owner]
        for axis in range(changes.shape[-1]):
            mean = torch.addcmul(mean, rollouts.sensitivity[..., axis], by_node[..., axis, None])
        values = self._design.value.expected(*self._objective.unit_belief(mean[:, ends], rollouts.covariance[ends]))
        ahead = (values.unflatten(1, index.ends.shape) * index.end_odds).sum(1)
        return (self._stage(rollouts.input + changes, mean, rollouts) + ahead).nan_to_num(torch.inf, torch.inf)

    def _stage(self, unit: Tensor, mean: Tensor, rollouts: Rollouts) -> Tensor:
        objective, index, silent = self._objective, self._index, rollouts.silent
        if silent is None:
            costs = objective.state_cost(mean, rollouts.covariance)
        else:
            costs = objective.state_cost(mean, silent[:, None, None] * rollouts.covariance)
            costs = costs + self._design.woken_rate() * (1 - silent)
        effort = objective.effort(objective.inputs.from_unit(unit) - self._situation.input_shift())
        return (costs[:, index.steps] * index.odds).sum(-1) + effort * index.lengths + self._link.price
