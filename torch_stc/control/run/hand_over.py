"""Let a new controller go on with plants that another has been running."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from ..._core.batches import on_host, on_rows
from ..._core.names import NAME_FIELDS
from ..._core.rows import Rows
from ...exceptions import RunWarning, warn
from ...task import Task
from ..outlook import Outlook
from . import log
from .runtime import RunState, Runtime

# The new controller filters the last steps again, for so many of its longest holds.
REPLAYED_HOLDS = 4


def replayed_steps(task: Task) -> int:
    return REPLAYED_HOLDS * task.max_hold


def check_signals(earlier: Task, task: Task) -> None:
    """Refuse a task whose signals are not those of the earlier one. Warn of a signal that has another name."""
    if (earlier.sizes, earlier.delay) != (task.sizes, task.delay):
        raise ValueError("the earlier run has other signals or another delay, so this one cannot follow it")
    for field in NAME_FIELDS:
        old, new = (list(getattr(each, field) or ()) for each in (earlier, task))
        if not old or not new or old == new:
            continue
        difference = f"the earlier run has the {field} {old}, and this controller {new}"
        if any(name in old and name != place for name, place in zip(new, old, strict=True)):
            raise ValueError(f"{difference}; learn it with the signals in the same order, or start a new run")
        warn(RunWarning(f"{difference}; they are taken to be the same signals"))


@torch.inference_mode()
def taken_over(runtime: Runtime, earlier: RunState) -> RunState:
    """Return the state that goes on from runs of another controller. It needs only what no model has shaped."""
    have_begun = earlier.order.hold > 0
    return on_rows(have_begun, partial(_going_on, runtime), runtime.start(len(have_begun)), earlier)


def _going_on(runtime: Runtime, state: RunState, earlier: RunState) -> RunState:
    task, last, device = runtime.task, earlier.order, runtime.device
    window = state.order.window and (last.window or state.order.window)
    order = last._replace(window=window, min_hold=state.order.min_hold)
    given = Outlook._make(Rows(signal.values.to(device), signal.counts) for signal in earlier.outlook)
    outlook = state.outlook.updated(given._replace(setpoints=_allowed(task, given.setpoints)))
    state = state._replace(order=order, outlook=outlook, log=earlier.log, ages=_ages(state, earlier))
    if runtime.tracker is None or earlier.log is None:
        return state

    steps = log.latest(earlier.log, task, replayed_steps(task), device)
    estimate = runtime.tracker.midway(state.regrets.new_tensor(last.inputs[:, 0]), *steps)
    return with_failures(state._replace(estimate=estimate), earlier)


def _ages(state: RunState, earlier: RunState) -> np.ndarray | None:
    """Return those of the earlier run's messages that the new budget has room for."""
    if state.ages is None or earlier.ages is None:
        return state.ages
    return np.column_stack([earlier.ages, state.ages])[:, : state.ages.shape[1]]


def with_failures(state: RunState, earlier: RunState) -> RunState:
    """Return the state with the earlier one's sensors, for each plant where one has failed."""
    if state.estimate is None or earlier.estimate is None or (sensors := earlier.estimate.sensors) is None:
        return state
    kept = on_rows(sensors.failed.any(1), lambda _, failed: failed, state.estimate.sensors, sensors)
    return state._replace(estimate=state.estimate._replace(sensors=kept))


def _allowed(task: Task, setpoints: Rows) -> Rows:
    allowed = task.nearest_setpoint(setpoints.values)
    was_moved = on_host(allowed != setpoints.values).any((1, 2))
    if (was_moved & (setpoints.counts > 0)).any():
        warn(RunWarning("the earlier run's setpoint is outside the bounds or the limits; the nearest inside is used"))
    return Rows(allowed, setpoints.counts)
