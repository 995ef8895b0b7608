"""Find the price of a message that suits a ``message_budget``, and refuse a budget that cannot hold the plant."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..control.holds import spaced_holds
from ..control.rules.budget import Budget
from ..dynamics import GPDynamics
from ..exceptions import deferred_warnings
from ..simulation.rehearsal import rehearse
from ..task import Task
from .lq_design import PLANNING_HOLDS, LQDesign

# Under a window, a plant at rest is to use this share of its messages. The others are for wakes.
RESTING_SHARE = 0.7
# The last message in hand is worth as much as a load of so many half-ranges costs over such a hold.
LOAD = 0.12
# This share of the messages, rounded down, is kept for even waits after the others have been spent at once.
RESERVE = 0.5
# No wait is so long that a plant at rest would cost this many times what it does under the budget's period.
DEAREST_WAIT = 10.0
# A plant whose slowest mode keeps less than this share of an error in each step needs no message to stay in place.
STABLE = 0.999
# No learned model predicts a hold in which errors grow by more than this factor.
MOST_GROWTH = 30.0
# The readings must stay within a half-range, and the inputs within their bounds, by so many deviations.
DEVIATIONS = 4.0
# A hold in which errors grow by more than this is tried on draws of the model.
TRIED_GROWTH = 1.5
# That takes so many runs of so many messages. So many of them may fail.
RUNS, MESSAGES, FAILING = 8, 12, 1
# Their starts and their loads are up to so many half-ranges.
NEAR, TRIED_LOAD = 0.3, 0.05


def design_budget(model: GPDynamics, task: Task, start: Tensor) -> Budget:
    """Return the rule for the task's budget, for runs that ``start`` at a state."""
    budget = Budget.of(task)
    assert budget is not None
    with deferred_warnings():
        unbudgeted = replace(task, message_budget=None, input_price=None)
        design = LQDesign.of(model, unbudgeted, task.max_hold, PLANNING_HOLDS)
        n, period, growth = design.predictor.n, max(budget.period, task.min_hold), design.growth
        if growth > STABLE:
            _check_holds_the_plant(model, design, budget, growth, start)
    wait = math.ceil(budget.steps / max(int(RESERVE * budget.messages), 1))
    budget = budget._replace(longest_hold=_longest_wait(design, period, min(task.max_hold, wait)))
    can_wake = task.wake and budget.most_spare > 0
    resting = min(round(period / RESTING_SHARE), budget.longest_hold) if can_wake else period
    cheapest = dearest = max(_price_of(design, period), 1e-12)
    if can_wake:
        dearest = max(LOAD**2 * float(np.trace(design.lq.span(resting).cost[n + 1 :, n + 1 :])), dearest)
        cheapest = min(max(_price_of(design, resting), cheapest), dearest)
    return budget._replace(price=math.sqrt(cheapest * dearest), spread=math.sqrt(dearest / cheapest))


def _rate(design: LQDesign, hold: int) -> float:
    """Return the cost of a step at rest under a period, with the load's drift."""
    regulator, drift = design.lq.regulator(hold), design.predictor.planned_drift
    of_the_load = 0.0 if design.observer is None else drift**2 * design.lq.drift_cost(regulator.form, hold)
    return regulator.rate + of_the_load / hold


def _longest_wait(design: LQDesign, period: int, most: int) -> int:
    """Return the wait that is still affordable. An unstable plant soon passes it, and an oscillator at half a turn."""
    affordable, longest = DEAREST_WAIT * abs(_rate(design, period)), period
    for wait in reversed(spaced_holds(period, most, 4 * PLANNING_HOLDS)):
        if not _rate(design, wait) <= affordable:
            break
        longest = wait
    return longest


def _price_of(design: LQDesign, hold: int) -> float:
    """Return the least price at which no shorter hold is cheaper at rest."""
    task = design.objective.task
    own, shorter = _rate(design, hold), spaced_holds(task.min_hold, hold, 4 * PLANNING_HOLDS)[1:]
    with np.errstate(invalid="ignore"):
        extras = [(own - _rate(design, steps)) / (1 / steps - 1 / hold) for steps in shorter]
    return task.message_cost + max([0.0, *filter(math.isfinite, extras)])


def _check_holds_the_plant(model: GPDynamics, design: LQDesign, budget: Budget, growth: float, start: Tensor) -> None:
    task, messages = design.objective.task, budget.messages

    def is_enough(period: int) -> bool:
        log_growth = period * math.log(growth)
        if log_growth > math.log(MOST_GROWTH) or not _rests(design, period):
            return False
        return log_growth < math.log(TRIED_GROWTH) or _arrives(model, design, period, start)

    while (period := math.ceil(budget.steps / messages)) > task.min_hold and not is_enough(period):
        messages = math.ceil(budget.steps / min(period - 1, math.ceil(0.95 * period)))
    # If the shortest hold fails too, the budget is not the cause.
    if messages > budget.messages and (period > task.min_hold or _rests(design, task.min_hold)):
        raise ValueError(
            f"message_budget is too small: it needs at least {messages} messages in {budget.steps} steps, since by the "
            f"learned model the plant does not stay in place through a silence of more than {period} steps. Plan "
            "again with that many, or gather more data"
        )


def _rests(design: LQDesign, hold: int) -> bool:
    """Return whether the linear model stays near its equilibrium under this period."""
    regulator, covariance = design.lq.regulator(hold), design.lq.covariance_after(hold)
    of_readings = covariance.diagonal()[: design.objective.readings]
    of_inputs = (regulator.gain @ covariance * regulator.gain).sum(1)
    room = 1 - design.objective.inputs.to_unit(design.equilibrium.input).abs().cpu().numpy()
    fits = (DEVIATIONS**2 * of_readings <= 1).all() and (DEVIATIONS**2 * of_inputs <= np.maximum(room, 0.1) ** 2).all()
    return bool(np.isfinite(regulator.rate) and fits)


def _arrives(model: GPDynamics, design: LQDesign, hold: int, start: Tensor) -> bool:
    """Return whether periodic control keeps the plant inside its bounds, on draws of the model."""
    periodic = replace(design.objective.task, min_hold=hold, max_hold=hold, wake=False)
    controller = LQDesign.of(model, periodic, hold, 1).controller()
    # No linear design swings up, or recovers from any start. That is not the budget's doing.
    offset = design.objective.error(start) - design.objective.error(design.equilibrium.state)
    reach = (offset / design.objective.states.half_range).abs().max().clamp_min(1e-9)
    near = design.equilibrium.state + offset * (NEAR / reach).clamp_max(1) * (not design.objective.spans_a_turn())
    steps = MESSAGES * hold + periodic.delay
    # Only a filter would answer a load.
    loads = (
        start.new_tensor(np.linspace(-TRIED_LOAD, TRIED_LOAD, RUNS))[:, None]
        * design.predictor.input_range
        * (model.observer is not None)
    )
    runs = rehearse(
        controller, design.predictor, near.expand(RUNS, -1), steps, loads=loads, uncertainty=model.uncertainty
    )
    is_inside = design.objective.unit_error(runs.ends)[:, : design.objective.readings].abs().amax(1) < 1
    return bool((~is_inside).sum() <= FAILING)
