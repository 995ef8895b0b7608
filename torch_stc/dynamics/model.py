"""The learned dynamics, as users see them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial

import torch
from torch import Tensor, nn

from .._core.coordinates import wrap
from .._core.tensors import (
    Array,
    Device,
    Float64Module,
    as_count,
    as_device,
    as_number,
    as_vectors,
    batch_shape,
    chunk_size,
)
from ..gaussian import Gaussian
from ..transitions import Transitions, check_transitions
from . import moments
from .evidence import maximise_evidence
from .first_order import FirstOrderMatcher
from .gp import StateGP
from .hyperparameters import Hyperparameters
from .posterior import exact_posterior, reduced_posterior
from .regression import Regression, pose

# Per step, so that a rollout of ten steps stays within 1e-6.
TOLERANCE = 1e-7
MAX_RESULT_BYTES = 4e9


class GPDynamics(Float64Module):
    """A model of x' = f(x, u) + noise, with one exact GP per state.

    The posterior is factorised once, here. To change the data or the hyperparameters, make a new model.

    Args:
        transitions: The data.
        hyperparameters: The kernels. :meth:`fit` chooses them for you.
        prior_mean: ``"zero"``; ``"identity"``, where the GPs learn x' − x; or ``"linear"``, where they
            learn what a least-squares plane leaves.
        angles: The indices of the states that wrap at ±π. A mapping from index to angle centres the
            model's turn on that angle instead of 0, which keeps the seam away from a setpoint.
        device: By default, that of ``transitions``.

    Attributes:
        gps: One ``gpytorch.models.ExactGP`` per state, from (state, input) to that state's next value.
    """

    def __init__(
        self,
        transitions: Transitions,
        hyperparameters: Hyperparameters,
        *,
        prior_mean: str = "linear",
        angles: Iterable[int] | Mapping[int, float] = (),
        device: Device = None,
    ) -> None:
        super().__init__()
        self._transitions = _placed(transitions, device)
        self.prior_mean = prior_mean
        regression = pose(self._transitions, prior_mean, angles)
        _check_fit(hyperparameters, regression, "hyperparameters")
        hyperparameters = Hyperparameters(
            *(tensor.to(regression.points.device) for tensor in vars(hyperparameters).values())
        )
        self._posterior = exact_posterior(regression, hyperparameters)
        self.gps = nn.ModuleList(
            StateGP(regression, hyperparameters, index) for index in range(regression.targets.shape[1])
        )

    @classmethod
    def fit(
        cls,
        transitions: Transitions,
        *,
        prior_mean: str = "linear",
        angles: Iterable[int] | Mapping[int, float] = (),
        warm_start: Hyperparameters | None = None,
        device: Device = None,
    ) -> GPDynamics:
        """Make a model whose hyperparameters maximise the evidence.

        The search uses at most 400 well-spread transitions. The model conditions on all of them.

        Args:
            transitions: The data.
            prior_mean: As for the constructor.
            angles: As for the constructor.
            warm_start: Hyperparameters to search from, such as those of an earlier model.
            device: By default, that of ``transitions``.
        """
        transitions = _placed(transitions, device)
        regression = pose(transitions, prior_mean, angles)
        if warm_start is not None:
            _check_fit(warm_start, regression, "warm_start")
        hyperparameters = maximise_evidence(regression, warm_start)
        centres = {index: float(regression.angle_centres[index]) for index in regression.angles}
        return cls(transitions, hyperparameters, prior_mean=prior_mean, angles=centres)

    @property
    def device(self) -> torch.device:
        """Where the model computes."""
        return self._posterior.centre.device

    @property
    def transitions(self) -> Transitions:
        """The data that the model conditions on."""
        return self._transitions.to(self.device)

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The kernels' parameters."""
        return Hyperparameters(self._posterior.lengthscales, self._posterior.signal, self._posterior.noise)

    def predict(self, state: Array, input: Array) -> Gaussian:
        """Return the next state after a known one, noise included.

        Args:
            state: ``(..., n)``.
            input: ``(..., p)``. The batch shapes broadcast.

        Returns:
            Mean ``(..., n)`` and diagonal covariance ``(..., n, n)``.
        """
        path = self.rollout(state, input, 1)
        return Gaussian.unchecked(path.mean[..., 0, :], path.covariance[..., 0, :, :])

    forward = predict

    def propagate(self, gaussian: Gaussian, input: Array, *, tolerance: float = TOLERANCE) -> Gaussian:
        """Return the moments of the next state after an uncertain one, noise included.

        Args:
            gaussian: Mean ``(..., n)`` and covariance ``(..., n, n)``.
            input: ``(..., p)``. The batch shapes broadcast.
            tolerance: The relative error allowed in the covariance. 0 forces the closed form.

        Returns:
            Mean ``(..., n)`` and covariance ``(..., n, n)``.
        """
        if not isinstance(gaussian, Gaussian):
            raise TypeError(
                f"propagate takes a Gaussian(mean, covariance), found {type(gaussian).__name__}; "
                "for a known state, use predict"
            )
        tolerance = as_number(tolerance, "tolerance", most=1)
        batch, mean, input = self._flatten(gaussian.mean, input, 1)
        n = mean.shape[1]
        covariance = gaussian.covariance.to(self.device).expand(*batch, n, n).reshape(-1, n, n)
        step = partial(moments.propagate, self._posterior, tolerance=tolerance)
        chunks = (part.split(self._block()) for part in (mean, covariance, input))
        means, covariances = zip(*map(step, *chunks), strict=True)
        return self._result(batch, torch.cat(means), torch.cat(covariances))

    def rollout(self, state: Array, input: Array, steps: int, *, tolerance: float = TOLERANCE) -> Gaussian:
        """Hold an input, and return the moments of each state that follows, noise included.

        Args:
            state: ``(..., n)``.
            input: ``(..., p)``. The batch shapes broadcast.
            steps: How long to hold.
            tolerance: The relative error allowed in the covariance per step. 0 forces the closed form.

        Returns:
            Mean ``(..., steps, n)`` and covariance ``(..., steps, n, n)``.
        """
        steps, tolerance = as_count(steps, "steps"), as_number(tolerance, "tolerance", most=1)
        batch, state, input = self._flatten(state, input, steps)
        n = state.shape[1]
        means, covariances = state.new_empty(len(state), steps, n), state.new_empty(len(state), steps, n, n)
        for first in range(0, len(state), self._block()):
            rows = slice(first, first + self._block())
            belief = moments.predict(self._posterior, state[rows], input[rows])
            for step in range(steps):
                if step:
                    belief = moments.propagate(self._posterior, *belief, input[rows], tolerance)
                means[rows, step], covariances[rows, step] = belief
        return self._result((*batch, steps), means, covariances)

    def _block(self) -> int:
        """Return how many queries go through a step together. Each holds a few n × n matrices per GP."""
        return chunk_size(len(self.gps) ** 3 * 4, self.device)

    def _flatten(self, state: Array, input: Array, steps: int) -> tuple[torch.Size, Tensor, Tensor]:
        n, p = self._transitions.sizes
        state = as_vectors(state, "state", n, f"the model has {n} states", device=self.device)
        input = as_vectors(input, "input", p, f"the model has {p} inputs", device=self.device)
        batch = batch_shape(state=state.shape[:-1], input=input.shape[:-1])
        needed = 8 * batch.numel() * steps * n * (n + 1)
        if needed > MAX_RESULT_BYTES:
            raise ValueError(
                f"{batch.numel():,} queries of {steps:,} steps need {needed / 1e9:.3g} GB of memory, over the "
                f"limit of {MAX_RESULT_BYTES / 1e9:g} GB; split the batch"
            )
        return batch, state.expand(*batch, n).reshape(-1, n), input.expand(*batch, p).reshape(-1, p)

    def _result(self, batch: tuple[int, ...], mean: Tensor, covariance: Tensor) -> Gaussian:
        n = mean.shape[-1]
        mean = wrap(mean, self._posterior.angles)
        return Gaussian.unchecked(mean.reshape(*batch, n), covariance.reshape(*batch, n, n))

    @property
    def angle_centres(self) -> dict[int, float]:
        return {index: float(self._posterior.angle_centres[index]) for index in self._posterior.angles}

    def reduced(self) -> FirstOrderMatcher:
        """Return a small stand-in for this model, whose cost per query does not grow with the data."""
        regression = pose(self.transitions, self.prior_mean, self.angle_centres)
        return FirstOrderMatcher(reduced_posterior(regression, self.hyperparameters))


def _placed(transitions: Transitions, device: Device) -> Transitions:
    check_transitions(transitions)
    return transitions if device is None else transitions.to(as_device(device))


def _check_fit(hyperparameters: Hyperparameters, regression: Regression, name: str) -> None:
    if not isinstance(hyperparameters, Hyperparameters):
        raise TypeError(f"{name} must be Hyperparameters, found {type(hyperparameters).__name__}")
    if hyperparameters.lengthscales.shape != regression.slope.shape:
        raise ValueError(
            f"{name} has lengthscales of shape {tuple(hyperparameters.lengthscales.shape)}, but these "
            f"transitions need (n, n + p) = {tuple(regression.slope.shape)}"
        )
