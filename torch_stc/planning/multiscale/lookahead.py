"""Find the best input for each of many (state, hold) pairs, by Newton's method along rollouts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import stencil
from ..objective import Objective
from .value import Value

STEP = 1e-4
FRACTIONS = (1.0, 0.5, 0.15)
# How far an unchecked step may move the input or the final state, in half-ranges.
POLISH_REACH = 0.1


class Paths(NamedTuple):
    """Rollouts of R options. Their T steps lie end to end: all first steps, then all second steps, and so on."""

    input: Tensor  # (R, p), unit inputs
    mean: Tensor  # (T, n)
    covariance: Tensor  # (T, n, n)
    sensitivity: Tensor  # (T, n, p): of the mean, to the unit input


class Lookahead:
    """The options of S states, one per state and entry of ``holds``, each with its current input.

    Args:
        step: The model: from a mean, a covariance and an input to the next mean, covariance and Jacobian.
        objective: The task.
        value: The cost to go. It may change between calls.
        states: ``(S, n)``.
        holds: H holds, longest first, so that the options still running at any step come first.
        inputs: The unit inputs to start from, ``(H, S, p)``.
    """

    def __init__(
        self,
        step: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]],
        objective: Objective,
        value: Value,
        states: Tensor,
        holds: Sequence[int],
        inputs: Tensor,
    ) -> None:
        self.step, self.objective, self.value = step, objective, value
        self.shape = len(holds), len(states)
        self._starts = states.repeat(len(holds), 1)
        self._running = [len(states) * sum(hold > done for hold in holds) for done in range(holds[0])]
        rows = torch.arange(len(self._starts), device=states.device)
        lengths = rows.new_tensor(holds).repeat_interleave(len(states))
        self._owner = torch.cat([rows[:count] for count in self._running])
        self._last = rows.new_tensor([0, *self._running]).cumsum(0)[lengths - 1] + rows
        self._holds = lengths.double()
        self._offsets = stencil.offsets(inputs, STEP)[:, None]
        self._fractions = states.new_tensor(FRACTIONS)[:, None, None]
        self._reach = torch.full_like(self._starts[:, :1], 2.0)
        self.paths = self._roll(inputs.flatten(0, 1))

    @property
    def holds(self) -> Tensor:
        """Each option's hold, ``(H, S)``."""
        return self._holds.view(self.shape)

    def stage_costs(self) -> Tensor:
        """Return what each option costs until the next message, that message included, ``(H, S)``."""
        return self._stage(self.paths.input[None], self.paths.mean[None], self.paths.covariance).view(self.shape)

    def ends(self) -> tuple[Tensor, Tensor]:
        """Return the unit errors ``(H, S, n)`` and covariances ``(H, S, n, n)`` at the next message."""
        mean, covariance = self.objective.unit_belief(self.paths.mean[self._last], self.paths.covariance[self._last])
        return mean.unflatten(0, self.shape), covariance.unflatten(0, self.shape)

    def improve(self, jumps: Tensor) -> None:
        """Take one step towards better inputs. Beside Newton's it tries ``jumps``, unit inputs ``(J, 1, p)``."""
        self._advance(jumps, 1)

    def finish(self) -> tuple[Tensor, Tensor]:
        """Take one step, then one too short to need checking. Return unit inputs ``(H, S, p)`` and totals."""
        values = self._advance(None, len(self._offsets))
        leverage = (self.paths.sensitivity[self._last].abs().sum(2) / self.objective.states.half_range).amax(1)
        change, totals = self._propose(values, self._reach.minimum(POLISH_REACH / leverage.clamp_min(1)[:, None]), None)
        return (self.paths.input + change).unflatten(0, self.shape), totals.view(self.shape)

    def _advance(self, jumps: Tensor | None, count: int) -> Tensor:
        """Roll out a step, and keep it where it is really better. Elsewhere the next one is shorter.

        Returns:
            The totals at the first ``count`` offsets from the inputs that were kept, ``(count, R)``.
        """
        before = self._totals(self.paths, self._offsets)
        change, _ = self._propose(before, self._reach, jumps)
        trial = self._roll(self.paths.input + change)
        after = self._totals(trial, self._offsets[:count])
        better = after[0] <= before[0]
        shorter = (change.abs().amax(1, keepdim=True) / 3).maximum(self._reach / 10)
        self._reach = torch.where(better[:, None], 3 * self._reach, shorter).clamp_max(2)
        steps = better[self._owner]
        masks = better[:, None], steps[:, None], steps[:, None, None], steps[:, None, None]
        self.paths = Paths(*map(torch.where, masks, trial, self.paths))
        return torch.where(better, after, before[:count])

    def _propose(self, values: Tensor, reach: Tensor, jumps: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return a change of the inputs ``(R, p)`` and its predicted totals, from the totals at the offsets.

        Candidates are priced on the current rollouts, linearised in the input, which needs no GP.
        """
        input = self.paths.input
        low, high = (-1 - input).maximum(-reach), (1 - input).minimum(reach)
        changes = self._fractions * _newton(*stencil.derivatives(values, input.shape[1], STEP), low, high)
        if jumps is not None:
            changes = torch.cat([changes, (jumps - input).clamp(low, high)])
        totals, best = self._totals(self.paths, changes).min(0)
        change = changes.take_along_dim(best[None, :, None], 0)[0]
        return change * (totals < values[0])[:, None], totals.minimum(values[0])

    def _roll(self, unit: Tensor) -> Paths:
        box, mean = self.objective.inputs, self._starts
        input, (rows, n) = box.from_unit(unit), mean.shape
        covariance, sensitivity = mean.new_zeros(rows, n, n), mean.new_zeros(rows, n, unit.shape[1])
        steps = []
        for count in self._running:
            mean, covariance, jacobian = self.step(mean[:count], covariance[:count], input[:count])
            sensitivity = torch.baddbmm(jacobian[..., n:], jacobian[..., :n], sensitivity[:count])
            steps.append((mean, covariance, sensitivity))
        mean, covariance, sensitivity = map(torch.cat, zip(*steps, strict=True))
        return Paths(unit, mean, covariance, sensitivity * box.half_range)

    def _totals(self, paths: Paths, changes: Tensor) -> Tensor:
        """Return stage cost plus cost to go, ``(C, R)``, with the inputs changed by ``(C, R or 1, p)``."""
        spread = changes if changes.shape[1] == 1 else changes[:, self._owner]
        mean = paths.mean
        for axis in range(changes.shape[-1]):
            mean = torch.addcmul(mean, paths.sensitivity[..., axis], spread[..., axis, None])
        end = self.objective.unit_belief(mean[:, self._last], paths.covariance[self._last])
        totals = self._stage(paths.input + changes, mean, paths.covariance) + self.value.expected(*end)
        return totals.nan_to_num(torch.inf, torch.inf)

    def _stage(self, unit: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        objective = self.objective
        total = objective.effort(objective.inputs.from_unit(unit)) * self._holds + objective.task.message_cost
        # Slices, because index_add sums in no fixed order on a GPU.
        for cost in objective.state_cost(mean, covariance).split(self._running, 1):
            total[:, : cost.shape[1]] += cost
        return total


def _newton(gradient: Tensor, hessian: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the step ``(R, p)`` within limits that minimises a quadratic, made convex."""
    gradient, hessian = gradient.nan_to_num(0, 0, 0), hessian.nan_to_num(0, 0, 0)
    p = gradient.shape[1]
    if p == 1:
        return (-gradient / hessian[:, 0].abs().clamp_min(1e-100)).clamp(low, high)
    curvatures, axes = torch.linalg.eigh(hessian)
    curvatures = curvatures.abs().maximum(1e-8 * curvatures.abs().amax(1, keepdim=True)) + 1e-100
    hessian = axes * curvatures[:, None] @ axes.mT
    step = -(axes / curvatures[:, None] @ axes.mT @ gradient[..., None])[..., 0].clamp(-high, -low)
    # Where one input has met its limit, the others make up for it.
    for axis in list(range(p)) * p:
        slope = gradient[:, axis] + (hessian[:, axis] * step).sum(1)
        step[:, axis] = (step[:, axis] - slope / hessian[:, axis, axis]).clamp(low[:, axis], high[:, axis])
    return step
