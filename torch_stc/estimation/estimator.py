"""The state estimator of a run, with the prediction through dead time and delay."""

from __future__ import annotations

from collections import deque

from torch import Tensor

from ..task import Task
from .filter import Filter
from .full_state import FullState
from .prediction import Belief, Predictor


class Estimator:
    """The memory of S runs that go in step. Dead time and delay stay out of the state: it predicts through them."""

    def __init__(self, predictor: Predictor, task: Task, count: int = 1, *, follows_load: bool = False) -> None:
        self.predictor, observer = predictor, predictor.observer
        self.filter: FullState | Filter
        if observer is None:
            self.filter = FullState(predictor, task, count, follows_load=follows_load)
        else:
            self.filter = Filter(predictor, task.angles, count)
        self.on_the_way = deque(input.expand(count, -1) for input in first_inputs(predictor, task))

    def advance(self, held: Tensor) -> None:
        """Let one step pass, during which the latest orders were ``(S, p)``."""
        self.on_the_way.append(held)
        self.filter.advance(self.on_the_way.popleft())

    def skip(self, held: Tensor, steps: int) -> None:
        """Let many steps pass without a reading, in growing stretches, so that the time hardly grows with them."""
        for _ in range(min(steps, len(self.on_the_way))):
            self.advance(held)
        left, stretch = steps - len(self.on_the_way), 1
        while left > 0:
            self.filter.advance(held, min(stretch, left))
            left, stretch = left - stretch, 4 * stretch

    def ahead(self) -> Belief:
        """Return the belief about the step at which an order that is given now will act."""
        belief = self.filter.belief()
        state, covariance, load = belief[:3]
        for input in self.on_the_way:
            state, covariance, _ = self.predictor(state, covariance, input if load is None else input + load)
        return belief._replace(state=state, covariance=covariance)


def first_inputs(predictor: Predictor, task: Task) -> list[Tensor]:
    """Return the inputs that act before a run's first order does, oldest first."""
    observer = predictor.observer
    inside = [] if observer is None else [observer.earlier_input] * observer.dead_time
    return inside + [task.idle_input.to(predictor.input_range.device)] * task.delay
