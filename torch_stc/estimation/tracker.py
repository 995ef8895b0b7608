"""Follow plants from message to message: their state, and the inputs that are still on their way."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from ..task import Task
from .filter import Filter
from .motion import Belief, Motion


class Direct:
    """Stands in for a :class:`Filter` where the reading is the state. The model fills in what is missing."""

    def __init__(self, motion: Motion, count: int) -> None:
        self.motion = motion
        self._belief = motion.certain(motion.input_range.new_full((count, motion.n), torch.nan))
        self.spikes = torch.zeros_like(self._belief.state)
        # Steps are predicted only if the next reading does not make that needless.
        self._skipped: list[Tensor] = []

    def belief(self) -> Belief:
        for input in self._skipped:
            self._belief = Belief(*self.motion(self._belief.state, self._belief.covariance, input)[:2])
        self._skipped.clear()
        return self._belief

    def advance(self, input: Tensor) -> None:
        self._skipped.append(input)

    def read(self, reading: Tensor) -> None:
        missing = ~reading.isfinite()
        if missing.any():
            state, covariance = self.belief()[:2]
            unknown = missing[:, None] & missing[:, :, None]
            self._belief = Belief(torch.where(missing, state, reading), torch.where(unknown, covariance, 0.0))
        else:
            self._belief = self.motion.certain(reading)
            self._skipped.clear()


class Tracker:
    """The memory of S runs that go in step. Dead time and delay stay out of the state: it predicts through them."""

    def __init__(self, motion: Motion, task: Task, count: int = 1) -> None:
        self.motion, observer = motion, motion.observer
        self.filter = Direct(motion, count) if observer is None else Filter(motion, task.angles, count)
        self.on_the_way = deque(input.expand(count, -1) for input in first_inputs(motion, task))

    def advance(self, held: Tensor) -> None:
        """Let one step pass, during which the latest orders were ``(S, p)``."""
        self.on_the_way.append(held)
        self.filter.advance(self.on_the_way.popleft())

    def ahead(self) -> Belief:
        """Return the belief about the step at which an order that is given now will act."""
        belief = self.filter.belief()
        state, covariance, load = belief[:3]
        for input in self.on_the_way:
            state, covariance, _ = self.motion(state, covariance, input if load is None else input + load)
        return belief._replace(state=state, covariance=covariance)


def first_inputs(motion: Motion, task: Task) -> list[Tensor]:
    """Return the inputs that act before a run's first order does, oldest first."""
    observer = motion.observer
    inside = [] if observer is None else [observer.earlier_input] * observer.dead_time
    return inside + [task.idle_input.to(motion.input_range.device)] * task.delay
