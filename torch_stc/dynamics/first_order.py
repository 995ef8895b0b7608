"""Moment matching to first order in the covariance, with the Jacobians that filters and searches need."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import Float64Module, chunk_size
from ..gaussian import widen
from .kernel import decay
from .posterior import Posterior


class Step(NamedTuple):
    """The model around each of Q queries."""

    mean: Tensor  # (Q, n)
    jacobian: Tensor  # (Q, n, n + p): by the state and the chosen inputs
    variance: Tensor  # (Q, n): the model's variance plus the noise


class FirstOrderMatcher(Float64Module):
    """Moment matching at a fixed, small cost per query.

    The mean and the expected Jacobian J are exact under the Gaussian, turning angles aside. The covariance is
    JΣJᵀ plus the GP's variance, taking the higher orders to be explained by the data as well as order zero is.

    Args:
        posterior: The GPs.
        disturbances: How many of their last inputs are not chosen. A query's input has them as its last columns, or
            leaves them out for their ``typical_disturbance``.
    """

    _monomials: Tensor
    _offsets: Tensor
    _linear: Tensor
    _precisions: Tensor
    _readout: Tensor

    def __init__(self, posterior: Posterior, disturbances: int = 0) -> None:
        super().__init__()
        self.posterior, self.disturbances = posterior, disturbances
        self._size = len(posterior.centre) - 2 * len(posterior.turning)
        points, weights = posterior.points, posterior.weights[..., None]
        n = len(points)
        # With these, all exponents of a query are one matrix product, and all sums over points another.
        products = (points[..., :n, None] * points[..., None, :n]).flatten(-2)
        inputs = points[..., n:].square().sum(-1, keepdim=True)
        linear = torch.cat([-2 * points, torch.ones_like(inputs)], -1)
        precisions = 1 / (posterior.lengthscales[:, :n, None] * posterior.lengthscales[:, None, :n])
        self._register(
            _monomials=torch.cat([products, linear], -1).mT,
            _offsets=torch.stack([inputs.mT, points.square().sum(-1)[:, None]]),
            _linear=linear.mT,
            _precisions=torch.stack([precisions, 2 * precisions])[:, :, None],
            _readout=torch.cat([weights, weights * points, posterior.linear_factor, posterior.factor], -1),
        )
        self._widths = [1, points.shape[2], posterior.linear_factor.shape[2], posterior.factor.shape[2]]

    @property
    def typical_disturbance(self) -> Tensor:
        """Their mean in the data, ``(d,)``. Plans are made for it."""
        return self.posterior.centre[self._size - self.disturbances : self._size]

    def _with_disturbance(self, state: Tensor, input: Tensor) -> Tensor:
        if state.shape[1] + input.shape[1] == self._size:
            return input
        return torch.cat([input, self.typical_disturbance.expand(len(input), -1)], 1)

    def points(self, state: Tensor, input: Tensor) -> Tensor:
        """Return the GPs' arguments ``(Q, n + p + d)``."""
        return torch.cat([state, self._with_disturbance(state, input)], 1)

    def averaged(self, mean: Tensor, covariance: Tensor, input: Tensor) -> Step:
        """Return the model averaged over states ``(Q, n)``, ``(Q, n, n)``, under inputs ``(Q, p)``."""
        n = mean.shape[1]
        queries, prior, linear = self.posterior.locate(mean, self._with_disturbance(mean, input))
        inverses, (log_volume, log_double) = widen(covariance * self._precisions)
        B = inverses[0]

        def soften(vectors: Tensor) -> Tensor:
            return torch.cat([(B * vectors[..., None, :n]).sum(-1), vectors[..., n:]], -1)

        pulled = soften(queries)
        constant = (torch.linalg.vecdot(pulled, queries) + log_volume)[..., None]
        coefficients = torch.cat([B.flatten(-2), pulled, constant], -1)
        value, moment, known, explained = self._sums(self._offsets[0], coefficients, self._monomials)
        gradient = soften(moment).addcmul_(pulled, value, value=-1)
        variance = self._variance(explained * (log_double / 2).exp(), linear - known)
        return Step(prior + value[..., 0].T, self._jacobian(gradient, mean), variance)

    def at(self, state: Tensor, input: Tensor) -> Step:
        """Return the model at known states ``(Q, n)``, as the extended Kalman filter takes it."""
        queries, prior, linear = self.posterior.locate(state, self._with_disturbance(state, input))
        lengths = (queries * queries).sum(-1, keepdim=True)
        value, moment, known, explained = self._sums(self._offsets[1], torch.cat([queries, lengths], -1), self._linear)
        gradient = torch.addcmul(moment, queries, value, value=-1)
        return Step(prior + value[..., 0].T, self._jacobian(gradient, state), self._variance(explained, linear - known))

    def mean(self, state: Tensor, input: Tensor) -> Tensor:
        """Return the next mean alone, ``(Q, n)``, which is several times quicker."""
        posterior = self.posterior
        centred = posterior.features(self.points(state, input)) - posterior.centre
        queries = centred / posterior.lengthscales[:, None]
        coefficients = torch.cat([queries, (queries * queries).sum(-1, keepdim=True)], -1)
        kernels = decay(torch.baddbmm(self._offsets[1], coefficients, self._linear))
        return (
            torch.addmm(posterior.offset, centred, posterior.slope.T)
            + (kernels @ posterior.weights[..., None])[..., 0].T
        )

    def _sums(self, offsets: Tensor, coefficients: Tensor, monomials: Tensor) -> list[Tensor]:
        """Return, over kernels with these exponents: means, first moments, kᵀ linear_factor, explained shares."""
        size = chunk_size(2 * offsets.numel(), offsets.device)
        if coefficients.shape[1] > size:
            chunks = [self._sums(offsets, chunk, monomials) for chunk in coefficients.split(size, 1)]
            return [torch.cat(part, 1) for part in zip(*chunks, strict=True)]
        sums = torch.bmm(decay(torch.baddbmm(offsets, coefficients, monomials)), self._readout)
        *parts, factor = sums.split_with_sizes(self._widths, -1)
        return [*parts, torch.linalg.vector_norm(factor, dim=-1).square()]

    def _jacobian(self, gradient: Tensor, state: Tensor) -> Tensor:
        posterior = self.posterior
        by_feature = torch.addcdiv(posterior.slope, gradient.transpose(0, 1), posterior.lengthscales)
        jacobian = posterior.features.chain(by_feature, state)
        return (jacobian[..., : -self.disturbances] if self.disturbances else jacobian).contiguous()

    def _variance(self, explained: Tensor, linear: Tensor) -> Tensor:
        share = (1 - explained).clamp_min_(0) + torch.linalg.vecdot(linear, linear)
        return torch.addcmul(self.posterior.noise, share.T, self.posterior.signal)

    @property
    def device(self) -> torch.device:
        return self._readout.device

    def linearise(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean ``(n,)``, covariance ``(n, n)`` and Jacobian ``(n, n + p)`` at one known state."""
        step = self.at(state[None], input[None])
        return step.mean[0], torch.diag(step.variance[0]), step.jacobian[0]
