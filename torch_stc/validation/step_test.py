"""A step test holds one input from its first row on. It shows that input's effect only if the plant was at rest."""

from __future__ import annotations

import torch

from .._core.coordinates import Box
from ..identification.dataset import Dataset
from ..task import Task

# In half-ranges: inputs closer than the first are the same, and a response smaller than the second is none.
SAME, LEAST_RESPONSE = 1e-6, 0.02
LEAST_ROWS = 12


def is_step_test(dataset: Dataset, task: Task) -> bool:
    """Return whether the data are one run, in which one input stays away from idle and the response levels off."""
    data = dataset.transitions.to("cpu")
    if len(data) < LEAST_ROWS or data.sizes[1] > 1:
        return False
    steps = (data.inputs - task.idle_input) / Box(task.input_bounds).half_range
    if steps.std() > SAME or steps.abs().max() < SAME or data.continues().double().mean() < 0.8:
        return False
    path = task.error(data.states) / Box(task.state_bounds).half_range
    moves = torch.stack([(part[-1] - part[0]).norm() for part in path.tensor_split(4)])
    return bool(moves.sum() > LEAST_RESPONSE and moves[-1] < 0.9 * moves.max())


def from_rest(dataset: Dataset, task: Task) -> Dataset:
    """Return a step test with one row in front, in which its first state rests under the idle input."""
    steps = dataset.steps
    first, starts = steps.take(slice(1)), steps.starts.clone()
    starts[0] = False
    return Dataset(first.changed(inputs=task.idle_input[None], next_states=first.states) + steps.changed(starts=starts))
