"""The one step of a run. ``Live``, the service, simulations and rehearsals all answer their messages here."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._core.batches import alike, on_host, on_rows
from ..._core.coordinates import wrap
from ..._core.pieces import last_switch, row_at
from ..._core.rows import revised
from ...estimation import Belief
from ...estimation.silence import Window
from ...estimation.tracker import Interval, followed_steps
from ..order import DEGRADED, DRIFT, OK, SENSOR_FAULT, Order
from ..rules import fail_safe
from ..rules.dwell import dwelling
from . import faults, log
from .decision import decide
from .message import LONGEST_SILENCE, Message
from .runtime import RunState, Runtime


@torch.inference_mode()
def step(runtime: Runtime, state: RunState, message: Message) -> tuple[RunState, Order]:
    """Answer one message of each of S plants. The given state stays as it is."""
    before, last = state, state.order
    state, belief, known = take_in(runtime, state, message)
    sensors = None if state.estimate is None else state.estimate.sensors
    budget, earliest = runtime.controller.budget, None
    if budget is not None and state.ages is not None:
        ages = budget.after(state.ages, message.elapsed)
        state, earliest = state._replace(ages=ages), budget.earliest(ages)

    # A plant that is not decided for keeps its input, and is read again soon.
    state = state._replace(order=last.holding(row_at(message.held, message.elapsed - 1))._replace(hold=last.min_hold))
    decides = known if sensors is None else known & ~fail_safe.overrules(sensors)
    held = state.order.inputs
    state = on_rows(decides, partial(decide, runtime), state, before, belief, message.elapsed, earliest)

    order = state.order._replace(status=_status(state))
    if runtime.task.segments > 1 and runtime.task.min_hold > 1:
        lasted = np.where(last.hold > 0, message.elapsed - last_switch(message.held, message.elapsed), LONGEST_SILENCE)
        order = dwelling(runtime.task, order, held[:, 0], lasted)
    if sensors is not None:
        order = faults.amended(runtime, order, sensors, state.outlook)
    if last.window is not None:
        window = _window(runtime, state, order, message.reading, earliest)
        if sensors is not None:
            woke = last.window.at(message.elapsed).outside(on_host(message.reading))
            window = fail_safe.watching(runtime.task, window, sensors, woke)
        order = order._replace(window=window)
    if budget is not None and earliest is not None:
        order = budget.kept(order, earliest)
    return state._replace(order=order), order


def take_in(runtime: Runtime, state: RunState, message: Message) -> tuple[RunState, Belief, np.ndarray]:
    """Return the state at the new readings, the belief that an order will act on, and where that is finite."""
    task, tracker, estimate, reading = runtime.task, runtime.tracker, state.estimate, message.reading
    outlook = state.outlook.after(message.elapsed).updated(message.news)
    steps = followed_steps(task, message.elapsed)
    disturbances = revised(state.outlook.disturbances, outlook.disturbances, steps)
    if tracker is None or estimate is None:
        belief = Belief(reading, reading.new_zeros(*reading.shape, reading.shape[1]))
        known = belief.is_finite()
    else:
        silence = _silence(runtime, state.order, message, reading)
        interval = Interval(message.elapsed, message.held, disturbances, message.readings, state.order.window, silence)
        estimate, belief, known = tracker.ahead(tracker.follow(estimate, interval), reading, outlook.disturbances)
    if not task.wake and outlook.setpoints.counts.any():
        moves = on_host(wrap(outlook.setpoints.at(0) - state.outlook.setpoints.at(0), task.angles))
        moved = np.abs(moves / (np.ptp(task.state_bounds.numpy(), axis=1) / 2)).max(1)
        state = state._replace(fallback=state.fallback.after_a_new_setpoint(moved))
    begins = (state.order.hold == 0) | (steps < message.elapsed)
    rows = state.log and log.extended(state.log, task, message, disturbances, begins, runtime.logged_steps)
    return state._replace(outlook=outlook, estimate=estimate, log=rows), belief, known


def _silence(runtime: Runtime, last: Order, message: Message, reading: Tensor) -> np.ndarray:
    """Return for how many steps ``(S,)`` the readings are known to have stayed inside the window."""
    if last.window is None:
        return np.zeros_like(last.hold)
    held, ordered = alike([message.held, last.inputs])
    had_the_order = (np.abs(held - ordered) <= 1e-6 * np.abs(ordered)).all((1, 2))
    # A node that is on time with a reading outside may not have been watching.
    watched = (message.elapsed < last.hold) | ~last.window.at(message.elapsed).outside(on_host(reading)).any(1)
    silent = had_the_order & watched & (message.readings.counts == 1)
    return silent * (np.minimum(message.elapsed, last.hold) - runtime.overrun)


def _status(state: RunState) -> np.ndarray:
    status, estimate = np.where(state.fallback.degraded, DEGRADED, OK), state.estimate
    if estimate is not None and estimate.drift is not None:
        status[estimate.drift.drifting] = DRIFT
    if estimate is not None and estimate.sensors is not None:
        status[estimate.sensors.failed.any(1)] = SENSOR_FAULT
    return status


def _window(runtime: Runtime, state: RunState, order: Order, reading: Tensor, earliest: np.ndarray | None) -> Window:
    """Return the range of the readings that each hold should bring, with its margins."""
    rule, tracker, estimate = runtime.controller.window_rule, runtime.tracker, state.estimate
    assert rule is not None and tracker is not None and estimate is not None
    steps, forecast = order.hold * rule.predicts, state.outlook.disturbances
    path = tracker.path(estimate, order.inputs, steps, forecast if rule.foresees else forecast.until(1))
    widening = np.ones(len(steps))
    if (budget := runtime.controller.budget) is not None and earliest is not None:
        widening = budget.widening(earliest, runtime.task.min_hold)
    return rule(runtime.controller.objective, path, reading, order.inputs, order.hold, state.outlook, widening)
