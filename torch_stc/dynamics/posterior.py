"""The GPs' posteriors as stacked tensors, which is all that moment matching needs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.module import Float64Module
from .._core.tensors import identity
from .equations import Equations
from .features import Features
from .kernel import (
    Correlation,
    Hyperparameters,
    SquaredExponential,
    decay,
    pivoted_cholesky,
    spread_out,
    squared_distances,
)
from .own_kernels import OwnKernels
from .regression import SIGNAL_SHARE, Regression
from .support import Support

REDUCED_POINTS = 128
# Where those lose more than the noise does, the linear mean is fitted exactly, to at most so many transitions.
LINEAR_POINTS = 600
# A GP gets this many times more if those leave over this share of its prior variance unexplained, and over its noise.
MORE_POINTS, COARSE = 3, 1e-3


class Posterior(Float64Module):
    """With φ a query's features, and k their correlations with ``points``, next state i has

        mean     = offset + slope (φ − centre) + kᵀ weights
        variance = signal (1 − ‖kᵀ factor‖² + ‖(φ − centre, 1)ᵀ linear_root − kᵀ linear_factor‖²) + noise

    The second norm is the variance of the linear mean. Every state has its own ``points``: centred, and divided by
    its own lengthscales. A user's ``equations`` add their change to the mean, and a user's ``kernels`` take the place
    of the squared exponential. The ``support`` adds to the variance beyond the data.
    """

    centre: Tensor  # (D,)
    slope: Tensor  # (n, D)
    offset: Tensor  # (n,)
    lengthscales: Tensor  # (n, D)
    signal: Tensor  # (n,)
    noise: Tensor  # (n,)
    points: Tensor  # (n, N, D)
    weights: Tensor  # (n, N)
    factor: Tensor  # (n, N, max(ranks)), padded with zeros
    linear_root: Tensor  # (n, D + 1, b)
    linear_factor: Tensor  # (n, N, b)
    norms: Tensor  # (n,): the squared norm of the mean in the kernel's Hilbert space, times signal
    angle_centres: Tensor  # (n,)

    def __init__(
        self,
        angles: tuple[int, ...],
        ranks: tuple[int, ...],
        turning: tuple[int, ...] = (),
        equations: Equations | None = None,
        kernels: OwnKernels | None = None,
        support: Support | None = None,
        **tensors: Tensor,
    ) -> None:
        super().__init__()
        self.equations, self.kernels, self.support = equations, kernels, support
        self.angles, self.ranks, self.turning = angles, ranks, turning
        points = tensors["points"]
        # Unless told otherwise, the linear mean is certain.
        certain = {
            "linear_root": points.new_zeros(len(points), points.shape[2] + 1, 0),
            "linear_factor": points[..., :0],
        }
        self._register(**certain | tensors)

    @property
    def has_closed_forms(self) -> bool:
        """Whether its moments under a Gaussian have, turning angles aside."""
        return self.equations is None and self.kernels is None

    @property
    def features(self) -> Features:
        return Features(self.angles, self.turning, self.angle_centres)

    def locate(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Q queries in each GP's coordinates ``(n, Q, D)``, the prior mean ``(Q, n)``, and the linear root."""
        centred = self.features(torch.cat([state, input], 1)) - self.centre
        linear = centred @ self.linear_root[:, :-1] + self.linear_root[:, -1:]
        return centred / self.lengthscales[:, None], torch.addmm(self.offset, centred, self.slope.T), linear

    def correlations(self, queries: Tensor, points: Tensor | None = None) -> Tensor:
        """Return those of located queries with the ``points``, by default its own, ``(n, Q, N)``."""
        points = self.points if points is None else points
        return decay(squared_distances(queries, points)) if self.kernels is None else self.kernels(queries, points)

    def prior_share(self, queries: Tensor) -> Tensor | float:
        """Return their prior variance over the signal's, ``(n, Q)``."""
        return 1.0 if self.kernels is None else self.kernels.diagonal(queries)

    def predict(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean ``(Q, n)`` and covariance ``(Q, n, n)`` after a known state."""
        queries, prior, linear = self.locate(state, input)
        points, k = torch.cat([state, input], 1), self.correlations(queries)
        variance = self._variance(queries, k, linear)
        if self.equations is not None:
            prior = prior + self.equations(points)
        if self.support is not None:
            variance = variance + self.support.variance(points)
        return prior + (k @ self.weights[..., None])[..., 0].T, torch.diag_embed(variance)

    def linearised(self, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the GPs' mean, its slopes ``(Q, n, n + p)`` and the variance. That is without equations or support."""
        queries, prior, linear = self.locate(state, input)
        if self.kernels is None:
            k = self.correlations(queries)
            terms = k * self.weights[:, None]
            gradient = terms @ self.points - terms.sum(-1, keepdim=True) * queries
        else:
            with torch.inference_mode(False), torch.enable_grad():
                free = queries.detach().clone().requires_grad_()
                k = self.correlations(free)
                (gradient,) = torch.autograd.grad((k @ self.weights[..., None]).sum(), free)
            k = k.detach()
        jacobian = self.features.chain(self.slope + gradient.transpose(0, 1) / self.lengthscales, state)
        return prior + (k @ self.weights[..., None])[..., 0].T, jacobian, self._variance(queries, k, linear)

    def _variance(self, queries: Tensor, k: Tensor, linear: Tensor) -> Tensor:
        explained, of_linear_mean = (
            (k @ self.factor).square().sum(-1),
            (linear - k @ self.linear_factor).square().sum(-1),
        )
        return self._variance_from(explained, of_linear_mean, self.prior_share(queries))

    def covariance_from(self, explained: Tensor, of_linear_mean: Tensor) -> Tensor:
        """Return the diagonal covariance ``(Q, n, n)`` from the two squared norms, each ``(n, Q)``."""
        return torch.diag_embed(self._variance_from(explained, of_linear_mean, 1.0))

    def _variance_from(self, explained: Tensor, of_linear_mean: Tensor, prior_share: Tensor | float) -> Tensor:
        return torch.addcmul(self.noise, ((prior_share - explained).clamp_min(0) + of_linear_mean).T, self.signal)


def exact_posterior(regression: Regression, hyperparameters: Hyperparameters, own: OwnKernels | None) -> Posterior:
    """Condition on every transition. The factor drops only directions that rounding has already lost."""
    return _stack(regression, hyperparameters, own, _condition_exactly)


def reduced_posterior(regression: Regression, hyperparameters: Hyperparameters, own: OwnKernels | None) -> Posterior:
    """Project every transition onto a few of them, so that a query's cost is bounded."""
    return _stack(regression, hyperparameters, own, _condition_on_pivots)


class _Solved(NamedTuple):
    """One GP, conditioned on several columns Y. C is the kernel matrix with the noise."""

    points: Tensor
    weights: Tensor  # C⁻¹Y, on those points
    gram: Tensor  # YᵀC⁻¹Y
    norms: Tensor  # the same less the noise's share
    factor: Tensor
    linear_gram: Tensor  # the gram matrix that the linear mean is taken from


def _factorise(correlation: Correlation, points: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """Return the kernel matrix with the noise, and its Cholesky factor."""
    kernel = correlation.matrix(points)
    kernel.diagonal().add_(ratio)
    lower, failed = torch.linalg.cholesky_ex(kernel)
    if failed:
        raise ValueError(
            f"the kernel matrix is singular at a noise variance of {ratio:.1e} times the signal variance; "
            "raise noise_variances to at least 1e-10 times signal_variances"
        )
    return kernel, lower


def _condition_exactly(correlation: Correlation, points: Tensor, columns: Tensor, ratio: float) -> _Solved:
    kernel, lower = _factorise(correlation, points, ratio)
    whitened = torch.linalg.solve_triangular(lower, columns, upper=False)
    weights, gram = torch.linalg.solve_triangular(lower.T, whitened, upper=True), whitened.T @ whitened
    # Dropping a part E of the kernel matrix changes a variance by the share ‖E‖ / ratio at most.
    negligible = max(1e-7 * ratio, 1e-14)
    tolerance = min(max(negligible / len(points), 1e-15), 0.5)
    features, _, unexplained = pivoted_cholesky(correlation, points, tolerance, 600)
    basis = identity(kernel)
    if unexplained.max() <= tolerance:
        basis, values, _ = torch.linalg.svd(features, full_matrices=False)
        basis = basis[:, : max(1, int((values.square() > negligible).sum()))]
        lower = torch.linalg.cholesky(basis.T @ kernel @ basis)
    factor = torch.linalg.solve_triangular(lower.T, basis, upper=True, left=False)
    return _Solved(points, weights, gram, gram - ratio * weights.T @ weights, factor, gram)


def _condition_on_pivots(correlation: Correlation, points: Tensor, columns: Tensor, ratio: float) -> _Solved:
    factorised = partial(pivoted_cholesky, correlation, points)
    features, pivots, unexplained = factorised(min(max(ratio / 100, 1e-12), 1e-4), REDUCED_POINTS)
    if unexplained.mean() > max(ratio, COARSE):
        features, pivots, unexplained = factorised(max(ratio, COARSE), MORE_POINTS * REDUCED_POINTS)
    # What the pivots cannot express acts as more noise on that transition.
    scale = (ratio + unexplained).rsqrt()[:, None]
    left, values, right = torch.linalg.svd(features * scale, full_matrices=False)
    to_pivots = torch.linalg.solve_triangular(features[pivots].T, right.T, upper=True)
    along = left.T @ (columns * scale)
    across = columns * scale - left @ along
    shrink = 1 / (values.square() + 1)
    coefficients = (values * shrink)[:, None] * along
    gram = linear_gram = across.T @ across + along.T * shrink @ along
    if unexplained.mean() > ratio and columns.shape[1] > 1:
        # What the pivots lose is not white. Along nearly collinear data, a linear fit would explain it by wild slopes.
        rows = spread_out(points, LINEAR_POINTS)
        lower = _factorise(correlation, points[rows], ratio)[1]
        whitened = torch.linalg.solve_triangular(lower, columns[rows], upper=False)
        linear_gram = whitened.T @ whitened
    factor = to_pivots * values * shrink.sqrt()
    return _Solved(points[pivots], to_pivots @ coefficients, gram, coefficients.T @ coefficients, factor, linear_gram)


def _with_linear_mean(solved: _Solved, ratio: float, to_basis: Tensor) -> dict[str, Tensor]:
    """Fit the linear mean's basis, columns 1 on, to the targets, column 0. Return this GP's share of a posterior."""
    prior = identity(to_basis) / (ratio + SIGNAL_SHARE)
    lower = torch.linalg.cholesky(solved.gram[1:, 1:] + prior)
    root = torch.linalg.solve_triangular(lower.T, identity(lower), upper=True)
    coefficients = torch.linalg.solve(solved.linear_gram[1:, 1:] + prior, solved.linear_gram[1:, 0])
    mix = pad(-coefficients, (1, 0), value=1.0)
    return {
        "points": solved.points,
        "weights": solved.weights @ mix,
        "factor": solved.factor,
        "linear_root": to_basis @ root,
        "linear_factor": solved.weights[:, 1:] @ root,
        "norms": (mix @ solved.norms @ mix).clamp_min(0),
        "correction": to_basis @ coefficients,
    }


def _stack(
    regression: Regression, hyperparameters: Hyperparameters, own: OwnKernels | None, condition: Callable[..., _Solved]
) -> Posterior:
    centred, lengthscales = regression.centred, regression.features.lengthscales(hyperparameters.lengthscales)
    signal = hyperparameters.signal_variances
    if own is not None and own.are_squared_exponential and not regression.features.turning:
        own = None
    if own is not None:
        lengthscales, signal = own.scales.expand_as(lengthscales), signal * own.levels
    ratios, basis, parts = (hyperparameters.noise_variances / signal).tolist(), regression.basis(centred), []
    for index, (scales, residuals, ratio) in enumerate(zip(lengthscales, regression.residuals.T, ratios, strict=True)):
        correlation = SquaredExponential() if own is None else own.of_state(index)
        solved = condition(correlation, centred / scales, torch.cat([residuals[:, None], basis], 1), ratio)
        parts.append(_with_linear_mean(solved, ratio, regression.to_basis))
    stacked = {name: _padded([part[name] for part in parts]) for name in parts[0]}
    correction = stacked.pop("correction")
    return Posterior(
        regression.features.angles,
        tuple(part["factor"].shape[1] for part in parts),
        regression.features.turning,
        regression.equations,
        own,
        regression.support(),
        centre=regression.centre,
        slope=regression.slope + correction[:, :-1],
        offset=regression.offset + correction[:, -1],
        lengthscales=lengthscales,
        signal=signal,
        noise=hyperparameters.noise_variances,
        angle_centres=regression.features.centres,
        **stacked,
    )


def _padded(parts: list[Tensor]) -> Tensor:
    """Stack tensors of different shapes, with zeros where one is smaller."""
    shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
    stacked = parts[0].new_zeros(len(parts), *shape)
    for target, part in zip(stacked, parts, strict=True):
        target[tuple(map(slice, part.shape))] = part
    return stacked


def linear_posterior(centre: Tensor, offset: Tensor, slope: Tensor, noise: Tensor) -> Posterior:
    """Return the known linear model x' = offset + slope ((x, u) − centre), with noise of variances ``(n,)``."""
    n, size = slope.shape
    nothing = slope.new_zeros(n)
    return Posterior(
        (),
        (1,) * n,
        centre=centre,
        slope=slope,
        offset=offset,
        lengthscales=torch.ones_like(slope),
        signal=nothing,
        noise=noise,
        points=slope.new_zeros(n, 1, size),
        weights=nothing[:, None],
        factor=nothing[:, None, None],
        norms=nothing,
        angle_centres=nothing,
    )
