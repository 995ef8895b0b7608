"""The estimate where the whole state is measured: the model fills in missing readings, and a load may be added."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.coordinates import Box, wrap
from ..task import Task
from .prediction import LATE, Belief, Predictor

# The deviation of a load's change between two readings, in half-ranges of the input.
LOAD_CHANGE = 0.3
# The least error of a prediction, in half-ranges. It is larger for a state without limits, which so counts for less.
LIMITED_ERROR, FREE_ERROR = 1e-3, 3e-2


class FullState:
    """The states of S plants. The model fills in what is missing.

    Args:
        predictor: The model.
        task: The task.
        count: S.
        follows_load: Whether to estimate a load on the input, from the first reading past ``state_limits`` on.
    """

    def __init__(self, predictor: Predictor, task: Task, count: int, *, follows_load: bool = False) -> None:
        self.predictor, self._task, self._follows_load = predictor, task, follows_load
        self._belief = predictor.certain(predictor.input_range.new_full((count, predictor.n), torch.nan))
        self.spikes = torch.zeros_like(self._belief.state)
        # Steps are predicted only if the next reading does not make that needless.
        self._skipped: list[Tensor] = []

    def belief(self) -> Belief:
        self._catch_up()
        return self._belief

    def advance(self, input: Tensor, steps: int = 1) -> None:
        self._skipped += [input] * steps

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
            self._skipped.clear()

    def _tells_of_load(self, reading: Tensor) -> bool:
        if not self._follows_load or not 0 < len(self._skipped) <= self._task.max_hold + LATE:
            return False
        return self._belief.load is not None or bool(self._task.excess(reading.cpu()).any())

    def _catch_up(self) -> Tensor:
        """Predict the skipped steps. Return the derivative ``(S, n, p)`` of the result by a load."""
        (state, covariance, load), n = self._belief[:3], self.predictor.n
        sensitivity = state.new_zeros(*state.shape, self.predictor.p)
        for input in self._skipped:
            state, covariance, jacobian = self.predictor(state, covariance, input if load is None else input + load)
            sensitivity = jacobian[..., n:] + jacobian[..., :n] @ sensitivity
        self._belief = Belief(state, covariance, load)
        self._skipped.clear()
        return sensitivity

    def _load_after(self, reading: Tensor) -> Tensor:
        """Return the load ``(S, p)`` that explains how far the prediction missed, by least squares for each input."""
        input_range, scale = self.predictor.input_range, Box(self._task.state_bounds).half_range.to(reading.device)
        sensitivity = self._catch_up() * input_range / scale[:, None]
        state, covariance, load = self._belief[:3]
        miss = wrap(reading - state, self._task.angles) / scale
        weights = 1 / (covariance.diagonal(dim1=1, dim2=2) / scale**2 + least_errors(self._task).to(scale.device) ** 2)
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
