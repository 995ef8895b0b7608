"""Moment matching by a Hermite series in the covariance, at N exponentials per query and state.

Write the state as x = μ + Sξ with SSᵀ = Σ and ξ standard normal. In the orthonormal Hermite polynomials of
ξ, each kernel function has coefficients c_a in closed form. The mean is βᵀc₀, exactly. The covariance of the
posterior means is Σ_{a≠0} (βᵀc_a)(βᵀc_a)ᵀ, and the share of the signal that the data explains is
Σ_a ‖c_aᵀW‖². Both are sums of squares, so a truncated covariance is still positive definite.
"""

from __future__ import annotations

import itertools
import math
from functools import cache

import torch
from torch import Tensor

from .._core.tensors import chunk_size
from ..gaussian import widen
from .kernel import decay, squared_distances
from .posterior import Posterior


def term_count(n: int, order: int) -> int:
    """Return the number of Hermite polynomials in n variables up to ``order``."""
    return math.comb(n + order, n)


def truncation_bound(posterior: Posterior, covariance: Tensor, order: int) -> Tensor:
    """Bound the error that stopping at ``order`` leaves in each next variance, ``(Q, n)``.

    Under the prior, the terms of order k carry at most the share C(2k, k) (h/4)ᵏ of the signal variance,
    where h = 2 tr(Λ⁻¹Σ). The data explains no more than that, and by Cauchy–Schwarz the posterior mean
    has no more than that times its squared norm.
    """
    n, k = covariance.shape[-1], order + 1
    h = 2 * covariance.diagonal(dim1=-2, dim2=-1) @ posterior.lengthscales[:, :n].T ** -2
    tail = math.comb(2 * k, k) * (h / 4) ** k / (1 - h).clamp_min(0)
    return tail * (posterior.signal + posterior.norms)


def square_root(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return S with SSᵀ = Σ, ``(Q, n, n)``, and where that failed. Σ may be singular."""
    jitter = 1e-13 * covariance.diagonal(dim1=-2, dim2=-1) + 1e-100
    root, info = torch.linalg.cholesky_ex(covariance + torch.diag_embed(jitter))
    return root, info > 0


def series(posterior: Posterior, mean: Tensor, covariance: Tensor, input: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Return the next mean and covariance from ``(Q, n)``, ``(Q, n, n)`` and ``(Q, p)``."""
    n = mean.shape[1]
    queries, prior, linear = posterior.locate(mean, input)
    root, _ = square_root(covariance)
    V = root / posterior.lengthscales[:, None, :n, None]
    inverse, log_volume = widen(V.mT @ V)
    # Affine maps of a training point: v = Vᵀ(x_p − μ), then u = (I + VᵀV)⁻¹v.
    to_v = torch.cat([V.mT, -V.mT @ queries[..., :n, None]], -1)
    to_u = inverse @ to_v
    coupling = to_u[..., :n] @ V

    # The linear mean's root is linear in the state, so it has terms of order 0 and 1 only.
    linear_terms = torch.cat([linear[:, :, None], root.mT @ posterior.linear_root[:, None, :n]], 2)

    size = chunk_size(posterior.weights.shape[1] * 8, mean.device)
    by_state = []
    for index, rank in enumerate(posterior.ranks):
        points = posterior.points[index].T.contiguous().T
        affine = torch.cat([points.T[:n], torch.ones_like(points.T[:1])])
        columns = posterior.weights[index, :, None], posterior.linear_factor[index], posterior.factor[index, :, :rank]
        readout = torch.cat(columns, 1)
        parts = (part[index].split(size) for part in (queries, to_v, to_u, coupling, log_volume, linear_terms))
        by_state.append(
            torch.cat([_project(points, affine, readout, order, *chunk) for chunk in zip(*parts, strict=True)])
        )
    sums = torch.stack(by_state, 1)
    coefficients, explained, of_linear_mean = sums[..., :-2], sums[..., -2].T, sums[..., -1].T

    # A linear prior mean has first-order terms only.
    linear = coefficients[..., 1 : n + 1] + posterior.slope[:, :n] @ root
    terms = torch.cat([linear, coefficients[..., n + 1 :]], -1)
    total = terms @ terms.mT + posterior.covariance_from(explained, of_linear_mean)
    return prior + coefficients[..., 0], (total + total.mT) / 2


def _project(
    points: Tensor,
    affine: Tensor,
    readout: Tensor,
    order: int,
    queries: Tensor,
    to_v: Tensor,
    to_u: Tensor,
    coupling: Tensor,
    log_volume: Tensor,
    linear_terms: Tensor,
) -> Tensor:
    """Return, for one GP, each term's βᵀc_a, the explained share and the linear mean's, ``(Q, terms + 2)``."""
    n = coupling.shape[-1]
    u = [to_u[:, axis] @ affine for axis in range(n)]
    square = squared_distances(queries, points).add_(log_volume[:, None])
    for axis in range(n):
        square.addcmul_(u[axis], to_v[:, axis] @ affine, value=-1)

    vectors: dict[_Term, Tensor] = {(): decay(square)}
    projections = [vectors[()] @ readout]
    for degree in range(1, order + 1):
        # The recursion reaches two degrees back.
        vectors = {term: vector for term, vector in vectors.items() if len(term) >= degree - 2}
        for term, scale, lower in _recursion(n, degree):
            vector = u[term[-1]] * vectors[term[:-1]]
            for axis, count, source in lower:
                vector.addcmul_(coupling[:, term[-1], axis, None], vectors[source], value=-count)
            if degree < order:
                vectors[term] = vector
            projection = vector @ readout
            projections.append(projection if scale == 1 else projection.mul_(scale))
    stacked = torch.stack(projections, 1)
    b = linear_terms.shape[-1]
    of_linear_mean = stacked[..., 1 : b + 1].clone()
    of_linear_mean[:, : n + 1] -= linear_terms
    shares = [part.square().sum((1, 2))[:, None] for part in (stacked[..., b + 1 :], of_linear_mean)]
    return torch.cat([stacked[..., 0], *shares], 1)


_Term = tuple[int, ...]  # the axes to differentiate along, sorted


@cache
def _recursion(n: int, degree: int) -> list[tuple[_Term, float, list[tuple[int, int, _Term]]]]:
    """List He_{a+j} = u_j He_a − Σ_l a_l C_jl He_{a−l} for one degree, with each term's 1/√(a+j)!."""
    steps = []
    for term in itertools.combinations_with_replacement(range(n), degree):
        parent = term[:-1]
        lower = [
            (axis, parent.count(axis), parent[: parent.index(axis)] + parent[parent.index(axis) + 1 :])
            for axis in sorted(set(parent))
        ]
        steps.append((term, math.prod(math.factorial(term.count(axis)) for axis in range(n)) ** -0.5, lower))
    return steps
