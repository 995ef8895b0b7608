"""Sums of Gaussian radial basis functions, their expectations, and their least-squares fit."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.module import Float64Module
from .._core.tensors import chunk_size, identity
from ..dynamics.kernel import TO_EXPONENT, decay, power_of_two, squared_distances
from ..gaussian import widen


class RBF(Float64Module):
    """The function Σ_gk w_gk exp(−½ |T_g x − c_gk|²), in G groups of K basis functions that share a shape.

    Args:
        transforms: Each group's T, ``(G, n, n)``.
        centres: Each group's c, in its own coordinates, ``(G, K, n)``.
        weights: ``(G K, outputs)``.
    """

    transforms: Tensor
    centres: Tensor
    weights: Tensor
    _monomials: Tensor
    _pairs: Tensor

    def __init__(self, transforms: Tensor, centres: Tensor, weights: Tensor) -> None:
        super().__init__()
        self._register(transforms=transforms, centres=centres, weights=weights)
        T, c = self.transforms, self.centres
        # Expanded in the monomials of c, all exponents are one matrix product. So is TΣTᵀ, by T ⊗ T.
        monomials = [(c[..., None] * c[..., None, :]).flatten(2), -2 * c, torch.ones_like(c[..., :1])]
        pairs = (T[:, :, None, :, None] * T[:, None, :, None, :]).flatten(1, 2).flatten(2)
        self._register(_monomials=torch.cat(monomials, -1).mT, _pairs=pairs.mT)

    def forward(self, x: Tensor) -> Tensor:
        """Return the function at ``(Q, n)``, as ``(Q, outputs)``."""
        chunks = x.split(chunk_size(len(self.weights), x.device))
        return torch.cat([self.features(chunk) @ self.weights for chunk in chunks])

    def make_trainable(self) -> None:
        self._make_trainable("weights")

    def features(self, x: Tensor) -> Tensor:
        """Return every basis function at ``(Q, n)``, as ``(Q, G K)``."""
        return decay(squared_distances(x @ self.transforms.mT, self.centres)).transpose(0, 1).flatten(1)

    def expected(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the expectation ``(C, Q, outputs)`` for C means ``(C, Q, n)`` per covariance ``(Q, n, n)``."""
        size = chunk_size(2 * len(mean) * len(self.weights), mean.device)
        chunks = zip(mean.split(size, 1), covariance.split(size), strict=True)
        sums = [(self.weights.T @ self._expected_basis(*chunk)).unflatten(1, (len(mean), -1)) for chunk in chunks]
        return torch.cat(sums, 2).movedim(0, 2)

    def expected_features(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return every basis function's expectation under ``(Q, n)`` and ``(Q, n, n)``, as ``(Q, G K)``."""
        features = mean.new_empty(len(mean), len(self.weights))
        size = chunk_size(len(self.weights), mean.device)
        for first in range(0, len(mean), size):
            rows = slice(first, first + size)
            features[rows] = self._expected_basis(mean[None, rows], covariance[rows]).T
        return features

    def _expected_basis(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return |R|^(−½) exp(−½ (z − c)ᵀR⁻¹(z − c)) with z = Tμ and R = I + TΣTᵀ, as ``(G K, C Q)``."""
        T = self.transforms
        inverse, log_volume = widen((covariance.flatten(1) @ self._pairs).unflatten(-1, T.shape[1:]))
        # With the queries last, these few-by-few products run along long rows.
        z, inverse = (T @ mean.flatten(0, 1).T).unflatten(2, mean.shape[:2]), inverse.permute(0, 2, 3, 1)[..., None, :]
        pulled = (inverse * z[:, None]).sum(2)
        constant = (pulled * z).sum(1, keepdim=True) + log_volume[:, None, None]
        coefficients = torch.cat([inverse.flatten(1, 2).expand(-1, -1, len(mean), -1), pulled, constant], 1)
        return power_of_two(torch.bmm(self._monomials.mT, coefficients.flatten(2).mul_(TO_EXPONENT))).flatten(0, 1)


class LeastSquares:
    """Fits an RBF module to targets at fixed points ``(S, n)``. The ridge problem is factorised once."""

    def __init__(self, rbf: RBF, points: Tensor, ridge: float) -> None:
        features = self.features = rbf.features(points)
        self._masses = features.sum(0)[:, None], features.sum(1)[:, None]
        gram = features.T @ features
        self._solver = torch.cholesky_solve(features.T, torch.linalg.cholesky(gram + ridge * identity(gram)))

    def __call__(self, targets: Tensor) -> Tensor:
        """Return the weights ``(G K, outputs)`` that fit ``(S, outputs)`` best."""
        return self._solver @ targets

    def local_error(self, targets: Tensor) -> Tensor:
        """Return the mean size of the fit's residuals near each point, ``(S, outputs)``."""
        residuals = (targets - self.features @ self(targets)).abs()
        return self.features @ (self.features.T @ residuals / self._masses[0]) / self._masses[1]
