"""Rehearse the candidate plans on the model, keep the best, and say if even that one fails."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from ...exceptions import RunWarning, warn
from ..rehearsal import rehearse
from .controller import LookaheadController

REHEARSALS, REHEARSED_HOLDS, MOST_STEPS = 12, 8, 200
# Another plan must beat the fitted one by this factor.
CLEAR_WIN = 1.05
# A run that ends this many half-ranges from the setpoint has lost its plant.
LOST = 3.0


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
    objective = fitted.objective
    steps = min(REHEARSED_HOLDS * objective.task.max_hold, MOST_STEPS)
    first = rehearse(fitted, fitted.motion(), start[None], steps)
    unpaid = plain.cost_to_go(first.ends)
    if first.settled & (unpaid < first.totals / 2):
        return fitted, False
    second = rehearse(plain, plain.motion(), start[None], steps)
    better = CLEAR_WIN**0.5 * (second.totals + plain.cost_to_go(second.ends)) < first.totals + unpaid
    best, run = (plain, second) if better else (fitted, first)
    return best, bool(objective.unit_error(run.ends)[:, : objective.readings].abs().max() > LOST)
