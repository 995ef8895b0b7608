"""The state estimator of a run, with the prediction through dead time and delay."""

from __future__ import annotations

import math
from collections import deque

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.coordinates import wrap
from .._core.rows import after, first_rows
from ..task import Task
from .filter import Filter
from .full_state import UNSEEN_LOAD, FullState
from .prediction import Belief, Predictor, disturbed, loaded
from .silence import pieces, stretches


class Estimator:
    """The memory of S runs that go in step. Dead time and delay stay out of the state: it predicts through them.

    Attributes:
        filter: Their beliefs.
        on_the_way: The inputs that have been ordered and have not acted yet, oldest first.
        disturbances: Rows ``(s, d)`` for the present step and those ahead. They move on as steps pass.
    """

    def __init__(self, predictor: Predictor, task: Task, count: int = 1, *, follows_load: bool = False) -> None:
        self.predictor, self._angles, observer = predictor, task.angles, predictor.observer
        self.filter: FullState | Filter
        if observer is None:
            self.filter = FullState(predictor, task, count, follows_load=follows_load)
        else:
            self.filter = Filter(predictor, task.angles, count)
        self.on_the_way = deque(input.expand(count, -1) for input in first_inputs(predictor, task))
        self.disturbances = predictor.matcher.typical_disturbance[None]

    def advance(self, held: Tensor, steps: int = 1) -> None:
        """Let a step pass under the latest orders ``(S, p)``, or several in which the same order acts."""
        for input, count in self.pass_time(held, steps):
            self.filter.advance(input, count)

    def pass_time(self, held: Tensor, steps: int) -> list[tuple[Tensor, int]]:
        """Do the same but for the filter. Return what acts in each piece of that time, and its steps."""
        input = self.on_the_way[0] if self.on_the_way else held
        for _ in range(min(steps, len(self.on_the_way))):
            self.on_the_way.append(held)
            self.on_the_way.popleft()
        legs = [(self._acting(input, start, end), end - start) for start, end in self._pieces(0, steps)]
        self.disturbances = after(self.disturbances, steps)
        return legs

    def resume(self, held: Tensor, ordered: Tensor, disturbances: Tensor, readings: Tensor) -> None:
        """Begin on one plant that is running, from a row for each of its last steps. ``held`` stands in for none."""
        self.filter.forget()
        if isinstance(self.filter, Filter):
            self.filter.widen_load(UNSEEN_LOAD)
        self.on_the_way = deque([torch.cat([ordered, held[None]])[:1]] * len(self.on_the_way))
        for input, disturbance, reading in zip(ordered[:, None], disturbances[:, None], readings[:, None], strict=True):
            self.disturbances = disturbance
            self.advance(input)
            if reading.isfinite().any():
                self.filter.read(reading)

    def skip(self, held: Tensor, steps: int) -> None:
        """Let many steps pass without a reading, in growing stretches, so that the time hardly grows with them."""
        for _ in range(min(steps, len(self.on_the_way))):
            self.advance(held)
        left, stretch = steps - len(self.on_the_way), 1
        while left > 0:
            self.filter.advance(self._acting(held, 0, min(stretch, left)), min(stretch, left))
            self.disturbances = after(self.disturbances, min(stretch, left))
            left, stretch = left - stretch, 4 * stretch

    def ahead(self) -> Belief:
        """Return the belief about the step at which an order that is given now will act."""
        belief = self.filter.belief()
        state, covariance, load = belief[:3]
        if self.predictor.spacing == math.inf and self.on_the_way and len(self.disturbances) == 1:
            state, covariance = self._linearly_ahead(state, covariance, load)
            return belief._replace(state=state, covariance=covariance)
        for step, input in enumerate(self.on_the_way):
            state, covariance, _ = self.predictor(state, covariance, self._acting(loaded(input, load), step, step + 1))
        return belief._replace(state=state, covariance=covariance)

    def _linearly_ahead(self, state: Tensor, covariance: Tensor, load: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance after the inputs on their way, on one linearisation."""
        first = self.on_the_way[0]
        flow, columns, noise = self.predictor.affine(state, covariance, self._acting(loaded(first, load), 0, 1), None)
        changes = columns @ pad(torch.stack(list(self.on_the_way), 2) - first[..., None], (0, 0, 1, 0), value=1.0)
        moved = torch.zeros_like(columns[..., :1])
        for change in changes.split(1, 2):
            moved, covariance = torch.baddbmm(change, flow, moved), torch.baddbmm(noise, flow @ covariance, flow.mT)
        return state + moved[:, : self.predictor.n, 0], covariance

    def path(self, input: Tensor, steps: int) -> Tensor:
        """Return the mean state now and after each of some steps under new orders ``(S, p)``, ``(S, steps + 1, n)``."""
        state, _, load = self.filter.belief()[:3]
        inputs, states = [*self.on_the_way, input], [state[:, None]]
        for start, end in (piece for each in stretches(steps, len(self.on_the_way)) for piece in self._pieces(*each)):
            acting = loaded(inputs[min(start, len(self.on_the_way))], load)
            step = self.predictor.matcher.at(state, self._acting(acting, start, end))
            change, flow = wrap(step.mean - state, self._angles), step.jacobian[..., : self.predictor.n]
            # Each round doubles the steps whose changes are known.
            changes = change[:, None]
            while changes.shape[1] < end - start:
                changes, flow = torch.cat([changes, changes @ flow.mT], 1), flow @ flow
            states.append(state[:, None] + changes[:, : end - start].cumsum(1))
            state = states[-1][:, -1]
        return torch.cat(states, 1)

    def _acting(self, input: Tensor, start: int, end: int) -> Tensor:
        """Return inputs with the mean disturbance between two steps from now."""
        if not self.disturbances.numel():
            return input
        return disturbed(input, first_rows(after(self.disturbances, start), end - start).mean(0))

    def _pieces(self, start: int, end: int) -> list[tuple[int, int]]:
        return pieces(start, end, disturbed=bool(self.disturbances.numel()))


def first_inputs(predictor: Predictor, task: Task) -> list[Tensor]:
    """Return the inputs that act before a run's first order does, oldest first."""
    observer = predictor.observer
    inside = [] if observer is None else [observer.earlier_input] * observer.dead_time
    return inside + [task.idle_input.to(predictor.input_range.device)] * task.delay
