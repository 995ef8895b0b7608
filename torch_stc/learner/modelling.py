"""From a logbook to a model: which transitions count, and which kind of model is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from ..dynamics import GPDynamics, Hyperparameters
from ..dynamics.kernel import spread_out
from ..dynamics.regression import standardise
from ..estimation.identification import identify, least_readings
from ..task import Task
from ..transitions import Transitions
from .logbook import Logbook
from .outliers import blown_up, wild_rows
from .regimes import other_regime
from .step_test import from_rest, is_step_test

# Beyond this many transitions the model takes a well-spread subset, so that a refit stays within seconds.
MODEL_POINTS = 3000
# Choosing it takes time in proportion to the data, so longer logs are first thinned evenly to this.
MOST_CANDIDATES = 60_000
# In variance, where the data are hardly more than the numbers fitted to them.
MOST_WIDENING = 10


class Sample:
    """A logbook, sorted into what a model may learn from and what it may not.

    Args:
        logbook: The data.
        task: Gives the units.
        observer: Whether the readings are less than the state. One row then says too little about its regime.

    Attributes:
        measured: The number of transitions that were given.
        assumed: The number of rows that were put in front of them, for a step test.
        wild: The rows that a wild reading has spoiled, ``(N,)``.
        other_regime: Those that no smooth model of the rest explains.
        unusable: Both kinds, and the rows of a plant that blew up.
        trusted: All other transitions, on the CPU.
    """

    def __init__(self, logbook: Logbook, task: Task, *, observer: bool = False) -> None:
        self.measured = len(logbook)
        logbook = from_rest(logbook, task) if is_step_test(logbook, task) else logbook
        self.logbook, self.task, self.assumed = logbook, task, len(logbook) - self.measured
        self.wild = wild_rows(logbook, task)
        far = blown_up(logbook, task)
        # A log in the wrong units is all far out. It is kept, and the diagnosis names it.
        self.unusable = self.wild | (far & bool(far.double().mean() <= 0.5))
        data, self.other_regime = logbook.transitions.to("cpu"), torch.zeros_like(self.wild)
        if not observer:
            self.other_regime[~self.unusable] = other_regime(data.take(~self.unusable), task)
        self.unusable |= self.other_regime
        self.trusted = data.take(~self.unusable)

    @cached_property
    def spread(self) -> Transitions:
        """As many of the trusted transitions as a model takes, on the learner's device."""
        return subset(self.trusted, self.task).to(self.logbook.transitions.states.device)


def subset(data: Transitions, task: Task) -> Transitions:
    """Return at most ``MODEL_POINTS`` transitions, each far from the others."""
    data = data.take(slice(None, None, max(1, -(-len(data) // MOST_CANDIDATES))))
    if len(data) <= MODEL_POINTS:
        return data
    points = torch.cat([task.error(data.states), data.inputs], 1)
    return data.take(spread_out(points / standardise(points)[1], MODEL_POINTS))


@dataclass(frozen=True)
class Modeller:
    """A learner's options for its models."""

    observer: bool
    buffered: bool
    prior_mean: str

    def __call__(self, sample: Sample, earlier: GPDynamics | None, effort: str) -> GPDynamics | None:
        """Return a model that builds on an ``earlier`` one, or None if the data are too few for any."""
        task, device = sample.task, sample.logbook.transitions.states.device
        if self.observer:
            runs = sample.logbook.runs(sample.unusable)
            if sum(int(run.readings[1:].isfinite().all(1).sum()) for run in runs) < least_readings(task):
                return None
            hint = None if earlier is None else earlier.observer
            return identify(
                runs, task, hint, effort=effort, buffered=self.buffered, prior_mean=self.prior_mean, device=device
            )
        data, warm_start = sample.spread, None if earlier is None else earlier.hyperparameters
        if not len(data):
            return None
        options: dict[str, Any] = {"prior_mean": self.prior_mean, "angles": task.angle_centres}
        kernels = GPDynamics.fit(data, warm_start=warm_start, **options).hyperparameters
        return GPDynamics(data, _widened(kernels, len(data)), **options)


def _widened(kernels: Hyperparameters, count: int) -> Hyperparameters:
    """Allow for the numbers that were fitted to the same data: a plane and a kernel. The mean stays as it is."""
    fitted = 2 * kernels.lengthscales.shape[1] + 3
    factor = count / max(count - fitted - 2, count / MOST_WIDENING)
    return Hyperparameters(kernels.lengthscales, factor * kernels.signal_variances, factor * kernels.noise_variances)
