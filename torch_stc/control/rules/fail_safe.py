"""How an order changes while a sensor is suspect, and what is ordered once it has failed."""

from __future__ import annotations

import math

import numpy as np
import torch

from ...estimation.filter import ABSURD
from ...estimation.health import Health, Sensors, Symptom
from ...estimation.probes import LEAST_MOVE, Probe
from ...estimation.silence import Window
from ...task import Task
from ..order import Order

# A suspect is read at least so many times in ``max_hold`` steps.
READINGS_PER_HOLD = 4
# A window around a stuck reading is so many half-ranges wide on each side.
TIGHT = 1e-4


def overrules(sensors: Sensors) -> np.ndarray:
    """Return for which plants the controller is not asked: a sensor has failed, or is being probed."""
    return (sensors.failed | (sensors.symptom == Symptom.STUCK.value)).any(1)


def amended(task: Task, health: Health, order: Order, sensors: Sensors) -> Order:
    """Return the order with a probe for a stuck sensor, or the safe input after a failure, whose holds double."""
    if not (sensors.symptom.any() or sensors.jumped.any()):
        return order
    input, overruled = order.input.copy(), overrules(sensors)
    hold = np.minimum(np.where(overruled, task.max_hold, order.hold), _longest_holds(task, health, sensors).min(1))
    for plant in np.flatnonzero(overruled):
        if sensors.failed[plant].any():
            failed = plant, sensors.failed[plant].argmax()
            input[plant] = sensors.sound_input[failed] if task.safe_input is None else task.safe_input.numpy()
            hold[plant] = np.clip(sensors.duration[failed], task.min_hold, task.max_hold)
        else:
            stuck = plant, (sensors.symptom[plant] == Symptom.STUCK).argmax()
            input[plant] = _probing_input(
                task, health.probes[stuck[1]], sensors.last_input[stuck], sensors.sound_input[stuck]
            )
        input[plant] = task.admit(torch.from_numpy(input[plant])).numpy()
    return order._replace(input=input, hold=hold)


def _probing_input(task: Task, probe: Probe, last: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Return the ``last`` input ``(p,)`` with the probe's move.

    Where the controller has gone far on the suspect reading, it moves all the way back. Where it has only leant against
    what may be friction, it moves further on. Without room for that, it moves the other way.
    """
    index, (low, high) = probe.input, task.input_bounds[probe.input].tolist()
    half_range = (high - low) / 2
    start, gone = (last[index] - (low + high) / 2) / half_range, (last[index] - sound[index]) / half_range
    if abs(gone) >= LEAST_MOVE:
        move = math.copysign(max(probe.move, abs(gone)), -gone)
    else:
        move = math.copysign(probe.move, gone or (-1 if start > 0 else 1))
    if abs(start + move) > 1 + 1e-6 and abs(start - move) < abs(start + move):
        move = -move
    return last + move * half_range * (np.arange(len(last)) == index)


def _longest_holds(task: Task, health: Health, sensors: Sensors) -> np.ndarray:
    """Return the longest hold ``(S, m)`` under which a failure of each sensor is found in time."""
    of_suspects = np.minimum(math.ceil(task.max_hold / READINGS_PER_HOLD), health.patience(sensors) - sensors.duration)
    # A missing reading is common, and does no harm by itself.
    of_suspects = np.where(sensors.symptom == Symptom.MISSING, of_suspects, np.minimum(of_suspects, sensors.duration))
    of_others = np.where(sensors.jumped, task.max_hold // 2, task.max_hold)
    return np.maximum(np.where(sensors.suspect, of_suspects, of_others), task.min_hold)


def watching(task: Task, window: Window, sensors: Sensors, woke: np.ndarray) -> Window:
    """Return the window with each suspect watched only for its recovery. After a failure nothing else is watched.

    One that has just woken the node is not watched, or a sensor that reads at random would never let it sleep.
    """
    if not sensors.symptom.any():
        return window
    bounds, value = task.state_bounds.numpy(), sensors.value
    middle, scale = bounds.mean(1), np.ptp(bounds, axis=1) / 2
    as_usual = ~sensors.suspect & ~sensors.failed.any(1, keepdims=True)
    stuck, far_out = ((sensors.symptom == symptom) & ~woke for symptom in (Symptom.STUCK, Symptom.OUT_OF_RANGE))
    lows = window.low, value - TIGHT * scale, middle + ABSURD * scale
    highs = window.high, value + TIGHT * scale, middle - ABSURD * scale
    return Window(
        np.select([as_usual, stuck, far_out & (value > middle)], lows, -np.inf),
        np.select([as_usual, stuck, far_out & (value <= middle)], highs, np.inf),
    )
