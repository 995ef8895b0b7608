"""Sort a dataset into the transitions that a model may learn from, and those that would mislead it."""

from __future__ import annotations

from functools import cached_property

import torch

from ..identification.dataset import Dataset, subset
from ..task import Task
from ..transitions import Transitions
from .outliers import blown_up, wild_rows
from .regimes import other_regime
from .step_test import from_rest, is_step_test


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
