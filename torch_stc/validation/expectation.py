"""The messages and the error to expect: runs on draws of the model, and what the data's own controller did."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import on_host
from .._core.coordinates import Box
from ..control import Controller
from ..dynamics import GPDynamics
from ..estimation import Predictor
from ..simulation.rehearsal import rehearse
from ..task import Task
from ..transitions import Transitions

RUNS = 16
# A run lasts for so many of the longest holds, within so many steps.
HOLDS, STEPS = 2, (100, 200)
# In half-ranges of the input: a load of up to this much comes a third of the way in.
LOAD = 0.1
# The plan has failed on a draw that costs so many times as much as the middle one.
FAILURE = 3.0


class Expectation(NamedTuple):
    """Of R runs."""

    messages: np.ndarray  # (R,): in 100 steps
    errors: np.ndarray  # (R, m): the root mean square of each reading's error
    failed: np.ndarray  # (R,)


def expected(model: GPDynamics, task: Task, controller: Controller, rest: Tensor) -> Expectation:
    """Run the controller from a state of ``rest``, on a draw of the model for each run."""
    input_range, steps = Box(task.input_bounds).half_range.to(model.device), int(np.clip(HOLDS * task.max_hold, *STEPS))
    world = Predictor(model.reduced(task.sizes[2]), model.observer, input_range)
    # Only a filter or a window would answer a load.
    size = LOAD * (model.observer is not None or task.wake)
    loads = torch.linspace(-size, size, RUNS, dtype=rest.dtype, device=model.device)[:, None] * input_range
    runs = rehearse(controller, world, rest.expand(RUNS, -1), steps, loads=loads, uncertainty=model.uncertainty)
    totals = on_host(runs.totals)
    failed = ~on_host(runs.settled) | ~(totals - np.median(totals) <= (FAILURE - 1) * np.abs(np.median(totals)))
    return Expectation(100 * runs.messages / steps, runs.errors, failed)


def as_logged(steps: Transitions, task: Task) -> np.ndarray | None:
    """Return how often the inputs changed in 100 steps, and then each reading's error, if there are runs."""
    steps = steps.to("cpu")
    continues = steps.continues()
    if not continues.any():
        return None
    changes = (steps.inputs != steps.inputs.roll(1, 0)).any(1)[continues]
    return np.append(100 * changes.numpy().mean(), task.miss(steps.next_states).square().nanmean(0).sqrt())
