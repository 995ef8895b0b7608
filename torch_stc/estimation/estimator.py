"""Carry a filter through time. Dead time and delay stay out of its state: it predicts through them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.batches import on_rows
from .._core.coordinates import wrap
from .._core.pieces import switches
from .._core.rows import Rows, Steps
from ..task import Task
from .filter import Filter
from .full_state import FullState
from .prediction import Belief, Predictor, loaded
from .silence import Striding, Window, legs


class Acting(NamedTuple):
    """What acts on S plants, from now on."""

    inputs: Rows
    disturbances: Rows
    switches: np.ndarray | None = None  # (S, J): the steps at which the later pieces of an order begin to act

    @classmethod
    def of(cls, on_the_way: Tensor, ordered: np.ndarray, disturbances: Rows) -> Acting:
        """Return the inputs on their way ``(S, lag, p)``, and then those of some orders ``(S, s, p)``."""
        later = switches(ordered) + on_the_way.shape[1] if ordered.shape[1] > 1 else None
        return cls(Rows.queued(on_the_way, on_the_way.new_tensor(ordered)), disturbances, later)

    def after(self, steps: np.ndarray) -> Acting:
        later = None if self.switches is None else self.switches - steps[:, None]
        return Acting(self.inputs.after(steps), self.disturbances.after(steps), later)

    def over(self, start: Steps, count: Steps) -> Tensor:
        """Return the input at the start of some steps and the mean disturbance during them, ``(S, p + d)``."""
        if not self.disturbances.values.numel():
            return self.inputs.at(start)
        return torch.cat([self.inputs.at(start), self.disturbances.mean(start, count)], 1)


class Estimator:
    """It holds no memory: each method takes the filter's state of S plants.

    Attributes:
        filter: As given.
        lag: The steps after which an order acts.
    """

    def __init__(self, filter: Filter | FullState, task: Task, striding: Striding) -> None:
        self.filter, self.lag = filter, striding.lag
        self._predictor, self._angles, self._striding = filter.predictor, task.angles, striding

    def advance(
        self,
        state: Any,
        acting: Acting,
        steps: np.ndarray,
        window: Window | None = None,
        silence: Steps = 0,
        last_hold: Steps = 0,
    ) -> Any:
        """Let some steps pass without a reading. For the first ``silence`` of them, it stayed inside the window."""
        later = () if acting.switches is None else acting.switches.T
        facts = np.broadcast_arrays(steps, silence, np.greater_equal(last_hold, self.lag), *later)
        for start, count, is_evidence in _side_by_side(
            [legs(self._striding, *each) for each in zip(*facts, strict=True)]
        ):
            state = on_rows(count > 0, self._leg, state, acting, start, count)
            if window is not None and is_evidence.any():
                state = on_rows(is_evidence > 0, self.filter.read_silence, state, window.at(start + count))
        return state

    def _leg(self, state: Any, acting: Acting, start: np.ndarray, count: np.ndarray) -> Any:
        return self.filter.advance(state, acting.over(start, count), count)

    def ahead(self, state: Any, acting: Acting) -> Belief:
        """Return the belief about the step at which an order that is given now will act."""
        belief = self.filter.belief(state)
        if not self.lag:
            return belief
        at_once = (acting.disturbances.counts <= 1) & (self._predictor.spacing == math.inf)
        belief = on_rows(at_once, self._linearly_ahead, belief, acting)
        return on_rows(~at_once, self._ahead_by_steps, belief, acting)

    def _ahead_by_steps(self, belief: Belief, acting: Acting) -> Belief:
        path = self._predictor.rollout(belief, (acting.over(step, 1) for step in range(self.lag)))
        return belief._replace(state=path.means[:, -1], covariance=path.covariances[:, -1])

    def _linearly_ahead(self, belief: Belief, acting: Acting) -> Belief:
        """Pass the inputs on their way on one linearisation."""
        state, covariance, load = belief[:3]
        flow, columns, noise = self._predictor.affine(state, covariance, loaded(acting.over(0, 1), load), None)
        inputs = acting.inputs.span(0, self.lag).mT
        changes = columns @ pad(inputs - inputs[..., :1], (0, 0, 1, 0), value=1.0)
        moved = torch.zeros_like(columns[..., :1])
        for change in changes.split(1, 2):
            moved, covariance = torch.baddbmm(change, flow, moved), torch.baddbmm(noise, flow @ covariance, flow.mT)
        return belief._replace(state=state + moved[:, : self._predictor.n, 0], covariance=covariance)

    def path(self, state: Any, acting: Acting, steps: np.ndarray) -> Tensor:
        """Return the mean state now and after each step of the longest of some holds, ``(S, steps + 1, n)``."""
        mean, _, load = self.filter.belief(state)[:3]
        means = [mean[:, None]]
        later = () if acting.switches is None else np.unique(acting.switches)
        for start, count, _ in legs(self._striding, steps.max(), 0, False, *later).tolist():
            step = self._predictor.matcher.at(mean, loaded(acting.over(start, np.clip(steps - start, 1, count)), load))
            change, flow = wrap(step.mean - mean, self._angles), step.jacobian[..., : self._predictor.n]
            # Each round doubles the steps whose changes are known.
            changes = change[:, None]
            while changes.shape[1] < count:
                changes, flow = torch.cat([changes, changes @ flow.mT], 1), flow @ flow
            means.append(mean[:, None] + changes[:, :count].cumsum(1))
            mean = means[-1][:, -1]
        return torch.cat(means, 1)


def _side_by_side(tables: list[np.ndarray]) -> np.ndarray:
    """Return S tables ``(L, 3)`` as ``(L, 3, S)``. Those with fewer rows end in zeros."""
    together = np.zeros((max(map(len, tables)), 3, len(tables)), int)
    for plant, table in enumerate(tables):
        together[: len(table), :, plant] = table
    return together


def first_inputs(predictor: Predictor, task: Task) -> Tensor:
    """Return the inputs that act before a run's first order does, oldest first, ``(lag, p)``."""
    observer, on_the_link = predictor.observer, task.idle_input.to(predictor.input_range.device).expand(task.delay, -1)
    if observer is None:
        return on_the_link
    return torch.cat([observer.earlier_input.expand(observer.dead_time, -1), on_the_link])
