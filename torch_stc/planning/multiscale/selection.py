"""Simulate the candidate controllers on the model, keep the best, and say if even that one fails."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from ...control.policies.lookahead import LookaheadController, PerStepComparison, Reference
from ...exceptions import RunWarning, warn
from ...simulation.rehearsal import rehearse

RUNS, HOLDS_PER_LEG, MOST_STEPS, MOST_LEGS = 12, 8, 200, 12
DELAYS_PER_LEG = 4
# A relay can cycle beside the setpoint for good, so it has arrived only within so many half-ranges.
NEAR_WITH_LEVELS = 0.1
# Another plan must beat the fitted one by this factor.
CLEAR_WIN = 1.05
# A run that ends this many half-ranges from the setpoint has lost its plant.
LOST = 3.0
# A run stalls when a leg leaves more than this share of its cost to go. It fails with this share of the start's left.
PROGRESS, UNFINISHED = 0.99, 0.25


def select(
    fitted: LookaheadController, quadratic: LookaheadController, reference: Reference | None, start: Tensor
) -> LookaheadController:
    """Return the controller with the ``fitted`` value or with the ``quadratic`` one, and perhaps the ``reference``."""
    if reference is None:
        best, failing = _unless_it_stalls(fitted, quadratic, start)
    else:
        best, failing = _with_a_reference(fitted, quadratic, reference, start)
    if failing:
        warn(
            RunWarning(
                "even on the learned model, the controller does not reach the setpoint from the start. Learn for more "
                "episodes, start nearer the setpoint, or widen input_bounds"
            )
        )
    return best


def _with_a_reference(
    fitted: LookaheadController, quadratic: LookaheadController, reference: Reference, start: Tensor
) -> tuple[LookaheadController, bool]:
    """Far from rest the fitted value is coarse. The model says whether tracking does better, and with which value."""
    candidates = [fitted, copy.deepcopy(fitted), quadratic]
    for tracking in candidates[1:]:
        tracking.parts.append(reference)
    starts, steps = start.expand(RUNS, -1), 3 * len(reference.errors) // 2
    runs = [rehearse(each, each.predictor(), starts, steps) for each in candidates]
    handicaps = start.new_tensor([1, CLEAR_WIN**0.5, CLEAR_WIN])
    best = int((torch.stack([run.totals.mean() for run in runs]) * handicaps).argmin())
    return candidates[best], 2 * int(runs[best].settled.sum()) < RUNS


def _unless_it_stalls(
    fitted: LookaheadController, quadratic: LookaheadController, start: Tensor
) -> tuple[LookaheadController, bool]:
    """On a slow plant one hold changes the value by less than the fit's error. The quadratics alone then do better."""
    quadratic.parts.append(PerStepComparison())
    first = _Run(fitted, quadratic, start)
    if first.settled and first.left < first.total / 2:
        return fitted, False
    second = _Run(quadratic, quadratic, start)
    for _ in range(MOST_LEGS):
        if _decided(first, second):
            break
        first.go_on()
        second.go_on()
    better = CLEAR_WIN**0.5 * (second.total + second.left) < first.total + first.left
    # A stall lasts for good, so whichever ends nearer wins in the long run.
    overtakes = first.stalled and second.left < first.left
    best = second if better or overtakes else first
    return best.controller, best.fails()


def _decided(first: _Run, second: _Run) -> bool:
    """Return whether one has arrived, both have stalled, or the one behind has stalled at a higher cost."""
    if first.settled or second.settled:
        return True
    ahead, behind = sorted((first, second), key=lambda run: run.left)
    return behind.stalled and (ahead.stalled or ahead.total < behind.total)


class _Run:
    """A controller's run on its own model from the state ``start``, in legs of a few holds.

    Attributes:
        total: What it has cost so far.
        left: The cost to go from where it stands, by the controller ``judge``.
        settled: Whether it stands near the setpoint.
        stalled: Whether it does not, and its last leg brought it no nearer.
    """

    def __init__(self, controller: LookaheadController, judge: LookaheadController, start: Tensor) -> None:
        self.controller, self._judge = controller, judge
        self._start = self._state = start[None]
        # The first leg may well have to lead away.
        self.total, self.left = 0.0, math.inf
        self.go_on()

    def go_on(self) -> None:
        task = self.controller.objective.task
        # Each leg begins as a run does, with the idle input on its way through the delay.
        steps = max(min(HOLDS_PER_LEG * task.max_hold, MOST_STEPS), DELAYS_PER_LEG * task.delay)
        run = rehearse(self.controller, self.controller.predictor(), self._state, steps)
        left = float(self._judge.cost_to_go(run.ends))
        distance = self.controller.objective.unit_error(run.ends)[0, 0 : len(task.setpoint)].abs().max()
        self.settled = bool(run.settled and (task.input_levels is None or distance < NEAR_WITH_LEVELS))
        self.stalled = not self.settled and left > PROGRESS * self.left
        self._state, self.total, self.left = run.ends, self.total + float(run.totals), left

    def fails(self) -> bool:
        """Return whether it has lost the plant, or has stopped with much of the way still to go."""
        objective = self.controller.objective
        lost = objective.unit_error(self._state)[:, : objective.readings].abs().max() > LOST
        return bool(lost or (self.stalled and self.left > UNFINISHED * self._judge.cost_to_go(self._start)))
