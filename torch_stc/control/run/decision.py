"""From a belief to an input and a hold: the outlook's target, the controller's choice, and the price of moves."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._core.batches import all_on_host, on_host, on_rows
from ..._core.pieces import first_piece
from ...bands import beyond
from ...estimation import Belief
from ...exceptions import SetpointWarning, warn
from ..link import Link
from ..outlook import Outlook
from ..rules.fallback import CALM_STEPS
from ..situation import Situation
from .cautions import caution
from .runtime import RunState, Runtime, Target


def decide(
    runtime: Runtime,
    state: RunState,
    before: RunState,
    belief: Belief,
    elapsed: np.ndarray,
    earliest: np.ndarray | None,
) -> RunState:
    """Return the state with new inputs and holds. The order that it comes with has the inputs that were held.

    The state ``before`` is that of the last message.
    """
    controller, tracker = runtime.controller, runtime.tracker
    outlook = state.outlook.after(0 if tracker is None else tracker.estimator.lag)
    # An input is paid for when it reaches the plant, before any dead time.
    outlook = outlook._replace(prices=state.outlook.prices.after(runtime.task.delay))
    if outlook.setpoints.counts.any() and controller.matcher is not None:
        outlook = _short_of_folds(runtime, outlook)
    horizon = controller.horizon(belief, outlook)
    seen, target = outlook.until(horizon), None
    if outlook.setpoints.counts.any() or runtime.task.sizes[2]:
        # A controller that looks along changing rows needs no steady-state target.
        state = state._replace(target=_retargeted(runtime, state.target, seen.at(0), ~seen.changes()))
        target = state.target.shift
    situation = Situation(belief, target, seen, state.fallback.degraded, earliest)
    inputs, hold = all_on_host(*controller.pieces(situation))
    if (horizon == 1).any():
        hold = np.where(horizon > 1, hold, np.minimum(hold, outlook.steps_until_schedule_moves(runtime.task)))

    held, state = state.order.inputs[:, 0], state._replace(order=state.order._replace(inputs=inputs, hold=hold))
    if controller.move_rule is not None:
        state = on_rows(before.order.hold > 0, partial(_unless_not_worth_a_move, runtime), state, situation, held)
    if tracker is None or state.estimate is None:
        return state
    # Probes make a run cost far more than its plan, so only one that is guarded falls back.
    if runtime.health is not None and (rate := controller.planned_rates(situation)) is not None:
        state = _supervised(runtime, before, state, situation, rate, elapsed, held)
    assert state.estimate is not None
    # After what may have been a spike, look again soon.
    spiked = tracker.filter.spiked(state.estimate.filter)
    return state._replace(order=state.order._replace(hold=np.where(spiked, state.order.min_hold, hold)))


def _short_of_folds(runtime: Runtime, outlook: Outlook) -> Outlook:
    """Return the outlook with setpoints that the plant can be held at."""
    given = outlook.setpoints.values
    aims = given.clamp(*runtime.controller.holdable().T)
    if runtime.warns:
        for index in np.flatnonzero(on_host(aims != given).any((0, 1))).tolist():
            low, high = runtime.controller.holdable()[index].tolist()
            warn(
                SetpointWarning(
                    f"by the learned model, {runtime.task.describe_state(index)} can be held safely only from "
                    f"{low:.4g} to {high:.4g}, so the controller aims no farther; move the setpoint"
                )
            )
    return outlook._replace(setpoints=outlook.setpoints._replace(values=aims))


def _supervised(
    runtime: Runtime,
    before: RunState,
    state: RunState,
    situation: Situation,
    rate: np.ndarray,
    elapsed: np.ndarray,
    held: np.ndarray,
) -> RunState:
    """Return the state after the last hold's cost, which is taken at its end, has been set against the plan's."""
    objective, tracker, estimate, last = runtime.controller.objective, runtime.tracker, state.estimate, state.fallback
    assert situation.outlook is not None and tracker is not None and estimate is not None
    error = objective.wrapped(situation.belief.state[:, : objective.readings] - situation.outlook.setpoints.at(0))
    error = beyond(error, situation.outlook.widths.at(0))
    # A price makes it right to put up with some error.
    bill = situation.outlook.prices.at(0).abs() @ objective.inputs.half_range
    of_the_error, of_the_price = all_on_host(objective.error_cost(error), bill)
    if runtime.warns:
        caution(runtime, before, state, situation, error, elapsed)
    # A window ends a silence soon after its error has begun.
    lasted = np.clip(elapsed, 1, CALM_STEPS if runtime.task.wake else None)
    cost, steps = of_the_error * lasted, np.maximum(elapsed, 1)
    move = np.abs(state.order.inputs[:, 0] - held) / (np.ptp(runtime.task.input_bounds.numpy(), axis=1) / 2)
    planned = (rate + of_the_price) * steps
    fallback = last.after(cost + Link.of(runtime.task).price, planned, move.max(1), steps, runtime.task.wake)
    filter = on_rows(last.degraded | fallback.degraded, tracker.filter.with_load, estimate.filter, fallback.degraded)
    return state._replace(fallback=fallback, estimate=estimate._replace(filter=filter))


def _retargeted(runtime: Runtime, target: Target, condition: Tensor, needed: np.ndarray | bool = True) -> Target:
    """Return the targets for setpoints and disturbances ``(S, m + d)``, where they are ``needed``."""

    def found(_: Target, condition: Tensor) -> Target:
        return Target(condition, runtime.controller.target_shift(condition))

    return on_rows(needed & on_host(condition != target.condition).any(1), found, target, condition)


def _unless_not_worth_a_move(runtime: Runtime, state: RunState, situation: Situation, held: np.ndarray) -> RunState:
    controller, task, order = runtime.controller, runtime.task, state.order
    assert controller.move_rule is not None and situation.outlook is not None
    # The plan has paid for the moves within an order, so only its first piece is in question.
    steps = first_piece(order.inputs, order.hold)
    target = _retargeted(runtime, state.target, situation.outlook.at(steps))
    planned, hold, kept = map(state.regrets.new_tensor, (order.inputs, order.hold, held))
    shift = situation._replace(target=target.shift).input_shift()
    steady = task.admit(controller.move_rule.resting + shift)
    input, regrets = controller.move_rule(
        planned[:, 0], steady, task.admit(kept), hold.new_tensor(steps), state.regrets
    )
    inputs = torch.where((planned == planned[:, :1]).all(2, keepdim=True).cummin(1).values, input[:, None], planned)
    if (differs := (input != planned[:, 0]).any(1)).any():
        unsafe = (differs & ~controller.keeps_limits(situation, inputs, hold))[:, None]
        inputs, regrets = torch.where(unsafe[..., None], planned, inputs), regrets * ~unsafe
    return state._replace(order=order._replace(inputs=on_host(inputs)), target=target, regrets=regrets)
