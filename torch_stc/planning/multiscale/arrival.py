"""Run a plan on its model from the task's start, and say if it does not arrive."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from ...control import RecedingController
from ...exceptions import RunWarning, warn
from ...simulation.rehearsal import rehearse

RUNS, HOLDS_PER_LEG, MOST_STEPS, MOST_LEGS = 12, 8, 200, 12
DELAYS_PER_LEG = 4
# A relay can cycle beside the setpoint for good, so it has arrived only within so many half-ranges.
NEAR_WITH_LEVELS = 0.1
# A swing-up must beat the fitted value's own by this factor.
CLEAR_WIN = 1.05
# A run that ends this many half-ranges from the setpoint has lost its plant.
LOST = 3.0
# A run stalls when a leg leaves more than this share of its cost to go. It fails with this share of the start's left.
PROGRESS, UNFINISHED = 0.99, 0.25


def check_arrival(controller: RecedingController, start: Tensor) -> None:
    """Follow one run in legs of a few holds. Warn if it loses the plant, or stalls with much of the way to go.

    The run follows the model's mean, since a single draw may be an unlikely one.
    """
    objective, task, m = controller.objective, controller.objective.task, controller.objective.readings
    # Each leg begins as a run does, with the idle input on its way through the delay.
    steps = max(min(HOLDS_PER_LEG * task.max_hold, MOST_STEPS), DELAYS_PER_LEG * task.delay)

    def cost_to_go(state: Tensor) -> float:
        return float(controller.value.base(torch.cat([controller.lqr.error[None], objective.unit_error(state)])).diff())

    # The first leg may well have to lead away.
    state, left = start[None], math.inf
    for _ in range(MOST_LEGS):
        run = rehearse(controller, controller.predictor(), state, steps, functions="mean")
        state, distance = run.ends, objective.unit_error(run.ends)[0, :m].abs().max()
        if run.settled and (task.input_levels is None or distance < NEAR_WITH_LEVELS):
            return
        before, left = left, cost_to_go(state)
        if left > PROGRESS * before:
            break
    if distance > LOST or left > max(PROGRESS * before, UNFINISHED * cost_to_go(start[None])):
        _warn_of_failure()


def swinging_up(fitted: RecedingController, unfitted: RecedingController, start: Tensor) -> RecedingController:
    """Far from rest the fitted value is coarse. The model says whether tracking does better, and with which value."""
    assert fitted.reference is not None
    candidates = [copy.deepcopy(fitted), fitted, unfitted]
    candidates[0].reference = None
    starts, steps = start.expand(RUNS, -1), 3 * len(fitted.reference.errors) // 2
    runs = [rehearse(each, each.predictor(), starts, steps) for each in candidates]
    handicaps = start.new_tensor([1, CLEAR_WIN**0.5, CLEAR_WIN])
    best = int((torch.stack([run.totals.mean() for run in runs]) * handicaps).argmin())
    if 2 * int(runs[best].settled.sum()) < RUNS:
        _warn_of_failure()
    return candidates[best]


def _warn_of_failure() -> None:
    warn(
        RunWarning(
            "even on the learned model, the controller does not reach the setpoint from the start. Learn for more "
            "episodes, start nearer the setpoint, or widen input_bounds"
        )
    )
