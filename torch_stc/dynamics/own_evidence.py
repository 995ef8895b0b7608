"""Fit a user's kernels by the same evidence as the squared exponential, with their gradient by autograd."""

from __future__ import annotations

import math

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel, SpectralMixtureKernel
from torch import Tensor
from torch.nn.functional import max_pool1d, one_hot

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
# In cycles for each deviation of the data: the range of a periodogram, and the first width of a mixture's parts.
MOST_CYCLES, FREQUENCIES, BANDWIDTH = 4.0, 200, 0.05
# The search keeps inside the ends of a prior or a constraint by this share of them.
INSIDE = 1e-6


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
        _start_mixtures(kernel, design.points[search], column[search])
        full, quick = (OwnEvidence(design.take(rows), column[rows], kernel) for rows in (search, scout))
        theta = full.guess(None, 1.0).clip(*full.bounds.T)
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


def _start_mixtures(kernel: Kernel, points: Tensor, targets: Tensor) -> None:
    """Put the parts of each spectral mixture at the periodogram's highest peaks. Parts that start alike stay alike."""
    frequencies = torch.linspace(0, MOST_CYCLES, FREQUENCIES, dtype=points.dtype, device=points.device)
    for mixture in kernel.modules():
        if not isinstance(mixture, SpectralMixtureKernel) or mixture.raw_mixture_means.any():
            continue
        seen = points if mixture.active_dims is None else points[:, mixture.active_dims]
        phases = math.tau * frequencies[:, None] * seen.T[: mixture.ard_num_dims, None]
        power = (phases.cos() @ targets) ** 2 + (phases.sin() @ targets) ** 2
        peaks = (power * (power == max_pool1d(power, 3, 1, 1))).flatten().topk(mixture.num_mixtures)
        columns = one_hot(peaks.indices // FREQUENCIES, len(power))
        means = (columns * frequencies[peaks.indices % FREQUENCIES, None])[:, None] + 1 / LONGEST
        mixture.mixture_means, mixture.mixture_scales = means, torch.full_like(means, BANDWIDTH)
        mixture.mixture_weights = (peaks.values / peaks.values.sum()).nan_to_num(1).clamp_min(1 / LONGEST)


class OwnEvidence(Evidence):
    """θ is asinh of the kernel's free raw parameters, and then the log noise ratio. The kernel's priors count.

    Under GPyTorch's softplus, a raw parameter is as large as its value. The asinh gives it the scale of a logarithm.
    An outer scale that was kept sets the signal variance.
    """

    def __init__(self, design: Design, targets: Tensor, kernel: Kernel) -> None:
        super().__init__(design, targets)
        self._kernel, self._matrix, self._penalty = kernel, targets, targets.new_zeros(())
        self._free = [each for each in kernel.named_parameters_and_constraints() if each[1].requires_grad]
        given = self._raw(None)
        low, high = (self._raw(scale, end) for scale, end in ((self.shortest, -LARGEST_RAW), (LONGEST, LARGEST_RAW)))
        self._given = given
        raw_bounds = np.clip([np.minimum(low, given), np.maximum(high, given)], *self._allowed())
        self.bounds = np.vstack([np.arcsinh(raw_bounds).T, self.bounds])
        self._has_a_scale, self._level, self._misfit = type(kernel) is ScaleKernel, self._penalty, self._penalty

    def _allowed(self) -> np.ndarray:
        """Return the ends ``(2, q)`` that priors set to the raw parameters, and constraints without a transform."""
        priors = {name: prior for name, _, prior, *_ in self._kernel.named_priors()}
        parts = [np.zeros((2, 0))]
        for name, parameter, constraint in self._free:
            prior = priors.get(name.replace("raw_", "") + "_prior")
            limits = [constraint, None if prior is None else prior.support]
            low, high = torch.full_like(parameter, -torch.inf), torch.full_like(parameter, torch.inf)
            for each in limits:
                low = low.clamp_min(torch.as_tensor(getattr(each, "lower_bound", -math.inf)).to(low))
                high = high.clamp_max(torch.as_tensor(getattr(each, "upper_bound", math.inf)).to(high))
            ends = torch.stack([low + INSIDE * low.abs(), high - INSIDE * high.abs()])
            ends = ends if constraint is None else constraint.inverse_transform(ends)
            parts.append(ends.flatten(1).cpu().numpy() if parameter.ndim else ends[:, None].cpu().numpy())
        raw = np.hstack(parts)
        return np.where(np.isnan(raw), [[-np.inf], [np.inf]], raw)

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
            self._level = matrix.diagonal().mean()
            self._matrix = matrix / self._level
            priors = (prior.log_prob(value(module)).sum() for _, module, prior, value, _ in self._kernel.named_priors())
            self._penalty = -sum(priors, matrix.new_zeros(())) / len(matrix)
        return self._matrix.detach()

    def signal(self, best: Tensor, theta: Tensor) -> Tensor:
        if not self._has_a_scale:
            return super().signal(best, theta)
        self._misfit = best / self._level.detach()
        return self._level.detach()

    def by_kernel(self, G: Tensor, correlations: Tensor, theta: Tensor) -> Tensor:
        if not self._free:
            return theta[:0]
        with torch.enable_grad():
            linearised = (G * self._matrix).sum() / (2 * len(G)) + self._penalty
            if self._has_a_scale:
                linearised = linearised + (1 - self._misfit) / 2 * self._level.log()
        slopes = torch.autograd.grad(linearised, [parameter for _, parameter, _ in self._free], materialize_grads=True)
        return torch.cat([slope.flatten() for slope in slopes]) * theta[:-1].cosh()

    def __call__(self, guess: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            loss, gradient = super().__call__(guess)
        except (torch.linalg.LinAlgError, ValueError):  # The second is from a prior, outside its support.
            return FAILED, 0 * guess
        if self._has_a_scale:
            # That variance does not follow the noise ratio, as one at the least noise does.
            gradient[-1] -= float(self._misfit - 1) / 2
        loss += float(self._penalty)
        return (loss, gradient) if np.isfinite([loss, *gradient]).all() else (FAILED, 0 * guess)
