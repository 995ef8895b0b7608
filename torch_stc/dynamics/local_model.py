"""The one question that control code asks of a model: the mean, the slopes and the variance at a state and an input."""

from __future__ import annotations

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.module import Float64Module
from .._core.tensors import chunk_size
from .posterior import Posterior


class Step(NamedTuple):
    """The model around each of Q queries."""

    mean: Tensor  # (Q, n)
    jacobian: Tensor  # (Q, n, n + p): by the state and the chosen inputs
    variance: Tensor  # (Q, n): the model's variance plus the noise


class LocalModel(Float64Module):
    """The GPs with any kernel, plus any equations. ``FirstOrderMatcher`` is quicker for the squared exponential.

    Args:
        posterior: The GPs.
        disturbances: How many of their last inputs are not chosen. A query's input has them as its last columns, or
            leaves them out for their ``typical_disturbance``.
    """

    def __init__(self, posterior: Posterior, disturbances: int = 0) -> None:
        super().__init__()
        self.posterior, self.disturbances = posterior, disturbances
        self.angles, self.turning = posterior.angles, posterior.turning
        self._size = len(posterior.centre) - 2 * len(posterior.turning)
        self._loaded = slice(0)

    def under_loads(self) -> LocalModel:
        """Return it for inputs that include a load. No actuator gives those, so they add no doubt beyond the data."""
        other = copy.copy(self)
        vars(other).update(_loaded=slice(len(self.noise), self._size - self.disturbances))
        return other

    @property
    def device(self) -> torch.device:
        return self.noise.device

    @property
    def noise(self) -> Tensor:
        """Its variance, ``(n,)``."""
        return self.posterior.noise

    @property
    def typical_input(self) -> Tensor:
        """The chosen inputs' mean in the data, ``(p,)``."""
        return self.posterior.centre[len(self.noise) : self._size - self.disturbances]

    @property
    def typical_disturbance(self) -> Tensor:
        """Their mean in the data, ``(d,)``. Plans are made for it."""
        return self.posterior.centre[self._size - self.disturbances : self._size]

    def points(self, state: Tensor, input: Tensor) -> Tensor:
        """Return the GPs' arguments ``(Q, n + p + d)``."""
        return torch.cat([state, self._with_disturbance(state, input)], 1)

    def at(self, state: Tensor, input: Tensor) -> Step:
        """Return the model at known states ``(Q, n)``, as the extended Kalman filter takes it."""
        input = self._with_disturbance(state, input)
        return self._completed(self._gps_at(state, input), state, input)

    def averaged(self, mean: Tensor, covariance: Tensor, input: Tensor) -> Step:
        """Return it averaged over states ``(Q, n)``, ``(Q, n, n)``. What has no closed form is taken at the mean."""
        input = self._with_disturbance(mean, input)
        return self._completed(self._gps_averaged(mean, covariance, input), mean, input)

    def mean(self, state: Tensor, input: Tensor) -> Tensor:
        """Return the next mean alone, ``(Q, n)``, which is several times quicker."""
        points, equations = self.points(state, input), self.posterior.equations
        return self._gps_mean(points) if equations is None else self._gps_mean(points) + equations(points)

    def linearise(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean ``(n,)``, covariance ``(n, n)`` and Jacobian ``(n, n + p)`` at one known state."""
        step = self.at(state[None], input[None])
        return step.mean[0], torch.diag(step.variance[0]), step.jacobian[0]

    def _with_disturbance(self, state: Tensor, input: Tensor) -> Tensor:
        if state.shape[1] + input.shape[1] == self._size:
            return input
        return torch.cat([input, self.typical_disturbance.expand(len(input), -1)], 1)

    def _completed(self, step: Step, state: Tensor, input: Tensor) -> Step:
        """Add the equations and the support to the GPs' step, and drop its slopes by the disturbances."""
        (mean, jacobian, variance), points = step, torch.cat([state, input], 1)
        if (support := self.posterior.support) is not None:
            variance = variance + support.variance(points, self._loaded)
        if (equations := self.posterior.equations) is not None:
            change, slopes = equations.linearised(points)
            mean, jacobian = mean + change, jacobian + slopes
        return Step(
            mean, (jacobian[..., : -self.disturbances] if self.disturbances else jacobian).contiguous(), variance
        )

    def _gps_at(self, state: Tensor, input: Tensor) -> Step:
        size = self._chunk()
        parts = map(self.posterior.linearised, state.split(size), input.split(size))
        return Step._make(map(torch.cat, zip(*parts, strict=True)))

    def _gps_averaged(self, mean: Tensor, covariance: Tensor, input: Tensor) -> Step:
        return self._gps_at(mean, input)

    def _gps_mean(self, points: Tensor) -> Tensor:
        posterior, means = self.posterior, []
        for chunk in points.split(self._chunk()):
            queries, prior, _ = posterior.locate(*chunk.tensor_split([len(self.noise)], 1))
            means.append(prior + (posterior.correlations(queries) @ posterior.weights[..., None])[..., 0].T)
        return torch.cat(means)

    def _chunk(self) -> int:
        return chunk_size(2 * self.posterior.weights.numel(), self.device)
