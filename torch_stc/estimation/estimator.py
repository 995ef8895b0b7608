"""The state estimator of a run, with the prediction through dead time and delay."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from .._core.coordinates import wrap
from ..task import Task
from .filter import Filter
from .full_state import FullState
from .prediction import Belief, Predictor
from .silence import stretches


class Estimator:
    """The memory of S runs that go in step. Dead time and delay stay out of the state: it predicts through them."""

    def __init__(self, predictor: Predictor, task: Task, count: int = 1, *, follows_load: bool = False) -> None:
        self.predictor, self._angles, observer = predictor, task.angles, predictor.observer
        self.filter: FullState | Filter
        if observer is None:
            self.filter = FullState(predictor, task, count, follows_load=follows_load)
        else:
            self.filter = Filter(predictor, task.angles, count)
        self.on_the_way = deque(input.expand(count, -1) for input in first_inputs(predictor, task))

    def advance(self, held: Tensor, steps: int = 1) -> None:
        """Let a step pass under the latest orders ``(S, p)``, or several once only those are on their way."""
        self.on_the_way.append(held)
        self.filter.advance(self.on_the_way.popleft(), steps)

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

    def path(self, input: Tensor, steps: int) -> Tensor:
        """Return the mean state now and after each of some steps under new orders ``(S, p)``, ``(S, steps + 1, n)``."""
        state, _, load = self.filter.belief()[:3]
        inputs, states = [*self.on_the_way, input], [state]
        for start, end in stretches(steps, len(self.on_the_way)):
            acting = inputs[min(start, len(self.on_the_way))]
            step = self.predictor.matcher.at(states[-1], acting if load is None else acting + load)
            change, flow = wrap(step.mean - states[-1], self._angles), step.jacobian[..., : self.predictor.n]
            for _ in range(start, end):
                states.append(states[-1] + change)
                change = (flow @ change[..., None])[..., 0]
        return torch.stack(states, 1)


def first_inputs(predictor: Predictor, task: Task) -> list[Tensor]:
    """Return the inputs that act before a run's first order does, oldest first."""
    observer = predictor.observer
    inside = [] if observer is None else [observer.earlier_input] * observer.dead_time
    return inside + [task.idle_input.to(predictor.input_range.device)] * task.delay
