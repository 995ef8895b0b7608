"""The estimate where the whole state is measured: the model fills in missing readings, and a load may be added."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.coordinates import Box, wrap
from ..task import Task
from .affine import Affine
from .prediction import LATE, Belief, Predictor, loaded
from .silence import Window

# The deviation of a load's change between two readings, in half-ranges of the input.
LOAD_CHANGE = 0.3
# The least error of a prediction, in half-ranges. It is larger for a state without limits, which so counts for less.
LIMITED_ERROR, FREE_ERROR = 1e-3, 3e-2
# A reading that leaves its window tells of a load if it misses the prediction by so many deviations.
SURPRISE = 5.0
# How far a load that nobody has seen may lie, as a deviation in half-ranges of the input.
UNSEEN_LOAD = 0.25


class FullState:
    """The states of S plants. The model fills in what is missing.

    Args:
        predictor: The model.
        task: The task.
        count: S.
        follows_load: Whether to estimate a load on the input, from the first reading on that is past
            ``state_limits``, or that under a window the model cannot explain.
    """

    def __init__(self, predictor: Predictor, task: Task, count: int, *, follows_load: bool = False) -> None:
        self.predictor, self._task, self._follows_load = predictor, task, follows_load
        self._belief = predictor.certain(predictor.input_range.new_full((count, predictor.n), torch.nan))
        self._scale = Box(task.state_bounds).half_range.to(predictor.input_range.device)
        self.spikes = torch.zeros_like(self._belief.state)
        # Steps are predicted only if the next reading does not make that needless.
        self._skipped: list[tuple[Tensor, int]] = []
        # The steps since the last reading, and the derivative ``(S, n, p)`` of their prediction by a load.
        self._unread, self._sensitivity = 0, predictor.input_range.new_zeros(count, predictor.n, predictor.p)

    def belief(self) -> Belief:
        self._catch_up()
        return self._belief

    def forget(self) -> None:
        """Drop the load and the prediction, since a failed sensor has misled them."""
        self._belief = self.predictor.certain(torch.full_like(self._belief.state, torch.nan))
        self._skipped, self._unread = [], 0

    def expected(self) -> tuple[Tensor, Tensor]:
        """Return the readings ``(S, n)`` that are expected now, and ``(S, 1, n)`` their deviations under a load."""
        state, covariance = self.belief()[:2]
        of_load = (UNSEEN_LOAD * self.predictor.input_range * self._sensitivity).square().sum(2)
        return state, (covariance.diagonal(dim1=1, dim2=2) + of_load).sqrt()[:, None]

    def advance(self, input: Tensor, steps: int = 1) -> None:
        self._skipped.append((input, steps))
        self._unread += steps

    def read(self, reading: Tensor) -> None:
        missing = ~reading.isfinite()
        if missing.any():
            state, covariance = self.belief()[:2]
            unknown = missing[:, None] & missing[:, :, None]
            state, covariance = torch.where(missing, state, reading), torch.where(unknown, covariance, 0.0)
            self._belief = Belief(state, covariance, self._belief.load)
        else:
            load = self._load_after(reading) if self._tells_of_load(reading) else self._belief.load
            self._belief = self.predictor.certain(reading)._replace(load=load)
        self._skipped, self._unread, self._sensitivity = [], 0, torch.zeros_like(self._sensitivity)

    def read_silence(self, window: Window) -> None:
        """Do nothing: the next reading is the whole state."""

    def _tells_of_load(self, reading: Tensor) -> bool:
        if not self._follows_load or not 0 < self._unread <= self._task.max_hold + LATE:
            return False
        if self._belief.load is not None or self._task.excess(reading.cpu()).any():
            return True
        if not self.predictor.wake:
            return False
        miss, variance = self._miss(reading)
        return bool((miss**2 > SURPRISE**2 * (variance + LIMITED_ERROR**2)).any())

    def _catch_up(self) -> None:
        """Predict the skipped steps."""
        (state, covariance, load), n = self._belief[:3], self.predictor.n
        for input, steps in self._skipped:
            step = self.predictor.matcher.at(state, loaded(input, load))
            (flow, noise), reached, response = self.predictor.linear(step), step.mean, step.jacobian[..., n:]
            if steps > 1:
                change = wrap(reached - state, self._task.angles)[..., None]
                flow, summed, noise = Affine(flow, torch.cat([change, response], 2), noise).repeated(steps)
                reached, response = state + summed[..., 0], summed[..., 1:]
            state, covariance = reached, torch.baddbmm(noise, flow @ covariance, flow.mT)
            self._sensitivity = response + flow @ self._sensitivity
        self._belief = Belief(state, covariance, load)
        self._skipped.clear()

    def _miss(self, reading: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far the prediction missed ``(S, n)``, and its variance, in half-ranges."""
        state, covariance = self.belief()[:2]
        return wrap(reading - state, self._task.angles) / self._scale, covariance.diagonal(0, 1, 2) / self._scale**2

    def _load_after(self, reading: Tensor) -> Tensor:
        """Return the load ``(S, p)`` that explains how far the prediction missed, by least squares for each input."""
        (miss, variance), input_range, load = self._miss(reading), self.predictor.input_range, self._belief.load
        sensitivity = self._sensitivity * input_range / self._scale[:, None]
        weights = 1 / (variance + least_errors(self._task).to(reading.device) ** 2)
        changes = []
        for slope in sensitivity.unbind(2):
            changes.append((weights * slope * miss).sum(1) / ((weights * slope**2).sum(1) + LOAD_CHANGE**-2))
            miss = miss - slope * changes[-1][:, None]
        unit = torch.stack(changes, 1).nan_to_num(0, 0, 0) + (0.0 if load is None else load / input_range)
        # No input could make up for more than its whole range.
        return unit.clamp(-2, 2) * input_range


def least_errors(task: Task) -> Tensor:
    """Return the least error ``(n,)`` that a prediction of each state is taken to have, in half-ranges."""
    errors = torch.full_like(task.setpoint, FREE_ERROR)
    return (
        errors if task.state_limits is None else errors.masked_fill(task.state_limits.isfinite().any(1), LIMITED_ERROR)
    )
