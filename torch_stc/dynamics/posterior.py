"""The GPs' posteriors as stacked tensors, which is all that moment matching needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.coordinates import wrap_around
from .._core.tensors import Float64Module, identity
from .hyperparameters import Hyperparameters
from .kernel import correlations, decay, pivoted_cholesky, squared_distances
from .regression import Regression

REDUCED_POINTS = 128


class Posterior(Float64Module):
    """With k the correlations of a query z with ``points``, next state i has

        mean     = offset + slope (z − centre) + kᵀ weights
        variance = signal (1 − ‖kᵀ factor‖²) + noise

    Every state has its own ``points``: centred, and divided by its own lengthscales.
    """

    centre: Tensor  # (n + p,)
    slope: Tensor  # (n, n + p)
    offset: Tensor  # (n,)
    lengthscales: Tensor  # (n, n + p)
    signal: Tensor  # (n,)
    noise: Tensor  # (n,)
    points: Tensor  # (n, N, n + p)
    weights: Tensor  # (n, N)
    factor: Tensor  # (n, N, max(ranks)), padded with zeros
    norms: Tensor  # (n,): the squared norm of the mean in the kernel's Hilbert space, times signal
    angle_centres: Tensor  # (n,)

    def __init__(self, angles: tuple[int, ...], ranks: tuple[int, ...], **tensors: Tensor) -> None:
        super().__init__()
        self.angles, self.ranks = angles, ranks
        self._register(**tensors)

    def pack(self) -> dict[str, Any]:
        return super().pack() | {"angles": self.angles, "ranks": self.ranks}

    def wrap(self, state: Tensor) -> Tensor:
        """Bring the angles of ``(..., n)`` into the turn on which the GPs were trained."""
        return wrap_around(state, self.angle_centres, self.angles)

    def locate(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q queries in each GP's coordinates, ``(n, Q, n + p)``, and their prior mean, ``(Q, n)``."""
        centred = torch.cat([self.wrap(state), input], 1) - self.centre
        return centred / self.lengthscales[:, None], torch.addmm(self.offset, centred, self.slope.T)

    def predict(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean ``(Q, n)`` and covariance ``(Q, n, n)`` after a known state."""
        queries, prior = self.locate(state, input)
        k = decay(squared_distances(queries, self.points))
        mean = prior + (k @ self.weights[..., None])[..., 0].T
        return mean, self.doubt((k @ self.factor).square().sum(-1))

    def doubt(self, explained: Tensor) -> Tensor:
        """Return the diagonal covariance ``(Q, n, n)`` left by an explained share ``(n, Q)`` of the signal."""
        return torch.diag_embed(torch.addcmul(self.noise, (1 - explained.T).clamp_min(0), self.signal))


def exact_posterior(regression: Regression, hyperparameters: Hyperparameters) -> Posterior:
    """Condition on every transition. The factor drops only directions that rounding has already lost."""
    return _stack(regression, hyperparameters, _condition_exactly)


def reduced_posterior(regression: Regression, hyperparameters: Hyperparameters) -> Posterior:
    """Project every transition onto at most ``REDUCED_POINTS`` of them, so that a query's cost is fixed."""
    return _stack(regression, hyperparameters, _condition_on_pivots)


_Parts = tuple[Tensor, Tensor, Tensor, Tensor]  # points, weights, factor, norm


def _condition_exactly(points: Tensor, targets: Tensor, ratio: float) -> _Parts:
    kernel = correlations(points)
    kernel.diagonal().add_(ratio)
    lower, failed = torch.linalg.cholesky_ex(kernel)
    if failed:
        raise ValueError(
            f"the kernel matrix is singular at a noise variance of {ratio:.1e} times the signal variance; "
            "raise noise_variances to at least 1e-10 times signal_variances"
        )
    weights = torch.cholesky_solve(targets[:, None], lower)[:, 0]
    norm = (weights @ targets - ratio * weights @ weights).clamp_min(0)
    # Dropping a part E of the kernel matrix changes a variance by the share ‖E‖ / ratio at most.
    negligible = max(1e-7 * ratio, 1e-14)
    tolerance = max(negligible / len(points), 1e-15)
    columns, _, unexplained = pivoted_cholesky(points, tolerance, 600)
    basis = identity(kernel)
    if unexplained.max() <= tolerance:
        basis, values, _ = torch.linalg.svd(columns, full_matrices=False)
        basis = basis[:, : max(1, int((values.square() > negligible).sum()))]
        lower = torch.linalg.cholesky(basis.T @ kernel @ basis)
    return points, weights, torch.linalg.solve_triangular(lower.T, basis, upper=True, left=False), norm


def _condition_on_pivots(points: Tensor, targets: Tensor, ratio: float) -> _Parts:
    features, pivots, unexplained = pivoted_cholesky(points, min(max(ratio / 100, 1e-12), 1e-4), REDUCED_POINTS)
    # What the pivots cannot express acts as more noise on that transition.
    scale = (ratio + unexplained).rsqrt()
    left, values, right = torch.linalg.svd(features * scale[:, None], full_matrices=False)
    to_pivots = torch.linalg.solve_triangular(features[pivots].T, right.T, upper=True)
    coefficients = values / (values.square() + 1) * (left.T @ (targets * scale))
    factor = to_pivots * values * (values.square() + 1).rsqrt()
    return points[pivots], to_pivots @ coefficients, factor, coefficients.square().sum()


def _stack(
    regression: Regression,
    hyperparameters: Hyperparameters,
    condition: Callable[[Tensor, Tensor, float], _Parts],
) -> Posterior:
    scaled = (regression.points - regression.centre) / hyperparameters.lengthscales[:, None]
    ratios = (hyperparameters.noise_variances / hyperparameters.signal_variances).tolist()
    points, weights, factors, norms = zip(*map(condition, scaled, regression.residuals.T, ratios), strict=True)
    ranks = tuple(factor.shape[1] for factor in factors)
    count, rank = max(map(len, points)), max(ranks)
    return Posterior(
        regression.angles,
        ranks,
        centre=regression.centre,
        slope=regression.slope,
        offset=regression.offset,
        lengthscales=hyperparameters.lengthscales,
        signal=hyperparameters.signal_variances,
        noise=hyperparameters.noise_variances,
        points=torch.stack([pad(part, (0, 0, 0, count - len(part))) for part in points]),
        weights=torch.stack([pad(part, (0, count - len(part))) for part in weights]),
        factor=torch.stack([pad(part, (0, rank - part.shape[1], 0, count - len(part))) for part in factors]),
        norms=torch.stack(norms),
        angle_centres=regression.angle_centres,
    )
