"""Choose hyperparameters by maximising the evidence.

The search runs on standardised points over θ = (log lengthscales, log noise-to-signal variance ratio). The
best signal variance for each θ has a closed form, which removes the longest ridge from the landscape.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from .._core.tensors import identity
from .kernel import Hyperparameters, correlations, spread_out
from .regression import SIGNAL_SHARE, Regression

# The evidence costs N³, and a few hundred well-spread points pin down n + p + 2 numbers.
SEARCH_POINTS = 400
SCOUT_POINTS = 100
# Fresh guesses of the lengthscales and the noise ratio.
SCOUTS, RIPPLE = [(2, 1e-2), (6, 1e-5)], (0.3, 0.1)
# A search ends when a step gains less log evidence than this.
SCOUT_GAIN, LEAST_GAIN = 3e-2, 5e-3
# The range of lengthscales, in standard deviations of the data.
SHORTEST, LONGEST = 0.2, 1000.0
# So many points resolve one deviation. A shorter lengthscale would only imitate their noise, and hide real curvature.
FEW_POINTS = 30
# Past a signal-to-noise ratio of 1e4 in standard deviations, float64 cannot resolve the posterior variance.
NOISE_RATIO_RANGE = (1e-8, 1e2)
# The least noise, as a share of the targets' size. With the ratio's bound alone, clean data would buy a lower
# noise with a lower signal, hence with short lengthscales, which extrapolate badly.
NOISE_SHARE = 1e-3
# The least noise, as a share of the state's spread. It keeps covariances positive on an exactly linear plant.
NOISE_FLOOR = 1e-7
# SLSQP's work grows with the cube of the parameters, and a user's kernel may hold a network.
MOST_DENSE = 100


def maximise_evidence(regression: Regression, start: Hyperparameters | None) -> Hyperparameters:
    """Fit every state's kernel, from ``start`` or from fresh guesses, whichever explains the data better."""
    (n, size), centred = (regression.targets.shape[1], regression.points.shape[1]), regression.centred
    points, spread = centred / regression.spread * regression.features.visible(centred), regression.spread[:size]
    warm = None
    if start is not None:
        ratios = start.noise_variances / start.signal_variances
        lengthscales = start.lengthscales.to(points.device) / spread
        warm = torch.cat([lengthscales, ratios.to(points.device)[:, None]], 1).log().cpu().numpy()
    design = Design(points, regression.basis(centred), identity(spread)[regression.features.sources(size)])
    theta, signal = fit_columns(design, regression.residuals / spread[:n], warm)
    noise = signal * theta[:, -1].exp()
    units = spread[:n].square()
    return Hyperparameters(theta[:, :-1].exp() * spread, signal * units, noise * units)


class Design(NamedTuple):
    """Where some targets were measured."""

    points: Tensor  # (N, D), standardised
    basis: Tensor  # (N, b): the linear mean's functions, whose weights are unknown
    shared: Tensor  # (D, d): 1 where a column takes that lengthscale

    @classmethod
    def plain(cls, points: Tensor) -> Design:
        return cls(points, points[:, :0], identity(points))

    def take(self, rows: Tensor) -> Design:
        return Design(self.points[rows], self.basis[rows], self.shared)


def fit_columns(design: Design, targets: Tensor, warm: np.ndarray | None = None) -> tuple[Tensor, Tensor]:
    """Return θ ``(k, d + 1)`` and signal variances ``(k,)`` for standardised targets ``(N, k)``."""
    search = spread_out(design.points, SEARCH_POINTS)
    scout = search[spread_out(design.points[search], SCOUT_POINTS)]
    d = design.shared.shape[1]
    thetas, signals = [], []
    for index, column in enumerate(targets.T):
        full = Evidence(design.take(search), column[search])
        if column.abs().max() <= NOISE_FLOOR:
            theta = np.log([LONGEST] * d + [1.0])
        else:
            # A warm start alone can stay forever in an early optimum, such as "it is all noise".
            quick = Evidence(design.take(scout), column[scout])
            scouts = SCOUTS if warm is None or len(targets) <= SCOUT_POINTS else [SCOUTS[len(targets) % 2]]
            starts = [quick.climb(np.log([scale] * d + [ratio]), SCOUT_GAIN) for scale, ratio in scouts]
            if warm is not None:
                starts.append(warm[index].clip(*full.bounds.T))
            theta = full.climb(min(starts, key=lambda guess: full(guess)[0]), LEAST_GAIN)
            theta = _or_a_ripple(theta, full, quick)
        thetas.append(targets.new_tensor(theta))
        signals.append(full.solve(thetas[-1])[-1])
    return torch.stack(thetas), torch.stack(signals)


def _or_a_ripple(theta: np.ndarray, full: Evidence, quick: Evidence) -> np.ndarray:
    """Try a short lengthscale in each column alone. From a long one, a ripple looks like noise."""
    scale, ratio = RIPPLE
    ripples = [np.log([*np.where(short, scale, LONGEST), ratio]) for short in np.eye(len(theta) - 1)]
    start = min([theta, *ripples], key=lambda guess: quick(guess)[0])
    return theta if start is theta else min(theta, full.climb(start, LEAST_GAIN), key=lambda guess: full(guess)[0])


def leave_one_out_errors(points: Tensor, targets: Tensor) -> Tensor:
    """Return how far a fitted GP misses each of some targets ``(N,)`` when given the others."""
    chosen = spread_out(points, SEARCH_POINTS)
    design = Design.plain(points[chosen])
    theta, _ = fit_columns(design, targets[chosen, None])
    _, factor, weights, _ = Evidence(design, targets[chosen]).solve(theta[0])
    return weights / torch.cholesky_inverse(factor).diagonal()


class Evidence:
    """The negative log evidence of one output, per point and up to a constant, with its gradient."""

    def __init__(self, design: Design, targets: Tensor) -> None:
        self.points, self.shared, self.targets = design.points, design.shared, targets
        # The covariance that comes with a unit of noise: its own, and the linear mean's.
        self.noise = torch.addmm(identity(targets), design.basis, design.basis.T)
        self.tilt = SIGNAL_SHARE * design.basis @ design.basis.T
        self.shortest = max(SHORTEST, min(FEW_POINTS / len(targets), 3))
        self.bounds = np.log([(self.shortest, LONGEST)] * self.shared.shape[1] + [NOISE_RATIO_RANGE])
        self.least_noise = (NOISE_SHARE**2 * targets.square().mean()).clamp_min(NOISE_FLOOR**2)

    def correlations(self, theta: Tensor) -> Tensor:
        return correlations(self.points / (self.shared @ theta[:-1].exp()))

    def by_kernel(self, G: Tensor, correlations: Tensor, theta: Tensor) -> Tensor:
        """Return tr(G ∂C) / 2N for each of the kernel's entries of θ. It may overwrite G."""
        # ∂C/∂log ℓ = C (z_p − z_q)² turns into matrix products.
        G.mul_(correlations)
        z = self.points / (self.shared @ theta[:-1].exp())
        return (G.sum(1) @ z.square() - (G @ z * z).sum(0)) @ self.shared / len(z)

    def solve(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the correlations C, the factor of C + tilt + r noise, its solve of y, and the best signal variance."""
        kernel = self.correlations(theta)
        factor = torch.linalg.cholesky(torch.addcmul(self.tilt, theta[-1].exp(), self.noise).add_(kernel))
        weights = torch.cholesky_solve(self.targets[:, None], factor)[:, 0]
        return kernel, factor, weights, self.signal(weights @ self.targets / len(weights), theta)

    def signal(self, best: Tensor, theta: Tensor) -> Tensor:
        """Return the signal variance, given the one that fits best."""
        return best.maximum(self.least_noise / theta[-1].exp())

    def __call__(self, guess: np.ndarray) -> tuple[float, np.ndarray]:
        theta = self.points.new_tensor(guess)
        kernel, factor, weights, signal = self.solve(theta)
        misfit = weights @ self.targets / (len(weights) * signal)  # 1, unless the least noise sets the signal
        loss = (misfit + signal.log()) / 2 + factor.diagonal().log().mean()
        # ∂loss = tr(G ∂C) / 2N.
        G = torch.cholesky_inverse(factor).addr_(weights / signal, weights, alpha=-1)
        by_ratio = ((G * self.noise).sum() / len(G) * theta[-1].exp() + misfit - 1) / 2
        result = torch.cat([self.by_kernel(G, kernel, theta), by_ratio[None], loss[None]]).cpu().numpy()
        return float(result[-1]), result[:-1]

    def climb(self, start: np.ndarray, least_gain: float) -> np.ndarray:
        # L-BFGS-B finds the same optima, but wakes SciPy's BLAS threads, which then fight torch's for the cores.
        method = "SLSQP" if len(start) <= MOST_DENSE else "L-BFGS-B"
        options = {"maxiter": 80, "ftol": least_gain / len(self.targets)}
        found = minimize(
            self, start.clip(*self.bounds.T), jac=True, method=method, bounds=self.bounds, options=options
        ).x
        return found.clip(*self.bounds.T)
