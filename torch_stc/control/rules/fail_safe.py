"""How an order changes while a sensor is suspect, and what is ordered once it has failed."""

from __future__ import annotations

import math

from torch import Tensor

from ..._core.tensors import identity
from ...estimation.filter import ABSURD
from ...estimation.health import Sensor, Symptom
from ...estimation.probes import LEAST_MOVE, Probe
from ...estimation.silence import Window
from ..objective import Objective
from ..order import SENSOR_FAULT, Order

# A suspect is read at least so many times in ``max_hold`` steps.
READINGS_PER_HOLD = 4
# A window around a stuck reading is so many half-ranges wide on each side.
TIGHT = 1e-4


def fault_order(objective: Objective, sensors: list[Sensor], last: Order, reading: Tensor) -> Order:
    """Return the safe input. Its holds double, and its window wakes the node when the sensor recovers."""
    task, failed = objective.task, next(sensor for sensor in sensors if sensor.failed)
    input = task.admit(failed.sound_input) if task.safe_input is None else task.safe_input.to(reading.device)
    hold = min(max(failed.duration, task.min_hold), task.max_hold)
    window = last.window and watch_suspects(objective, sensors, Window.open(reading), last.window.outside(reading))
    return Order(input, hold, window, SENSOR_FAULT)


def probing_input(objective: Objective, sensor: Sensor, probe: Probe) -> Tensor:
    """Return an input ``(p,)`` with the probe's move.

    Where the controller has gone far on the suspect reading, it moves all the way back. Where it has only leant against
    what may be friction, it moves further on. Without room for that, it moves the other way.
    """
    box, index = objective.inputs, probe.input
    unit = box.to_unit(sensor.last_input)
    start, gone = float(unit[index]), float((unit - box.to_unit(sensor.sound_input))[index])
    if abs(gone) >= LEAST_MOVE:
        move = math.copysign(max(probe.move, abs(gone)), -gone)
    else:
        move = math.copysign(probe.move, gone or (-1 if start > 0 else 1))
    if abs(start + move) > 1 + 1e-6 and abs(start - move) < abs(start + move):
        move = -move
    return objective.task.admit(box.from_unit(unit + move * identity(unit[None])[index]))


def longest_hold(objective: Objective, sensor: Sensor) -> int:
    """Return the longest hold under which a failure of this sensor is found in time."""
    task = objective.task
    if sensor.symptom == Symptom.NONE:
        return max(task.max_hold // 2, task.min_hold) if sensor.jumped else task.max_hold
    hold = min(math.ceil(task.max_hold / READINGS_PER_HOLD), sensor.patience - sensor.duration)
    # A missing reading is common, and does no harm by itself.
    if sensor.symptom != Symptom.MISSING:
        hold = min(hold, sensor.duration)
    return max(hold, task.min_hold)


def watch_suspects(objective: Objective, sensors: list[Sensor], window: Window, woke: Tensor) -> Window:
    """Return the window with each suspect watched only for its recovery.

    One that has just woken the node ``(m,)`` is not watched, or a sensor that reads at random would never let it sleep.
    """
    box, thresholds = objective.states, []
    facts = box.centre, box.half_range, *window, woke
    for sensor, middle, scale, low, high, has_woken in zip(sensors, *(each.tolist() for each in facts), strict=False):
        if sensor.symptom == Symptom.NONE:
            thresholds.append((low, high))
        elif sensor.symptom == Symptom.MISSING or has_woken:
            thresholds.append((-math.inf, math.inf))
        elif sensor.symptom == Symptom.STUCK:
            thresholds.append((sensor.value - TIGHT * scale, sensor.value + TIGHT * scale))
        elif sensor.value > middle:
            thresholds.append((middle + ABSURD * scale, math.inf))
        else:
            thresholds.append((-math.inf, middle - ABSURD * scale))
    return Window(*window.low.new_tensor(thresholds).T)
