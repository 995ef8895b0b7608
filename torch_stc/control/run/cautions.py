"""Warn of what no status tells: a load that acted for a whole silence, and a setpoint where the model is a guess."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.batches import on_host
from ...bands import beyond
from ...exceptions import RunWarning, warn
from ..situation import Situation
from .runtime import RunState, Runtime

# A surprise after a silence of so many steps is worth a word, if it has left a reading so many half-ranges off. Half
# as far is enough if that error, growing evenly through the silence, has cost as much as so many messages.
LONG_SILENCE, FAR_OFF, COSTLY = 10, 0.75, 200
# A model is a guess if its deviation over the longest hold is so many half-ranges, and so many times that at the task's
# own setpoint.
GUESS, TIMES_AS_UNSURE = 0.02, 10.0


def caution(
    runtime: Runtime, before: RunState, state: RunState, situation: Situation, error: Tensor, elapsed: np.ndarray
) -> None:
    """Look at a decision that has just been made, at which the readings are off by an ``error`` ``(S, m)``."""
    task, objective, sensors = runtime.task, runtime.controller.objective, state.estimate and state.estimate.sensors
    if sensors is not None and not task.wake and sensors.jumped.any():
        surprised = sensors.jumped & _follow_a_silence(runtime, before, elapsed)[:, None]
        is_costly = on_host(objective.cost.value(error)) * elapsed / 3 > COSTLY * task.message_cost
        distances = on_host(error.abs() / objective.states.half_range[: objective.readings])
        far_off = distances > np.where(is_costly, FAR_OFF / 2, FAR_OFF)[:, None]
        for index in np.flatnonzero((surprised & far_off).any(0)).tolist():
            warn(
                RunWarning(
                    f"during one silence, a load moved {task.describe_state(index)} far from its setpoint, and a timer "
                    "cannot answer that; plan with wake=True, or lower max_hold"
                )
            )
    if state.outlook.setpoints.counts.any() and _is_a_guess(runtime, state, situation):
        warn(
            RunWarning(
                "the setpoint lies where the model has no data, so it may be missed; learn with episodes or logs that "
                "come near it"
            )
        )


def _follow_a_silence(runtime: Runtime, before: RunState, elapsed: np.ndarray) -> np.ndarray:
    """Return whose readings do. The largest surprises pass for spikes at first, and are believed a little later."""
    assert runtime.tracker is not None and before.estimate is not None
    was_spiked = runtime.tracker.filter.spiked(before.estimate.filter)
    return np.where(was_spiked, runtime.task.max_hold, elapsed) >= LONG_SILENCE


def _is_a_guess(runtime: Runtime, state: RunState, situation: Situation) -> bool:
    matcher, objective, estimate = runtime.controller.matcher, runtime.controller.objective, situation.belief.state
    assert matcher is not None
    m, input = objective.readings, estimate.new_tensor(state.order.inputs[:, -1])
    own, given = objective.setpoint[:m].expand(len(input), -1), state.outlook.setpoints.at(0)
    # Of a band, only the point nearest to the task's own setpoint need be known.
    wanted = torch.cat([own - beyond(own - given, state.outlook.widths.at(0)), own])
    variances = matcher.at(torch.cat([wanted, estimate[:, m:].repeat(2, 1)], 1), input.repeat(2, 1)).variance
    there, planned = (variances.sqrt() / objective.states.half_range)[:, :m].amax(1).chunk(2)
    return bool(((runtime.task.max_hold * there > GUESS) & (there > TIMES_AS_UNSURE * planned)).any())
