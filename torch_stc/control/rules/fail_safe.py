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

# A suspect is read at least so many times in ``max_hold`` steps.
READINGS_PER_HOLD = 4
# A window around a stuck reading is so many half-ranges wide on each side.
TIGHT = 1e-4
# A probe's excess over what the limits allow counts so many times its size.
EXCESS_WEIGHT = 1e3


def overrules(sensors: Sensors) -> np.ndarray:
    """Return for which plants the controller is not asked: a sensor has failed, or is being probed."""
    return (sensors.failed | (sensors.symptom == Symptom.STUCK.value)).any(1)


def holds(task: Task, health: Health, hold: np.ndarray, sensors: Sensors) -> np.ndarray:
    """Return the holds ``(S,)`` cut so that a suspect is read in time. After a failure they double."""
    hold = np.minimum(np.where(overrules(sensors), task.max_hold, hold), _longest_holds(task, health, sensors).min(1))
    since_the_failure = sensors.duration[np.arange(len(hold)), sensors.failed.argmax(1)]
    return np.where(sensors.failed.any(1), since_the_failure.clip(task.min_hold, task.max_hold), hold)


def probing_input(
    task: Task, health: Health, sensors: Sensors, setpoint: np.ndarray, resting: np.ndarray
) -> np.ndarray:
    """Return the input ``(p,)`` that tests the stuck sensor of one plant, whose model rests at ``resting``."""
    stuck = (sensors.symptom == Symptom.STUCK).argmax()
    probe, last, sound = health.probes[stuck], sensors.last_input[stuck], sensors.sound_input[stuck]
    move = _probing_move(task, probe, last, sound)
    if task.state_limits is None:
        return _admitted(task, last + move)

    # The stuck reading may have misled the estimate, and the sound input may be a transient's. So each is a second
    # opinion beside the setpoint and its resting input, and the stricter one counts.
    up, down = _room(task, probe, np.stack([setpoint, sensors.estimate]))
    is_probed = np.arange(len(last)) == probe.input
    least = np.where(is_probed, np.maximum(resting, sound) - down, -np.inf)
    most = np.where(is_probed, np.minimum(resting, sound) + up, np.inf)
    options = _admitted(task, np.clip([last + move, last - move], least, most))
    excess = np.maximum(options - most, least - options).max(1).clip(0)
    if not excess[0] and ((least <= last + move) & (last + move <= most)).all():
        return options[0]
    return options[np.argmax(np.abs(options - last).sum(1) - EXCESS_WEIGHT * excess)]


def _admitted(task: Task, input: np.ndarray) -> np.ndarray:
    return task.admit(torch.from_numpy(input)).numpy()


def _room(task: Task, probe: Probe, readings: np.ndarray) -> tuple[float, float]:
    """Return how far the probe's input may move up and down before any of some ``(k, m)`` would meet a limit."""
    assert task.state_limits is not None
    (low, high), scale = task.state_limits.numpy().T, np.ptp(task.state_bounds.numpy(), axis=1) / 2
    readings = task.placed(torch.from_numpy(readings)).numpy()
    above, below = (np.nanmin(gaps, 0).clip(0) / scale for gaps in (high - readings, readings - low))
    up, down = (
        np.minimum(one / probe.rise, other / probe.fall).min() for one, other in ((above, below), (below, above))
    )
    half_range = np.ptp(task.input_bounds[probe.input].numpy()) / 2
    return up * half_range, down * half_range


def _probing_move(task: Task, probe: Probe, last: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Return the probe's change ``(p,)`` of the ``last`` input.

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
    return move * half_range * (np.arange(len(last)) == index)


def hold_after_a_jump(task: Task) -> int:
    """Return the longest. A jump may be a sensor that has just stuck, and a long answer to it could pass a limit."""
    return task.max_hold // 2 if task.state_limits is None else task.min_hold


def _longest_holds(task: Task, health: Health, sensors: Sensors) -> np.ndarray:
    """Return the longest hold ``(S, m)`` under which a failure of each sensor is found in time."""
    of_suspects = np.minimum(math.ceil(task.max_hold / READINGS_PER_HOLD), health.patience(sensors) - sensors.duration)
    # A missing reading is common, and does no harm by itself.
    of_suspects = np.where(sensors.symptom == Symptom.MISSING, of_suspects, np.minimum(of_suspects, sensors.duration))
    of_others = np.where(sensors.jumped, hold_after_a_jump(task), task.max_hold)
    return np.maximum(np.where(sensors.suspect, of_suspects, of_others), task.min_hold)


def watching(task: Task, window: Window, sensors: Sensors, woke: np.ndarray) -> Window:
    """Return the window with each suspect watched only for its recovery. After a failure nothing else is watched.

    One that has just woken the node is not watched, or a sensor that reads at random would never let it sleep.
    """
    if not sensors.symptom.any():
        return window
    bounds, value = task.state_bounds.numpy(), sensors.value[:, None]
    middle, scale = bounds.mean(1), np.ptp(bounds, axis=1) / 2
    as_usual = (~sensors.suspect & ~sensors.failed.any(1, keepdims=True))[:, None]
    stuck, far_out = (
        ((sensors.symptom == symptom) & ~woke)[:, None] for symptom in (Symptom.STUCK, Symptom.OUT_OF_RANGE)
    )
    lows = window.low, value - TIGHT * scale, middle + ABSURD * scale
    highs = window.high, value + TIGHT * scale, middle - ABSURD * scale
    return Window(
        np.select([as_usual, stuck, far_out & (value > middle)], lows, -np.inf),
        np.select([as_usual, stuck, far_out & (value <= middle)], highs, np.inf),
    )
