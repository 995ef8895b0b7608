"""The series cut after its first order, with derivatives: what a search over inputs needs."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import Float64Module, chunk_size
from ..gaussian import Gaussian, widen
from .kernel import decay
from .posterior import Posterior


class FirstOrderMatcher(Float64Module):
    """Moment matching at a fixed, small cost per query.

    The mean and the expected Jacobian J are exact under the Gaussian. The covariance is JΣJᵀ plus the GP's
    variance, taking the higher orders to be explained by the data as well as order zero is.
    """

    _monomials: Tensor
    _offsets: Tensor
    _linear: Tensor
    _lengths: Tensor
    _precisions: Tensor
    _readout: Tensor

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self.posterior = posterior
        points, weights = posterior.points, posterior.weights[..., None]
        n = len(points)
        # With these, all exponents of a query are one matrix product, and all sums over points another.
        products = (points[..., :n, None] * points[..., None, :n]).flatten(-2)
        inputs = points[..., n:].square().sum(-1, keepdim=True)
        linear = torch.cat([-2 * points, torch.ones_like(inputs)], -1)
        precisions = 1 / (posterior.lengthscales[:, :n, None] * posterior.lengthscales[:, None, :n])
        self._register(
            _monomials=torch.cat([products, linear], -1).mT,
            _offsets=inputs.mT,
            _linear=linear.mT,
            _lengths=points.square().sum(-1)[:, None],
            _precisions=torch.stack([precisions, 2 * precisions])[:, :, None],
            _readout=torch.cat([weights, weights * points, posterior.factor], -1),
        )

    def forward(self, mean: Tensor, covariance: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Step ``(Q, n)``, ``(Q, n, n)``, ``(Q, p)`` to a mean, a covariance and J, ``(Q, n, n + p)``."""
        posterior, n = self.posterior, mean.shape[1]
        queries, prior = posterior.locate(mean, input)
        inverses, (log_volume, log_double) = widen(covariance * self._precisions)
        B = inverses[0]

        def soften(vectors: Tensor) -> Tensor:
            return torch.cat([(B * vectors[..., None, :n]).sum(-1), vectors[..., n:]], -1)

        pulled = soften(queries)
        constant = (torch.linalg.vecdot(pulled, queries) + log_volume)[..., None]
        coefficients = torch.cat([B.flatten(-2), pulled, constant], -1)
        value, moment, explained = self._sums(self._offsets, coefficients, self._monomials)
        gradient = soften(moment).addcmul_(pulled, value, value=-1)
        return self._step(prior, covariance, value, gradient, explained * (log_double / 2).exp())

    def at_mean(self, mean: Tensor, covariance: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Like a call, with the GP taken at the mean and not averaged: the extended Kalman filter's step."""
        queries, prior = self.posterior.locate(mean, input)
        lengths = (queries * queries).sum(-1, keepdim=True)
        value, moment, explained = self._sums(self._lengths, torch.cat([queries, lengths], -1), self._linear)
        return self._step(prior, covariance, value, torch.addcmul(moment, queries, value, value=-1), explained)

    def _sums(self, offsets: Tensor, coefficients: Tensor, monomials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return, over the bumps with these exponents, the GPs' means, first moments and explained shares."""
        readout, d = self._readout, self._linear.shape[1] - 1
        size = chunk_size(2 * offsets.numel(), offsets.device)
        if coefficients.shape[1] > size:
            chunks = [self._sums(offsets, chunk, monomials) for chunk in coefficients.split(size, 1)]
            value, moment, explained = (torch.cat(part, 1) for part in zip(*chunks, strict=True))
            return value, moment, explained
        sums = torch.bmm(decay(torch.baddbmm(offsets, coefficients, monomials)), readout)
        return sums[..., :1], sums[..., 1 : d + 1], torch.linalg.vector_norm(sums[..., d + 1 :], dim=-1).square()

    def _step(
        self, prior: Tensor, covariance: Tensor, value: Tensor, gradient: Tensor, explained: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        posterior = self.posterior
        jacobian = torch.addcdiv(posterior.slope, gradient.transpose(0, 1), posterior.lengthscales).contiguous()
        A = jacobian[..., : prior.shape[1]]
        spread = torch.baddbmm(posterior.doubt(explained), torch.bmm(A, covariance), A.mT)
        return prior + value[..., 0].T, spread, jacobian

    @property
    def device(self) -> torch.device:
        return self._readout.device

    def rollout(self, state: Tensor, input: Tensor, steps: int) -> Gaussian:
        """Hold ``(Q, p)`` from ``(Q, n)``. The mean is ``(Q, steps, n)``, with its angles not wrapped."""
        beliefs = [(state, state.new_zeros(*state.shape, state.shape[1]))]
        for _ in range(steps):
            beliefs.append(self(*beliefs[-1], input)[:2])
        return Gaussian.unchecked(*(torch.stack(part, 1) for part in zip(*beliefs[1:], strict=True)))

    def linearise(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean ``(n,)``, covariance ``(n, n)`` and Jacobian ``(n, n + p)`` at one known state."""
        mean, covariance, jacobian = self.at_mean(state[None], state.new_zeros(1, len(state), len(state)), input[None])
        return mean[0], covariance[0], jacobian[0]
