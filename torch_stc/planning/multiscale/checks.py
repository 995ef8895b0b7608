"""Run a plan on its model, and warn if it does not arrive, or leaves the plant far from its setpoint at rest."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from torch import Tensor

from ..._core.rows import first_rows
from ...control import Controller, RecedingController
from ...control.situation import Situation
from ...dynamics.kernel import spread_out
from ...exceptions import RunWarning, warn
from ...simulation.rehearsal import LOST, rehearse
from ..lq_design import LQDesign

RUNS, HOLDS_PER_LEG, MOST_STEPS, MOST_LEGS = 12, 8, 200, 12
DELAYS_PER_LEG = 4
# A relay can cycle beside the setpoint for good, so it has arrived only within so many half-ranges.
NEAR_WITH_LEVELS = 0.1
# A swing-up must beat the fitted value's own by this factor.
CLEAR_WIN = 1.05
# A run stalls when a leg leaves more than this share of its cost to go. It fails with this share of the start's left.
PROGRESS, UNFINISHED = 0.99, 0.25
# Readings that stray by more than so many half-ranges at rest, in root mean square, are reported.
LOOSE = 0.25
# A plant that backs off from a limit is followed for so many holds, unless it moves by less than so many half-ranges.
BACK_OFF_HOLDS, NO_BACK_OFF = 4, 0.05


def check_arrival(controller: RecedingController, start: Tensor) -> None:
    """Follow one run in legs of a few holds. Warn if it loses the plant, or stalls with much of the way to go.

    The run follows the model's mean, since a single draw may be an unlikely one.
    """
    objective, task, m = controller.objective, controller.objective.task, controller.objective.readings
    scale = objective.states.half_range[:m].cpu()
    # Each leg begins as a run does, with the idle input on its way through the delay.
    steps = max(min(HOLDS_PER_LEG * task.max_hold, MOST_STEPS), DELAYS_PER_LEG * task.delay)

    def cost_to_go(state: Tensor) -> float:
        return float(controller.value.base(torch.cat([controller.lqr.error[None], objective.unit_error(state)])).diff())

    # The first leg may well have to lead away.
    state, left = start[None], math.inf
    for _ in range(MOST_LEGS):
        run = rehearse(controller, controller.predictor(), state, steps, functions="mean")
        state, distance = run.ends, (run.misses[0, -1] / scale).abs().max()
        if run.settled and (task.input_levels is None or distance < NEAR_WITH_LEVELS):
            return
        before, left = left, cost_to_go(state)
        if left > PROGRESS * before:
            break
    if distance > LOST or left > max(PROGRESS * before, UNFINISHED * cost_to_go(start[None])):
        _warn_of_failure()


def swinging_up(
    fitted: RecedingController, unfitted: RecedingController, start: Tensor, visited: Tensor
) -> RecedingController:
    """Far from rest the fitted value is coarse. The model says whether tracking does better, and with which value.

    A plant that chooses its own start may begin anywhere, so it is also tried from some ``visited`` states.
    """
    assert fitted.reference is not None
    candidates = [copy.deepcopy(fitted), fitted, unfitted]
    candidates[0].reference = None
    starts, steps = start.expand(RUNS, -1), 3 * len(fitted.reference.errors) // 2
    if fitted.objective.task.initial_state is None:
        starts = torch.cat([starts, visited[spread_out(fitted.objective.unit_error(visited), RUNS)]])
    runs = [rehearse(each, each.predictor(), starts, steps) for each in candidates]
    handicaps = start.new_tensor([1, CLEAR_WIN**0.5, CLEAR_WIN])
    best = int((torch.stack([run.totals.mean() for run in runs]) * handicaps).argmin())
    if 2 * int(runs[best].settled[:RUNS].sum()) < RUNS:
        _warn_of_failure()
    return candidates[best]


def _warn_of_failure() -> None:
    warn(
        RunWarning(
            "even on the learned model, the controller does not reach the setpoint from the start. Learn for more "
            "episodes, start nearer the setpoint, or widen input_bounds"
        )
    )


def check_rest(design: LQDesign, controller: Controller) -> None:
    spread, back_off = design.resting_spread(), _back_off(design, controller)
    strays = np.hypot(spread, back_off) - design.half_widths()
    worst = int(strays.argmax())
    if strays[worst] <= LOOSE:
        return
    cause = f"with holds of {design.resting_hold}. Lower message_cost or min_hold, allow more input_levels, or"
    if back_off[worst] > spread[worst]:
        cause = "as it keeps a margin to state_limits. Lower message_cost or max_hold, move the setpoint, or"
    warn(
        RunWarning(
            f"by the learned model, {design.objective.task.describe_state(worst)} strays by {strays[worst]:.0%} of a "
            f"half-range between messages even at rest, {cause} gather more data"
        )
    )


def _back_off(design: LQDesign, controller: Controller) -> np.ndarray:
    """Return how far the margin that a long hold needs to the limits moves each reading, in half-ranges."""
    objective, rest = design.objective, design.equilibrium.state[None]
    state, offset = rest, np.zeros(objective.readings)
    for _ in range(BACK_OFF_HOLDS if design.limits is not None and math.isfinite(design.resting.rate) else 0):
        belief = design.predictor.certain(state)._replace(covariance=design.covariance[None])
        inputs, hold = controller.pieces(Situation(belief))
        state = design.predictor.rollout(belief, first_rows(inputs[0], int(hold))[:, None]).means[:, -1]
        moved = objective.unit_error(state) - objective.unit_error(rest)
        offset = moved[0, : objective.readings].abs().nan_to_num(0).cpu().numpy()
        if offset.max() < NO_BACK_OFF:
            break
    return offset
