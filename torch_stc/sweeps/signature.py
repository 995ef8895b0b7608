"""Tell one plant from another by how it answers fixed inputs. Its class and its name say nothing of its numbers."""

from __future__ import annotations

import contextlib
import copy
from typing import Any

import numpy as np

from .._core.coordinates import Box, spread_over
from ..plants.batch import Separate
from ..validation.excursions import FAR, excursion
from .job import Job

# Each input lasts for so many steps. A plant that takes no seed answers differently in each of these runs.
HOLD, RUNS = 5, 8
# Two plants differ by over so many of that noise's largest deviations, and over so many half-ranges.
DEVIATIONS, ROUNDING = 3.0, 1e-6


def signature(job: Job) -> dict[str, Any]:
    """Return the mean of the first steps' readings ``(T, n)``, and each one's noise ``(n,)``, in half-ranges."""
    plant = copy.deepcopy(job.plant)
    runs = [_response(plant, job) for _ in range(RUNS)]
    steps = min(map(len, runs))
    readings = np.array([run[:steps] for run in runs]).reshape(RUNS, steps, job.task.sizes[0])
    return {"mean": readings.mean(0).tolist(), "noise": readings.std(0).max(0, initial=0).tolist()}


def is_same_plant(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Compare two signatures over the steps that both have."""
    allowed = DEVIATIONS * np.maximum(first["noise"], second["noise"]) + ROUNDING
    pairs = zip(first["mean"], second["mean"], strict=False)
    return bool(first["mean"]) == bool(second["mean"]) and all(
        (np.abs(np.subtract(*pair)) <= allowed).all() for pair in pairs
    )


def _response(plant: Any, job: Job) -> list[np.ndarray]:
    """Return the readings until the plant is far out or fails, as it may under inputs that ignore it."""
    task, readings, only = job.task, [], np.zeros(1, int)
    inputs = task.admit(spread_over(task.input_bounds, job.steps)).repeat_interleave(HOLD, 0)[: job.steps]
    plants, box = Separate([plant], [task.initial_state], [0], task.sizes[0]), Box(task.state_bounds)
    with contextlib.suppress(Exception), contextlib.closing(plants):
        plants.reset()
        for input in inputs.numpy():
            reading = box.low.new_tensor(plants.step(only, input[None])[0])
            if not reading.isfinite().all():
                break
            readings.append(box.to_unit(reading).numpy())
            if excursion(task, reading) > FAR or plants.finished(only)[0]:
                break
    return readings
