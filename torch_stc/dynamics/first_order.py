"""Moment matching to first order in the covariance, with the Jacobians that filters and searches need."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import chunk_size
from ..gaussian import widen
from .kernel import decay
from .local_model import LocalModel, Step
from .posterior import Posterior


class FirstOrderMatcher(LocalModel):
    """Moment matching for the squared exponential, at a fixed, small cost per query.

    The mean and the expected Jacobian J are exact under the Gaussian, turning angles aside. The covariance is
    JΣJᵀ plus the GP's variance, taking the higher orders to be explained by the data as well as order zero is.
    """

    _monomials: Tensor
    _offsets: Tensor
    _linear: Tensor
    _precisions: Tensor
    _readout: Tensor

    def __init__(self, posterior: Posterior, disturbances: int = 0) -> None:
        super().__init__(posterior, disturbances)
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

    def _gps_averaged(self, mean: Tensor, covariance: Tensor, input: Tensor) -> Step:
        n = mean.shape[1]
        queries, prior, linear = self.posterior.locate(mean, input)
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

    def _gps_at(self, state: Tensor, input: Tensor) -> Step:
        queries, prior, linear = self.posterior.locate(state, input)
        lengths = (queries * queries).sum(-1, keepdim=True)
        value, moment, known, explained = self._sums(self._offsets[1], torch.cat([queries, lengths], -1), self._linear)
        gradient = torch.addcmul(moment, queries, value, value=-1)
        return Step(prior + value[..., 0].T, self._jacobian(gradient, state), self._variance(explained, linear - known))

    def _gps_mean(self, points: Tensor) -> Tensor:
        posterior = self.posterior
        centred = posterior.features(points) - posterior.centre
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
        # An exported program takes any number of queries.
        if not torch.compiler.is_compiling() and coefficients.shape[1] > size:
            chunks = [self._sums(offsets, chunk, monomials) for chunk in coefficients.split(size, 1)]
            return [torch.cat(part, 1) for part in zip(*chunks, strict=True)]
        sums = torch.bmm(decay(torch.baddbmm(offsets, coefficients, monomials)), self._readout)
        *parts, factor = sums.split_with_sizes(self._widths, -1)
        return [*parts, torch.linalg.vector_norm(factor, dim=-1).square()]

    def _jacobian(self, gradient: Tensor, state: Tensor) -> Tensor:
        posterior = self.posterior
        by_feature = torch.addcdiv(posterior.slope, gradient.transpose(0, 1), posterior.lengthscales)
        return posterior.features.chain(by_feature, state)

    def _variance(self, explained: Tensor, linear: Tensor) -> Tensor:
        share = (1 - explained).clamp_min_(0) + torch.linalg.vecdot(linear, linear)
        return torch.addcmul(self.posterior.noise, share.T, self.posterior.signal)


def local_model(posterior: Posterior, disturbances: int = 0) -> LocalModel:
    """Return the quickest one for these GPs."""
    return (FirstOrderMatcher if posterior.kernels is None else LocalModel)(posterior, disturbances)
