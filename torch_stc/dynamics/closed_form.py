"""Exact moment matching for any covariance, at N² exponentials per query and pair of states.

The textbook βᵀLβ − μ² cancels on clean data, until covariances turn negative. This is the centred form,
L_pq = η_p η_q exp(δ_pq), in which the subtraction is done by expm1. Over the state coordinates, with
z_p = Λ_i⁻¹(x_p − μ), z_q = Λ_j⁻¹(x_q − μ), R_i = ΣΛ_i⁻¹ + I, R_ij = Σ(Λ_i⁻¹ + Λ_j⁻¹) + I, and T = R⁻¹Σ for each R:

    δ_pq = ½ z_pᵀ(T_ij − T_i) z_p + ½ z_qᵀ(T_ij − T_j) z_q + z_pᵀ T_ij z_q + ½ log(|R_i| |R_j| / |R_ij|)

    Cov[mean_i, mean_j] = Σ_pq β_p η_p β_q η_q expm1(δ_pq)
    E[variance_i]       = α² (1 − ηᵀC⁻¹η − Σ_pq C⁻¹_pq η_p η_q expm1(δ_pq))

η_p is the expected correlation with training point p, α² the signal variance, C the training points' correlations plus
the noise ratio on the diagonal, and β = C⁻¹y. A prior mean with slope A adds AΣAᵀ and a cross-covariance with the GPs.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import chunk_size
from ..gaussian import widen
from .kernel import decay, squared_distances
from .posterior import Posterior


def closed_form(posterior: Posterior, mean: Tensor, covariance: Tensor, input: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next mean and covariance from ``(Q, n)``, ``(Q, n, n)`` and ``(Q, p)``."""
    inverses = posterior.factor @ posterior.factor.mT - posterior.linear_factor @ posterior.linear_factor.mT
    size = chunk_size(inverses[0].numel(), mean.device)
    chunks = zip(mean.split(size), covariance.split(size), input.split(size), strict=True)
    means, covariances = zip(*(_match(posterior, inverses, *chunk) for chunk in chunks), strict=True)
    return torch.cat(means), torch.cat(covariances)


def _match(
    posterior: Posterior, inverses: Tensor, mean: Tensor, covariance: Tensor, input: Tensor
) -> tuple[Tensor, Tensor]:
    n = mean.shape[1]
    queries, prior, linear = posterior.locate(mean, input)
    lengthscales = posterior.lengthscales[:, :n]
    precisions = lengthscales**-2
    z = (posterior.points[:, None, :, :n] - queries[:, :, None, :n]) / lengthscales[:, None, None]
    T, log_R = _shrink(covariance, precisions[:, None])
    Tz = z @ T
    own = (Tz * z).sum(-1) - log_R[..., None]
    eta = decay(squared_distances(queries, posterior.points) - own)
    weighted = eta * posterior.weights[:, None]

    entries, explained = {}, []
    for i in range(n):
        for j in range(i + 1):
            T_ij, log_R_ij = _shrink(covariance, precisions[i] + precisions[j])
            left = z[i] @ T_ij
            rows = ((left * z[i]).sum(-1) - own[i] - log_R_ij[:, None]) / 2
            columns = ((z[j] @ T_ij * z[j]).sum(-1) - own[j]) / 2
            ones = torch.ones_like(rows[..., None])
            delta = torch.cat([left, rows[..., None], ones], -1) @ torch.cat([z[j], ones, columns[..., None]], -1).mT
            # δ is large only where both η have underflowed, so the cap changes nothing but 0 × ∞.
            excess = delta.clamp_max_(300).expm1_()
            entries[i, j] = entries[j, i] = ((weighted[i, :, None] @ excess)[:, 0] * weighted[j]).sum(-1)
        spread = ((eta[i, :, None] @ (excess * inverses[i]))[:, 0] * eta[i]).sum(-1)
        explained.append((eta[i] @ posterior.factor[i]).square().sum(-1) + spread)

    of_means = torch.stack([entries[i, j] for i in range(n) for j in range(n)], -1).unflatten(-1, (n, n))
    A = posterior.slope[:, :n]
    cross = A @ (weighted[:, :, None] @ Tz)[:, :, 0].permute(1, 2, 0)
    # The linear mean's variance at the mean, its own spread, and its covariance with the kernels.
    # Theirs is in `explained`.
    G, E = posterior.linear_root[:, None, :n], posterior.linear_factor
    shared = (eta[..., None] * Tz).mT @ E[:, None]
    of_linear_mean = (linear - eta @ E).square().sum(-1) + ((covariance @ G - 2 * shared) * G).sum((-2, -1))
    variances = posterior.covariance_from(torch.stack(explained) - of_linear_mean, torch.zeros_like(of_linear_mean))
    total = A @ covariance @ A.T + cross + cross.mT + of_means + variances
    return prior + weighted.sum(-1).T, (total + total.mT) / 2


def _shrink(covariance: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Return T = R⁻¹Σ and log |R| for R = ΣΛ⁻¹ + I, never inverting Σ."""
    outer = (precision[..., None] * precision[..., None, :]).sqrt()
    inverse, log_R = widen(covariance * outer)
    return inverse @ (covariance * outer) / outer, log_R
