"""Fit a user's kernels by the same evidence as the squared exponential, with their gradient by autograd."""

from __future__ import annotations

import math

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._core.user_code import UserCode
from .evidence import (
    LEAST_GAIN,
    LONGEST,
    NOISE_FLOOR,
    SCOUT_GAIN,
    SCOUT_POINTS,
    SCOUTS,
    SEARCH_POINTS,
    Design,
    Evidence,
)
from .kernel import Hyperparameters, spread_out
from .own_kernels import OwnKernel, OwnKernels, new_kernels
from .regression import Regression

# GPyTorch's raw parameters stay within this size, unless they begin beyond it.
LARGEST_RAW = 1e3
# The loss where the kernel matrix is not positive definite.
FAILED = 1e6


@torch.inference_mode(False)
@torch.no_grad()
def fit_own_kernels(regression: Regression, code: UserCode) -> tuple[Hyperparameters, OwnKernels]:
    """Return the variances of signal and noise, and the fitted kernels, which see standardised features."""
    (n, size), centred = (regression.targets.shape[1], regression.points.shape[1]), regression.centred.clone()
    scales, spread = regression.kernel_scales, regression.spread[:n]
    design = Design(centred / scales, regression.basis(centred), scales.new_zeros(len(scales), 0))
    kernels, search = new_kernels(code, n, design.points), spread_out(design.points, SEARCH_POINTS)
    scout = search[spread_out(design.points[search], SCOUT_POINTS)]
    signals, ratios = [], []
    for kernel, column in zip(kernels, (regression.residuals / spread).T, strict=True):
        full, quick = (OwnEvidence(design.take(rows), column[rows], kernel) for rows in (search, scout))
        theta = full.guess(None, 1.0)
        if column.abs().max() > NOISE_FLOOR:
            guesses = [full.guess(None, SCOUTS[0][1]), *(full.guess(*each) for each in SCOUTS)]
            starts = [quick.climb(guess, SCOUT_GAIN) for guess in np.unique(guesses, axis=0)]
            theta = full.climb(min(starts, key=lambda guess: full(guess)[0]), LEAST_GAIN)
        if full(theta)[0] == FAILED:
            raise ValueError("kernel gives a matrix that is not positive definite on these data; choose another")
        signals.append(full.solve(column.new_tensor(theta))[-1])
        ratios.append(math.exp(theta[-1]))
    own, signal = OwnKernels(code, kernels, scales, 0 * scales, design.points), torch.stack(signals) * spread**2
    return Hyperparameters(scales[:size].expand(n, -1), signal / own.levels, signal * signal.new_tensor(ratios)), own


class OwnEvidence(Evidence):
    """θ is asinh of the kernel's free raw parameters, and then the log noise ratio. The kernel's priors count.

    Under GPyTorch's softplus, a raw parameter is as large as its value. The asinh gives it the scale of a logarithm.
    """

    def __init__(self, design: Design, targets: Tensor, kernel: Kernel) -> None:
        super().__init__(design, targets)
        self._kernel, self._matrix, self._penalty = kernel, targets, targets.new_zeros(())
        self._free = [each for each in kernel.named_parameters_and_constraints() if each[1].requires_grad]
        given = self._raw(None)
        low, high = (self._raw(scale, end) for scale, end in ((self.shortest, -LARGEST_RAW), (LONGEST, LARGEST_RAW)))
        self._given = given
        self.bounds = np.vstack([np.arcsinh([np.minimum(low, given), np.maximum(high, given)]).T, self.bounds])

    def guess(self, lengthscale: float | None, ratio: float) -> np.ndarray:
        """Return θ with any lengthscales at this one, or else as the user made them."""
        raw = self._given if lengthscale is None else self._raw(lengthscale, np.nan)
        return np.append(np.arcsinh(np.where(np.isnan(raw), self._given, raw)), math.log(ratio))

    def _raw(self, lengthscale: float | None, others: float | None = None) -> np.ndarray:
        """Return the raw parameters, with the lengthscales and the others at these values if they are given."""
        parts = [np.zeros(0)]
        for name, parameter, constraint in self._free:
            raw = parameter.detach() if others is None else torch.full_like(parameter, others)
            if lengthscale is not None and name.endswith("raw_lengthscale") and constraint is not None:
                wanted = constraint.inverse_transform(torch.full_like(parameter, lengthscale))
                raw = torch.where(wanted.isfinite(), wanted, raw)
            parts.append(raw.flatten().cpu().numpy())
        return np.concatenate(parts)

    def correlations(self, theta: Tensor) -> Tensor:
        parameters = [parameter for _, parameter, _ in self._free]
        for parameter, raw in zip(parameters, theta[:-1].sinh().split([p.numel() for p in parameters]), strict=False):
            parameter.copy_(raw.view_as(parameter))
        with torch.enable_grad():
            matrix = OwnKernel(self._kernel).matrix(self.points)
            self._matrix = matrix / matrix.diagonal().mean()
            priors = (prior.log_prob(value(module)).sum() for _, module, prior, value, _ in self._kernel.named_priors())
            self._penalty = -sum(priors, matrix.new_zeros(())) / len(matrix)
        return self._matrix.detach()

    def by_kernel(self, G: Tensor, correlations: Tensor, theta: Tensor) -> Tensor:
        if not self._free:
            return theta[:0]
        with torch.enable_grad():
            linearised = (G * self._matrix).sum() / (2 * len(G)) + self._penalty
        slopes = torch.autograd.grad(linearised, [parameter for _, parameter, _ in self._free], materialize_grads=True)
        return torch.cat([slope.flatten() for slope in slopes]) * theta[:-1].cosh()

    def __call__(self, guess: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            loss, gradient = super().__call__(guess)
        except torch.linalg.LinAlgError:
            return FAILED, 0 * guess
        loss += float(self._penalty)
        return (loss, gradient) if np.isfinite([loss, *gradient]).all() else (FAILED, 0 * guess)
