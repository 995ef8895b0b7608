"""The estimate where the whole state is measured: the model fills in missing readings, and a load may be added."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import on_host, on_rows
from .._core.coordinates import Box, wrap
from .._core.rows import Steps
from ..task import Task
from .filter import ABSURD
from .maps import Affine
from .prediction import LATE, Belief, Predictor, loaded
from .scores import Score
from .silence import Window

# The deviation of a load's change between two readings, in half-ranges of the input.
LOAD_CHANGE = 0.3
# The least error of a prediction, in half-ranges. It is larger for a state without limits, which so counts for less.
LIMITED_ERROR, FREE_ERROR = 1e-3, 3e-2
# A reading that leaves its window tells of a load if it misses the prediction by so many deviations.
SURPRISE = 5.0
# How far a load that nobody has seen may lie, as a deviation in half-ranges of the input.
UNSEEN_LOAD = 0.25


class Known(NamedTuple):
    """The states of S plants: as they were read, or else as the model predicts them."""

    state: Tensor  # (S, n)
    covariance: Tensor  # (S, n, n)
    load: Tensor | None  # (S, p)
    loaded: np.ndarray  # (S,): whether a reading has told of a load
    unread: np.ndarray  # (S,): the steps that have been predicted since the last reading
    sensitivity: Tensor  # (S, n, p): the derivative of that prediction by a load


class FullState:
    """It has the methods of a ``Filter``, and each takes what is ``Known``. The model fills in what is missing.

    Args:
        predictor: The model.
        task: The task.
        follows_load: Whether to estimate a load on the input, from the first reading on that is past
            ``state_limits``, or that under a window the model cannot explain.
    """

    def __init__(self, predictor: Predictor, task: Task, *, follows_load: bool = False) -> None:
        self.predictor, self._task, self._follows_load = predictor, task, follows_load
        box = Box(task.state_bounds)
        self._scale, self._middle = box.half_range.to(predictor.input_range.device), box.centre.numpy()
        self._in_range = ABSURD * box.half_range.numpy()

    def start(self, count: int, *, midway: bool = False, load: float = 0.0) -> Known:
        n, p, zeros = self.predictor.n, self.predictor.p, self._scale.new_zeros
        no_load = zeros(count, p) if self._follows_load else None
        unknown = zeros(count, n) + torch.nan
        return Known(
            unknown, zeros(count, n, n), no_load, np.zeros(count, bool), np.zeros(count, int), zeros(count, n, p)
        )

    def needs_prediction(self, known: Known, reading: Tensor) -> np.ndarray:
        """Return for which plants. A sound reading of the whole state needs none, unless it may tell of a load."""
        needed = ~(np.abs(on_host(reading) - self._middle) <= self._in_range).all(1)
        if self._follows_load:
            return needed | known.loaded | self.predictor.wake | self._past_the_limits(reading)
        return needed

    def spiked(self, known: Known) -> np.ndarray:
        return np.zeros_like(known.loaded)

    def mean_reading(self, known: Known) -> Tensor:
        return known.state

    def expected(self, known: Known) -> tuple[Tensor, Tensor]:
        """Return the readings ``(S, n)`` that are expected now, and ``(S, 1, n)`` their deviations under a load."""
        of_load = (UNSEEN_LOAD * self.predictor.input_range * known.sensitivity).square().sum(2)
        return known.state, (known.covariance.diagonal(dim1=1, dim2=2) + of_load).sqrt()[:, None]

    def belief(self, known: Known) -> Belief:
        return Belief(known.state, known.covariance, known.load)

    def advance(self, known: Known, input: Tensor, steps: Steps = 1) -> Known:
        step = self.predictor.matcher.at(known.state, loaded(input, known.load))
        (flow, noise), change = self.predictor.linear(step), wrap(step.mean - known.state, self._task.angles)
        columns = torch.cat([change[..., None], step.jacobian[..., self.predictor.n :]], 2)
        flow, summed, noise = Affine(flow, columns, noise).repeated_each(np.ravel(steps).tolist())
        return known._replace(
            state=known.state + summed[..., 0],
            covariance=torch.baddbmm(noise, flow @ known.covariance, flow.mT),
            unread=known.unread + steps,
            sensitivity=torch.baddbmm(summed[..., 1:], flow, known.sensitivity),
        )

    def read(self, known: Known, reading: Tensor) -> tuple[Known, list[Score]]:
        missing = ~reading.isfinite()
        if self._follows_load:
            in_time = (known.unread > 0) & (known.unread <= self._task.max_hold + LATE)
            known = on_rows(in_time & ~on_host(missing).any(1), self._follow_load, known, reading)
        return known._replace(
            state=torch.where(missing, known.state, reading),
            covariance=torch.where(missing[:, None] & missing[:, :, None], known.covariance, 0.0),
            unread=0 * known.unread,
            sensitivity=torch.zeros_like(known.sensitivity),
        ), []

    def with_load(self, known: Known, is_slow: np.ndarray) -> Known:
        """Do nothing: a load is followed only after a reading that has passed a limit or a window."""
        return known

    def read_silence(self, known: Known, window: Window) -> Known:
        """Do nothing: the next reading is the whole state."""
        return known

    def _past_the_limits(self, reading: Tensor) -> np.ndarray:
        return self._task.excess(reading.cpu()).any(1).numpy()

    def _follow_load(self, known: Known, reading: Tensor) -> Known:
        miss = wrap(reading - known.state, self._task.angles) / self._scale
        variance = known.covariance.diagonal(0, 1, 2) / self._scale**2
        tells = known.loaded | self._past_the_limits(reading)
        if self.predictor.wake:
            tells |= on_host(miss**2 > SURPRISE**2 * (variance + LIMITED_ERROR**2)).any(1)
        return on_rows(tells, self._with_load, known._replace(loaded=tells), miss, variance)

    def _with_load(self, known: Known, miss: Tensor, variance: Tensor) -> Known:
        """Take the load that explains a miss ``(S, n)`` in half-ranges, by least squares for each input."""
        assert known.load is not None
        input_range, changes = self.predictor.input_range, []
        weights = 1 / (variance + least_errors(self._task).to(miss.device) ** 2)
        for slope in (known.sensitivity * input_range / self._scale[:, None]).unbind(2):
            changes.append((weights * slope * miss).sum(1) / ((weights * slope**2).sum(1) + LOAD_CHANGE**-2))
            miss = miss - slope * changes[-1][:, None]
        unit = torch.stack(changes, 1).nan_to_num(0, 0, 0) + known.load / input_range
        # No input could make up for more than its whole range.
        return known._replace(load=unit.clamp(-2, 2) * input_range)


def least_errors(task: Task) -> Tensor:
    """Return the least error ``(n,)`` that a prediction of each state is taken to have, in half-ranges."""
    errors = torch.full_like(task.setpoint, FREE_ERROR)
    return (
        errors if task.state_limits is None else errors.masked_fill(task.state_limits.isfinite().any(1), LIMITED_ERROR)
    )
