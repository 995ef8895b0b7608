"""Sort a dataset into the transitions that a model may learn from, and those that would mislead it."""

from __future__ import annotations

from functools import cached_property

import torch

from .._core.coordinates import Box
from ..identification.dataset import Dataset, subset
from ..task import Task
from ..transitions import Transitions
from .outliers import blown_up, wild_rows
from .regimes import other_regime

# In half-ranges: inputs closer than the first are the same, and a response smaller than the second is none.
SAME, LEAST_RESPONSE = 1e-6, 0.02
LEAST_ROWS = 12


class ScreenedData:
    """A dataset, with its unusable rows marked.

    Args:
        dataset: The data.
        task: Gives the units.
        observer: Whether the readings are less than the state. One row then says too little about its regime.

    Attributes:
        measured: The number of steps that were given.
        assumed: The number of rows that were put in front of them, for a step test.
        wild: The transitions that a wild reading has spoiled, ``(N,)``.
        other_regime: Those that no smooth model of the rest explains.
        unusable: Both kinds, and the rows of a plant that blew up.
        trusted: All other transitions, on the CPU. Of sparse data, the spans between their readings instead.
    """

    def __init__(self, dataset: Dataset, task: Task, *, observer: bool = False) -> None:
        self.measured = len(dataset)
        dataset = from_rest(dataset, task) if is_step_test(dataset, task) else dataset
        self.dataset, self.task, self.assumed = dataset, task, len(dataset) - self.measured
        self.wild = wild_rows(dataset.transitions, task)
        far = blown_up(dataset.transitions, task)
        # A log in the wrong units is all far out. It is kept, and the diagnosis names it.
        self.unusable = self.wild | (far & bool(far.double().mean() <= 0.5))
        data, self.other_regime = dataset.transitions.to("cpu"), torch.zeros_like(self.wild)
        if not observer and not dataset.is_sparse:
            self.other_regime[~self.unusable] = other_regime(data.take(~self.unusable), task)
        self.unusable |= self.other_regime
        self.trusted = dataset.spans if dataset.is_sparse else data.take(~self.unusable)

    @cached_property
    def spread(self) -> Transitions:
        """As many of the trusted transitions as a model takes, on the learner's device."""
        return subset(self.trusted, self.task).to(self.dataset.transitions.states.device)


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
