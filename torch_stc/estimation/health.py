"""Tell when a sensor has failed: its readings are missing, far out of range, or stuck.

A quantised sensor at rest repeats its reading too. So a sensor is stuck only if it goes on repeating while an input
is moved on purpose, for so long that the reading must have followed.
"""

from __future__ import annotations

import math
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import on_host
from .._core.coordinates import Box
from ..task import Task
from .filter import ABSURD
from .prediction import Predictor
from .probes import Probe, design_probes, visible_moves

# A reading beyond ABSURD is out of range if it misses its prediction by so many deviations, within these half-ranges.
MISS_DEVIATIONS, LEAST_MISS, MOST_MISS = 4.0, 1.0, 5.0
# At the end of its range a sensor may miss a move of so many half-ranges, since the state can lie well beyond.
VISIBLE_AT_THE_END = 0.25
# A reading that jumps by so many visible moves, or misses as many, is suspect at its first repeat.
LARGE_MOVE = 5.0


class Symptom(IntEnum):
    NONE = 0
    MISSING = 1
    OUT_OF_RANGE = 2
    STUCK = 3


class Sensors(NamedTuple):
    """What is known of the m sensors of S plants. Each array is ``(S, m)``, and the inputs are ``(S, m, p)``."""

    symptom: np.ndarray
    failed: np.ndarray
    duration: np.ndarray  # the steps since it began to show symptoms
    value: np.ndarray  # its latest reading
    repeats: np.ndarray  # how often that has come again, in a row
    jumped: np.ndarray  # whether it came as a large surprise
    estimate: np.ndarray  # the filter's, after that reading
    unseen: np.ndarray  # how far the model has moved while the reading repeated, in half-ranges
    sound_input: np.ndarray  # the last order that answered a sound reading of it
    last_input: np.ndarray  # the last order before it showed symptoms

    @property
    def suspect(self) -> np.ndarray:
        return self.symptom.astype(bool)

    def sound(self, reading: Tensor) -> Tensor:
        """Return the readings that were examined last, with NaN for each suspect sensor."""
        if not self.symptom.any():
            return reading
        return reading.masked_fill(torch.from_numpy(self.suspect).to(reading.device), math.nan)


class Health:
    """Checks each reading before the filter takes it in. It holds no memory: each method takes the ``Sensors``."""

    def __init__(self, predictor: Predictor, task: Task) -> None:
        self._task, self._predictor = task, predictor
        box, observer = Box(task.state_bounds), predictor.observer
        self._middle, self._scale = box.centre.numpy(), box.half_range.numpy()
        self._visible, self._angles = visible_moves(predictor, task).numpy(), list(task.angles)
        # A measured state has no noise, so it repeats at rest.
        self._may_stick = observer is not None
        self._reach = np.zeros((len(self._scale), 0)) if observer is None else on_host(observer.reach)

    def start(self, count: int) -> Sensors:
        shape = count, len(self._scale)
        idle = np.tile(self._task.idle_input.numpy(), (*shape, 1))
        zero, no, unknown = np.zeros(shape, int), np.zeros(shape, bool), np.full(shape, math.nan)
        return Sensors(zero, no, zero, unknown, zero, no, unknown, np.zeros(shape), idle, idle)

    @np.errstate(all="ignore")
    def examine(
        self,
        before: Sensors,
        value: np.ndarray,
        expected: np.ndarray,
        deviations: np.ndarray,
        held: np.ndarray,
        steps: np.ndarray,
    ) -> Sensors:
        """Take in readings ``(S, m)`` that came after so many steps ``(S,)`` under the inputs ``held``.

        The filter has ``expected`` others, with each of its modes' ``deviations``, ``(S, M, m)``.
        """
        visible = np.maximum(self._visible, VISIBLE_AT_THE_END * self._at_the_end(value))
        miss, by_chance = np.abs(self._apart(expected, value)), MISS_DEVIATIONS * deviations.min(1) / self._scale
        repeated = (value == before.value) & self._may_stick
        repeats = (before.repeats + 1) * repeated
        unseen = np.where(repeated, before.unseen + self._apart(expected, before.estimate), 0.0)
        surprising = (miss > np.fmax(LARGE_MOVE * visible, by_chance)) & np.isfinite(before.value) & self._may_stick
        jumped = np.where(repeated, before.jumped, surprising)
        missed, was_suspect = np.fmax(np.abs(unseen), miss), before.suspect
        # Noise on the plant can cancel a small move. So can a load, but hardly twice in a row.
        ignores_a_move = (missed > LARGE_MOVE * visible) | ((repeats > 1) & (missed > np.fmax(visible, by_chance)))

        symptom = (repeated & (was_suspect | jumped | ignores_a_move)) * int(Symptom.STUCK)
        symptom[self._out_of_range(before, value, miss, deviations)] = Symptom.OUT_OF_RANGE
        symptom[~np.isfinite(value)] = Symptom.MISSING
        lasts = was_suspect & (symptom > 0)

        # A repeated reading vouches for the order before it only if the model has long agreed with it.
        agrees = (2 * steps[:, None] >= self._task.max_hold) & (2 * missed < visible) & ~jumped
        vouches = ~was_suspect & (agrees | ~repeated)
        sensors = Sensors(
            symptom,
            before.failed & lasts,
            (before.duration + steps[:, None]) * lasts,
            np.where(np.isfinite(value), value, before.value),
            repeats,
            jumped,
            before.estimate,
            unseen,
            np.where(vouches[..., None], held[:, None], before.sound_input),
            np.where(was_suspect[..., None], before.last_input, held[:, None]),
        )
        if not lasts.any():
            return sensors
        return sensors._replace(failed=sensors.failed | (sensors.duration >= self.patience(sensors)))

    @cached_property
    def probes(self) -> list[Probe]:
        """Each sensor's."""
        return design_probes(self._predictor, self._task)

    def patience(self, sensors: Sensors) -> np.ndarray:
        """Return the duration ``(S, m)`` of its symptom at which each sensor has failed."""
        steps = np.array([patience(self._task, symptom) for symptom in Symptom])[sensors.symptom]
        if not (stuck := sensors.symptom == Symptom.STUCK).any():
            return steps
        probed = np.maximum(
            [probe.steps for probe in self.probes], self._task.max_hold * self._at_the_end(sensors.value)
        )
        return np.where(stuck, probed, steps)

    def _out_of_range(self, before: Sensors, value: np.ndarray, miss: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return which readings are far out by the sensor's doing, and not by the plant's."""
        distance = np.abs(value - self._middle) / self._scale
        distance[:, self._angles] = 0
        if not (far_out := distance > ABSURD).any():
            return far_out
        deviation = deviations.max(1) / self._scale
        unpredicted = np.isnan(before.value) | ~np.isfinite(miss + deviation)
        implausible = np.where(
            unpredicted, distance > MOST_MISS, miss > (MISS_DEVIATIONS * deviation).clip(LEAST_MISS, MOST_MISS)
        )
        return far_out & (implausible | (before.symptom == Symptom.OUT_OF_RANGE))

    def _apart(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return a difference in half-ranges."""
        difference = first - second
        for index in self._angles:
            difference[:, index] -= math.tau * np.round(difference[:, index] / math.tau)
        return difference / self._scale

    def _at_the_end(self, value: np.ndarray) -> np.ndarray:
        return (np.abs(value[..., None] - self._reach) < 2e-6 * self._scale[:, None]).any(2)


def patience(task: Task, symptom: Symptom) -> int:
    """Return for how many steps readings may be missing, or out of range, before the sensor has failed."""
    return max(task.max_hold if symptom == Symptom.MISSING else task.max_hold // 4, 2)
