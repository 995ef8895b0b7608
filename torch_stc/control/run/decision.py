"""From a belief to an input and a hold: the outlook's target, the controller's choice, and the price of moves."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._core.batches import on_host, on_rows
from ...estimation import Belief
from ..situation import Situation
from .runtime import RunState, Runtime, Target


def decide(runtime: Runtime, state: RunState, belief: Belief, has_an_input: np.ndarray) -> RunState:
    """Return the state with new inputs and holds. The order that it comes with has the inputs that were held."""
    controller, tracker = runtime.controller, runtime.tracker
    outlook = state.outlook.after(0 if tracker is None else tracker.estimator.lag)
    horizon = controller.horizon(belief, outlook)
    seen, target = outlook.until(horizon), None
    if any(signal.counts.any() for signal in outlook) or runtime.task.sizes[2]:
        # A controller that looks along changing rows needs no steady-state target.
        state = state._replace(target=_retargeted(runtime, state.target, seen.at(0), ~seen.changes()))
        target = state.target.shift
    situation = Situation(belief, target, seen)
    input, hold = map(on_host, controller.order(situation))
    if outlook.setpoints.values.shape[1] > 1:
        hold = np.where(horizon > 1, hold, np.minimum(hold, outlook.steps_until_setpoint_moves(runtime.task)))

    held, state = state.order.input, state._replace(order=state.order._replace(input=input, hold=hold))
    if controller.move_rule is not None:
        state = on_rows(has_an_input, partial(_unless_not_worth_a_move, runtime), state, situation, held)
    if tracker is None or state.estimate is None:
        return state
    # After what may have been a spike, look again soon.
    spiked = tracker.filter.spiked(state.estimate.filter)
    return state._replace(order=state.order._replace(hold=np.where(spiked, state.order.min_hold, hold)))


def _retargeted(runtime: Runtime, target: Target, condition: Tensor, needed: np.ndarray | bool = True) -> Target:
    """Return the targets for setpoints and disturbances ``(S, m + d)``, where they are ``needed``."""

    def found(_: Target, condition: Tensor) -> Target:
        return Target(condition, runtime.controller.target_shift(condition))

    return on_rows(needed & on_host(condition != target.condition).any(1), found, target, condition)


def _unless_not_worth_a_move(runtime: Runtime, state: RunState, situation: Situation, held: np.ndarray) -> RunState:
    controller, task, order = runtime.controller, runtime.task, state.order
    assert controller.move_rule is not None and situation.outlook is not None
    target = _retargeted(runtime, state.target, situation.outlook.at(order.hold))
    wanted, hold, kept = map(state.regrets.new_tensor, (order.input, order.hold, held))
    shift = situation._replace(target=target.shift).input_shift()
    steady = task.admit(controller.move_rule.resting + shift)
    input, regrets = controller.move_rule(wanted, steady, task.admit(kept), hold, state.regrets)
    if (differs := (input != wanted).any(1)).any():
        unsafe = (differs & ~controller.keeps_limits(situation, input, hold))[:, None]
        input, regrets = torch.where(unsafe, wanted, input), regrets * ~unsafe
    return state._replace(order=order._replace(input=on_host(input)), target=target, regrets=regrets)
