"""Tell when a sensor has failed: its readings are missing, far out of range, or stuck.

A quantised sensor at rest repeats its reading too. So a sensor is stuck only if it goes on repeating while an input
is moved on purpose, for so long that the reading must have followed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from torch import Tensor

from .._core.batching import Job
from .._core.coordinates import Box
from ..task import Task
from . import requests
from .estimator import Estimator
from .filter import ABSURD
from .probes import Probe, design_probes, visible_moves
from .requests import Heard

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


@dataclass
class Sensor:
    """What is known of one sensor."""

    sound_input: Tensor  # (p,): the last order that answered a sound reading of it
    last_input: Tensor  # (p,): the last order before it showed symptoms
    symptom: Symptom = Symptom.NONE
    failed: bool = False
    duration: int = 0  # the steps since it began to show symptoms
    patience: int = 0  # the duration at which it has failed
    value: float = math.nan  # its latest reading
    repeats: int = 0  # how often that has come again, in a row
    jumped: bool = False  # whether it came as a large surprise
    estimate: float = math.nan  # the filter's, after that reading
    unseen: float = 0.0  # how far the model has moved while the reading repeated


class Health:
    """Checks each reading of one run before its filter takes it in.

    Args:
        task: The task.
        estimator: The run's.
        withholds: Whether to keep suspect readings from the filter.

    Attributes:
        sensors: One for each reading.
    """

    def __init__(self, task: Task, estimator: Estimator, *, withholds: bool) -> None:
        self._task, self._withholds, self._predictor = task, withholds, estimator.predictor
        self._observer = estimator.predictor.observer
        box = Box(task.state_bounds)
        self._middle, self._scale = box.centre.tolist(), box.half_range.tolist()
        self._visible = visible_moves(self._predictor, task).tolist()
        self._reach = [[]] * len(self._middle) if self._observer is None else self._observer.reach.tolist()
        idle = task.idle_input.to(estimator.predictor.input_range.device)
        self.sensors = [Sensor(idle, idle) for _ in self._middle]

    @property
    def failed(self) -> bool:
        """Whether any sensor has."""
        return any(sensor.failed for sensor in self.sensors)

    def forget_readings(self) -> None:
        """For a filter that starts afresh: its first guess is nothing to judge a sound sensor's next reading by."""
        for sensor in self.sensors:
            sensor.value = math.nan if sensor.symptom == Symptom.NONE else sensor.value

    def read(self, estimator: Estimator, reading: Tensor, steps: int, held: Tensor) -> Job[Heard]:
        """Give the filter a reading ``(1, m)`` that came after so many steps under the input ``held``."""
        values, had_failed = reading[0].tolist(), self.failed
        # Without an observer a prediction takes time, and only a reading that is far out needs one.
        expected, deviations = values, [[0.0]] * len(values)
        if self._observer is not None or any(map(self._far_out, range(len(values)), values)):
            expected, deviations = yield from requests.expect(estimator.filter)
        for index, facts in enumerate(zip(values, expected, deviations, strict=True)):
            self._examine(index, *facts, steps, held)
        if self._withholds and had_failed and not self.failed:
            estimator.filter.forget()
        return (yield from self.read_again(estimator, reading))

    def read_again(self, estimator: Estimator, reading: Tensor) -> Job[Heard]:
        """Give a filter the reading that was examined last."""
        heard = yield from requests.read(estimator.filter, self.sound(reading) if self._withholds else reading)
        for sensor, estimate in zip(self.sensors, heard.estimates, strict=False):
            sensor.estimate = estimate
        return heard

    def sound(self, reading: Tensor) -> Tensor:
        """Return the reading that was examined last, with NaN for each suspect sensor."""
        if not any(sensor.symptom for sensor in self.sensors):
            return reading
        return reading.masked_fill(
            reading.new_tensor([sensor.symptom for sensor in self.sensors]) != Symptom.NONE, math.nan
        )

    def _examine(
        self, index: int, value: float, expected: float, deviations: list[float], steps: int, held: Tensor
    ) -> None:
        sensor, before = self.sensors[index], self.sensors[index].symptom
        at_the_end = self._at_the_end(index, value)
        visible = max(self._visible[index], VISIBLE_AT_THE_END * at_the_end)
        miss = abs(self._apart(index, expected, value))
        by_chance = MISS_DEVIATIONS * min(deviations) / self._scale[index]
        if self._observer is not None and value == sensor.value:
            sensor.repeats += 1
            sensor.unseen += self._apart(index, expected, sensor.estimate)
        else:
            sensor.repeats, sensor.unseen = 0, 0.0
            has_history = self._observer is not None and math.isfinite(sensor.value)
            sensor.jumped = has_history and miss > max(LARGE_MOVE * visible, by_chance)
        missed = max(abs(sensor.unseen), miss)
        # Noise on the plant can cancel a small move. So can a load, but hardly twice in a row.
        suspect = missed > LARGE_MOVE * visible or (sensor.repeats > 1 and missed > max(visible, by_chance))

        if not math.isfinite(value):
            sensor.symptom = Symptom.MISSING
        elif self._far_out(index, value) and self._implausible(index, value, miss, max(deviations)):
            sensor.symptom = Symptom.OUT_OF_RANGE
        elif sensor.repeats and (before != Symptom.NONE or sensor.jumped or suspect):
            sensor.symptom = Symptom.STUCK
        else:
            sensor.symptom = Symptom.NONE

        if before == Symptom.NONE:
            # A repeated reading vouches for the order before it only if the model has long agreed with it.
            agrees = 2 * steps >= self._task.max_hold and 2 * missed < visible and not sensor.jumped
            sensor.sound_input = held if agrees or not sensor.repeats else sensor.sound_input
            sensor.last_input = held
        if Symptom.NONE in (before, sensor.symptom):
            sensor.duration, sensor.failed = 0, False
        else:
            sensor.duration += steps
        sensor.value = value if math.isfinite(value) else sensor.value
        sensor.patience = self._patience(index, at_the_end)
        sensor.failed |= sensor.duration >= sensor.patience

    @cached_property
    def probes(self) -> list[Probe]:
        """Each sensor's."""
        return design_probes(self._predictor, self._task)

    def _patience(self, index: int, at_the_end: bool) -> int:
        symptom = self.sensors[index].symptom
        if symptom != Symptom.STUCK:
            return patience(self._task, symptom)
        return max(self.probes[index].steps, self._task.max_hold * at_the_end)

    def _far_out(self, index: int, value: float) -> bool:
        return index not in self._task.angles and abs(self._apart(index, value, self._middle[index])) > ABSURD

    def _implausible(self, index: int, value: float, miss: float, deviation: float) -> bool:
        """Return whether a reading that is far out is the sensor's doing, and not the plant's."""
        if self.sensors[index].symptom == Symptom.OUT_OF_RANGE:
            return True
        if math.isnan(self.sensors[index].value) or not math.isfinite(miss + deviation):
            return abs(self._apart(index, value, self._middle[index])) > MOST_MISS
        return miss > min(max(MISS_DEVIATIONS * deviation / self._scale[index], LEAST_MISS), MOST_MISS)

    def _apart(self, index: int, first: float, second: float) -> float:
        """Return a difference in half-ranges."""
        difference = first - second
        if index in self._task.angles and math.isfinite(difference):
            difference = math.remainder(difference, math.tau)
        return difference / self._scale[index]

    def _at_the_end(self, index: int, value: float) -> bool:
        return any(abs(value - end) < 2e-6 * self._scale[index] for end in self._reach[index])


def patience(task: Task, symptom: Symptom) -> int:
    """Return for how many steps readings may be missing, or out of range, before the sensor has failed."""
    return max(task.max_hold if symptom == Symptom.MISSING else task.max_hold // 4, 2)
