"""Rehearse the candidate plans on the model, keep the best, and say if even that one fails."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from ...exceptions import RunWarning, warn
from ..rehearsal import rehearse
from .controller import LookaheadController

REHEARSALS, REHEARSED_HOLDS, MOST_STEPS, MOST_LEGS = 12, 8, 200, 12
REHEARSED_DELAYS = 4
# A relay can cycle beside the setpoint for good, so it has arrived only within so many half-ranges.
NEAR_WITH_LEVELS = 0.1
# Another plan must beat the fitted one by this factor.
CLEAR_WIN = 1.05
# A run that ends this many half-ranges from the setpoint has lost its plant.
LOST = 3.0
# A run stalls when a leg leaves more than this share of its cost to go. It fails with this share of the start's left.
PROGRESS, UNFINISHED = 0.99, 0.25


def choose(fitted: LookaheadController, plain: LookaheadController, start: Tensor) -> LookaheadController:
    """Return a controller with the ``fitted`` value or the ``plain`` quadratics, and perhaps the latter's route."""
    best, failing = (_unless_it_stalls if plain.route is None else _with_a_route)(fitted, plain, start)
    if failing:
        warn(
            RunWarning(
                "even on the learned model, the controller does not reach the setpoint from the start. Learn for more "
                "episodes, start nearer the setpoint, or widen input_bounds"
            )
        )
    return best


def _with_a_route(
    fitted: LookaheadController, plain: LookaheadController, start: Tensor
) -> tuple[LookaheadController, bool]:
    """Far from rest the fitted value is coarse. The model says whether the route does better, and with which value."""
    assert plain.route is not None
    guided = copy.deepcopy(fitted)
    guided.route = plain.route
    candidates, starts, steps = [fitted, guided, plain], start.expand(REHEARSALS, -1), 3 * len(plain.route.errors) // 2
    runs = [rehearse(each, each.motion(), starts, steps) for each in candidates]
    handicaps = start.new_tensor([1, CLEAR_WIN**0.5, CLEAR_WIN])
    best = int((torch.stack([run.totals.mean() for run in runs]) * handicaps).argmin())
    return candidates[best], 2 * int(runs[best].settled.sum()) < REHEARSALS


def _unless_it_stalls(
    fitted: LookaheadController, plain: LookaheadController, start: Tensor
) -> tuple[LookaheadController, bool]:
    """On a slow plant one hold changes the value by less than the fit's error. The quadratics alone then do better."""
    plain.paced = True
    first = _Journey(fitted, plain, start)
    if first.settled and first.left < first.total / 2:
        return fitted, False
    second = _Journey(plain, plain, start)
    for _ in range(MOST_LEGS):
        if _decided(first, second):
            break
        first.go_on()
        second.go_on()
    better = CLEAR_WIN**0.5 * (second.total + second.left) < first.total + first.left
    overtakes = first.stalled and not second.stalled and second.left < first.left
    best = second if better or overtakes else first
    return best.controller, best.fails()


def _decided(first: _Journey, second: _Journey) -> bool:
    """Return whether one has arrived, both have stalled, or the one behind has stalled at a higher cost."""
    if first.settled or second.settled:
        return True
    ahead, behind = sorted((first, second), key=lambda journey: journey.left)
    return behind.stalled and (ahead.stalled or ahead.total < behind.total)


class _Journey:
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
        steps = max(min(REHEARSED_HOLDS * task.max_hold, MOST_STEPS), REHEARSED_DELAYS * task.delay)
        run = rehearse(self.controller, self.controller.motion(), self._state, steps)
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
