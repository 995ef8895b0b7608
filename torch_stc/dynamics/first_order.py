"""The series cut after its first order, with derivatives: what a search over inputs needs."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import Float64Module, chunk_size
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
        precisions = 1 / (posterior.lengthscales[:, :n, None] * posterior.lengthscales[:, None, :n])
        self._register(
            _monomials=torch.cat([products, -2 * points, torch.ones_like(inputs)], -1).mT,
            _offsets=inputs.mT,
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
        size = chunk_size(2 * posterior.weights.numel(), mean.device)
        if len(mean) <= size:
            value, moment, explained = self._sum(coefficients)
        else:
            chunks = zip(*map(self._sum, coefficients.split(size, 1)), strict=True)
            value, moment, explained = (torch.cat(part, 1) for part in chunks)

        gradient = soften(moment).addcmul_(pulled, value, value=-1).transpose(0, 1)
        jacobian = torch.addcdiv(posterior.slope, gradient, posterior.lengthscales).contiguous()
        A = jacobian[..., :n]
        doubt = posterior.doubt(explained * (log_double / 2).exp())
        return prior + value[..., 0].T, torch.baddbmm(doubt, torch.bmm(A, covariance), A.mT), jacobian

    def _sum(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        d = self.posterior.points.shape[-1]
        sums = torch.bmm(decay(torch.baddbmm(self._offsets, coefficients, self._monomials)), self._readout)
        return (
            sums[..., :1],
            sums[..., 1 : d + 1],
            torch.linalg.vector_norm(sums[..., d + 1 :], dim=-1).square(),
        )

    @property
    def device(self) -> torch.device:
        return self._readout.device

    def rollout(self, state: Tensor, input: Tensor, steps: int) -> Gaussian:
        """Hold ``(Q, p)`` from ``(Q, n)``. The mean is ``(Q, steps, n)``, with its angles not wrapped."""
        beliefs = [(state, state.new_zeros(*state.shape, state.shape[1]))]
        for _ in range(steps):
            beliefs.append(self(*beliefs[-1], input)[:2])
        return Gaussian._unchecked(*(torch.stack(part, 1) for part in zip(*beliefs[1:], strict=True)))

    def linearise(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean ``(n,)``, covariance ``(n, n)`` and Jacobian ``(n, n + p)`` at one known state."""
        mean, covariance, jacobian = self(state[None], state.new_zeros(1, len(state), len(state)), input[None])
        return mean[0], covariance[0], jacobian[0]
