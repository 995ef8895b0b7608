"""Warn if a plan leaves the plant far from its setpoint even at rest."""

from __future__ import annotations

import math

import numpy as np

from ...control import Controller
from ...control.situation import Situation
from ...exceptions import RunWarning, warn
from ..lq_design import LQDesign

# Readings that stray by more than so many half-ranges at rest, in root mean square, are reported.
LOOSE = 0.25
# A plant that backs off from a limit is followed for so many holds, unless it moves by less than so many half-ranges.
BACK_OFF_HOLDS, NO_BACK_OFF = 4, 0.05


def check_rest(design: LQDesign, controller: Controller) -> None:
    spread, back_off = design.resting_spread(), _back_off(design, controller)
    strays = np.hypot(spread, back_off)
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
        input, hold = controller.order(Situation(belief))
        state = design.predictor.rollout(belief, [input] * int(hold)).means[:, -1]
        moved = objective.unit_error(state) - objective.unit_error(rest)
        offset = moved[0, : objective.readings].abs().nan_to_num(0).cpu().numpy()
        if offset.max() < NO_BACK_OFF:
            break
    return offset
