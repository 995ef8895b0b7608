"""Moment matching: each query takes the series or the closed form, whichever is cheaper and accurate enough.

A user's kernel or equations have neither, and take quadrature.
"""

from __future__ import annotations

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from .._core import quadrature
from .._core.coordinates import wrap_around
from .._core.tensors import chunk_size, identity
from .closed_form import closed_form
from .posterior import Posterior
from .series import series, square_root, term_count, truncation_bound

ORDERS = (1, 2, 3, 5, 8, 12, 20)
MOST_NODES = 64
# The points of a quadrature over all states: under a tolerance of at least ROUGH, and under a finer one.
ROUGH, FEW_POINTS, MANY_POINTS = 1e-4, 32, 1024


def predict(posterior: Posterior, state: Tensor, input: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and covariance after known states ``(Q, n)`` and inputs ``(Q, p)``."""
    size = chunk_size(posterior.weights.numel() * 4, state.device)
    means, covariances = zip(*map(posterior.predict, state.split(size), input.split(size)), strict=True)
    return torch.cat(means), torch.cat(covariances)


def propagate(
    posterior: Posterior, mean: Tensor, covariance: Tensor, input: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Return the next mean and covariance from ``(Q, n)``, ``(Q, n, n)`` and ``(Q, p)``.

    Entry ij of the covariance is within ``tolerance`` √(Σ_ii Σ_jj) of the closed form, rounding aside.
    The host waits a few times per order, never per query.
    """
    if not posterior.has_closed_forms:
        most = FEW_POINTS if tolerance >= ROUGH else MANY_POINTS
        size = chunk_size(most * mean.shape[1] ** 2, mean.device)
        chunks = zip(mean.split(size), covariance.split(size), input.split(size), strict=True)
        means, covariances = zip(*(_by_quadrature(posterior, *chunk, most) for chunk in chunks), strict=True)
        return torch.cat(means), torch.cat(covariances)
    return _over_angles(posterior, posterior.turning, mean, covariance, input, tolerance)


def _by_quadrature(
    posterior: Posterior, mean: Tensor, covariance: Tensor, input: Tensor, most_points: int
) -> tuple[Tensor, Tensor]:
    starts, weights = quadrature.points_around(mean, covariance, most_points)
    steps = predict(posterior, starts.flatten(0, 1), input.repeat_interleave(len(weights), 0))
    means, covariances = (part.unflatten(0, starts.shape[:2]).transpose(0, 1) for part in steps)
    return _mixture(weights, wrap_around(means, starts.transpose(0, 1), posterior.angles), covariances)


def _mixture(weights: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Return the moments of Q mixtures of K Gaussians, from ``(K,)``, ``(K, Q, n)`` and ``(K, Q, n, n)``."""
    centre = torch.einsum("k,kqi->qi", weights, means)
    scatter = (means - centre)[..., None] * (means - centre)[..., None, :]
    return centre, torch.einsum("k,kqij->qij", weights, covariances + scatter)


def _over_angles(
    posterior: Posterior, angles: tuple[int, ...], mean: Tensor, covariance: Tensor, input: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Integrate over turning angles by Gauss–Hermite quadrature. Given them, the rest has closed forms."""
    if not angles:
        return _series_or_closed_form(posterior, mean, covariance, input, tolerance)
    index = angles[0]
    deviation = (covariance[:, index, index].clamp_min(0) + 1e-200).sqrt()
    column = covariance[:, index] / deviation[:, None]
    keep = 1 - identity(covariance)[index]
    given = (covariance - column[:, :, None] * column[:, None]) * keep * keep[:, None]
    # The rule must resolve how far a deviation moves the state, in lengthscales, and the sine itself.
    n, lengthscales = mean.shape[1], posterior.lengthscales
    reach = (column.detach()[:, None] / lengthscales[:, :n]).norm(dim=-1).amax(1)
    reach = reach + deviation.detach() / lengthscales[:, -2 * len(posterior.turning) :].min().clamp_max(1)
    count = int(min(4 + 30 * float(reach.max()), MOST_NODES)) if len(mean) and tolerance < ROUGH else 5
    nodes, weights = (mean.new_tensor(part) for part in hermegauss(count))
    steps = [_over_angles(posterior, angles[1:], mean + node * column, given, input, tolerance) for node in nodes]
    means, covariances = map(torch.stack, zip(*steps, strict=True))
    # Each node's result lies on the turn of its own start.
    starts = mean + nodes[:, None, None] * column
    return _mixture(weights / weights.sum(), wrap_around(means, starts, posterior.turning), covariances)


def _series_or_closed_form(
    posterior: Posterior, mean: Tensor, covariance: Tensor, input: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    n = mean.shape[1]
    next_mean, next_covariance = torch.empty_like(mean), covariance.new_empty(covariance.shape)
    pending = torch.ones(len(mean), dtype=torch.bool, device=mean.device)
    belief = covariance.detach()
    usable = ~square_root(belief)[1]
    # A guess at the next variances picks the first order to try. The result is then checked against itself.
    variance = belief.diagonal(dim1=-2, dim2=-1) + posterior.noise
    for order in _affordable_orders(posterior) if tolerance else ():
        bound = truncation_bound(posterior, belief, order)
        rows = (pending & usable & (bound <= tolerance * variance).all(1)).nonzero()[:, 0]
        if len(rows):
            next_mean[rows], next_covariance[rows] = series(posterior, mean[rows], covariance[rows], input[rows], order)
            variance[rows] = next_covariance.detach().view(-1, n * n)[rows, :: n + 1]
            pending[rows] = ~(bound[rows] <= tolerance * variance[rows]).all(1)
            if not pending.any():
                break
    rows = pending.nonzero()[:, 0]
    if len(rows):
        next_mean[rows], next_covariance[rows] = closed_form(posterior, mean[rows], covariance[rows], input[rows])
    if posterior.support is not None:
        variances = torch.cat([covariance.diagonal(dim1=1, dim2=2), torch.zeros_like(input)], 1)
        beyond = posterior.support.expected_variance(torch.cat([mean, input], 1), variances)
        next_covariance = next_covariance + torch.diag_embed(beyond)
    return next_mean, next_covariance


def _affordable_orders(posterior: Posterior) -> list[int]:
    """Return the orders that cost less than the closed form. An exponential is worth about 100 products."""
    n, count, rank = posterior.factor.shape
    closed = 100 * count * (n + 1) / 2
    return [order for order in ORDERS if order <= 2 or term_count(n, order) * (rank + 20 * n) < closed]
