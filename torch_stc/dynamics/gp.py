"""The GPyTorch model of one state: the home of its data and its hyperparameters."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import RootLinearOperator, SumLinearOperator
from torch import Tensor, nn

from .._core.coordinates import wrap
from .._core.tensors import identity
from .features import Features
from .kernel import Hyperparameters
from .own_kernels import OwnKernels
from .regression import SIGNAL_SHARE, Regression
from .support import Support
from .uncertainty import Uncertainty

# GPyTorch's first call to this imports SymPy, which would add a filter to the user's warning filters.
with warnings.catch_warnings():
    torch.broadcast_shapes((1,), (1,))


class StateGP(gpytorch.models.ExactGP):
    """An exact GP from (state, input), ``(..., n + p)``, to one entry of the next state, in plant units.

    It starts in eval mode, where its parameters need no gradient. ``train()`` frees those that you have not frozen.
    If its targets come from an identified model, its posterior has that model's ``uncertainty`` on top of its own.
    Beyond the data, a linear mean adds the variance of its ``Support``.
    A user's kernel, its part of ``own``, sees the features after ``Scaling``.
    """

    def __init__(
        self,
        regression: Regression,
        hyperparameters: Hyperparameters,
        index: int,
        uncertainty: Uncertainty | None = None,
        own: OwnKernels | None = None,
    ) -> None:
        points = regression.points

        def positive() -> gpytorch.constraints.Positive:
            # The default constraints assume standardised data: they keep the noise variance above 1e-4.
            return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)

        with torch.device(points.device):
            likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive())
            super().__init__(points, regression.targets[:, index].contiguous(), likelihood)
            self.mean_module = PriorMean(regression, index)
            self.scaling = None if own is None else Scaling(own)
            if own is None:
                kernel = gpytorch.kernels.RBFKernel(ard_num_dims=points.shape[1], lengthscale_constraint=positive())
            else:
                kernel = copy.deepcopy(own.each[index])
            self.covar_module = gpytorch.kernels.ScaleKernel(kernel, outputscale_constraint=positive())
            self.double()
            # Tensors, because GPyTorch rounds a Python float through float32.
            if own is None:
                kernel.lengthscale = hyperparameters.lengthscales[index]
            self.covar_module.outputscale = hyperparameters.signal_variances[index]
            likelihood.noise = hyperparameters.noise_variances[index]
        self._index, self._is_angle, self.uncertainty = index, index in regression.features.angles, uncertainty
        self.eval()
        if regression.equations is not None:
            regression.equations.requires_grad_(False)

    def train(self, mode: bool = True) -> StateGP:
        for parameter in self.parameters() if mode != self.training else ():
            Tensor.requires_grad_(parameter, mode and not getattr(parameter, "frozen", False))
        self._watch_parameters()
        return super().train(mode)

    def _apply(self, fn: Callable[[Tensor], Tensor], *rest: Any) -> StateGP:
        # GPyTorch would leave its cached solves on the old device.
        self._clear_cache()
        super()._apply(fn)
        self._watch_parameters()
        return self

    def _watch_parameters(self) -> None:
        for parameter in self.parameters():
            if type(parameter) is nn.Parameter:
                parameter.__class__ = _Freezable

    def forward(self, points: Tensor) -> MultivariateNormal:
        linear = self.mean_module
        seen, size, signal = linear.features(points), points.shape[-1], self.covar_module.outputscale
        if self.scaling is not None:
            covariance = self.covar_module(self.scaling(seen - linear.centre)).to_dense()
            data = self.scaling(linear.features(self.train_inputs[0]) - linear.centre)
            signal = self.covar_module(data, diag=True).mean()
        elif linear.turning:
            # The product of RBF kernels on the rest, on the sines and on the cosines. The last two see one column.
            kernel, columns = self.covar_module.base_kernel, list(linear.turning)
            covariance = self.covar_module(seen[..., :size] * linear.features.visible(seen)[:size]).to_dense()
            for part in (seen[..., size::2], seen[..., size + 1 :: 2]):
                placed = torch.zeros_like(points).index_copy(-1, torch.tensor(columns, device=points.device), part)
                covariance = covariance * kernel(placed).to_dense()
        else:
            covariance = self.covar_module(seen).to_dense()
        basis = torch.nn.functional.pad(seen - linear.centre, (0, 1), value=1.0) @ linear.to_basis
        covariance = covariance + (self.likelihood.noise + SIGNAL_SHARE * signal) * basis @ basis.mT
        return _Exact(linear(points), to_linear_operator(covariance))

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        with _by_cholesky():
            result = super().__call__(*args, **kwargs)
        if torch.is_inference_mode_enabled():
            self._clear_cache()  # No gradient could pass through what was cached just now.
        for root in () if self.training else self._roots(args[0]):
            result = _Exact(result.mean, SumLinearOperator(result.lazy_covariance_matrix, RootLinearOperator(root)))
        if self._is_angle and not self.training:
            return _Exact(wrap(result.mean[..., None], (0,))[..., 0], result.lazy_covariance_matrix)
        return result

    def _roots(self, points: Tensor) -> Iterator[Tensor]:
        """Yield those ``(..., Q, K)`` of the covariances that add to the posterior's."""
        if self.uncertainty is not None:
            yield self.uncertainty.root(points)[..., self._index, :]
        if (linear := self.mean_module).extrapolates:
            data, size = self.train_inputs[0], points.shape[-1]
            changes, residuals = linear.slope[:size] - identity(data)[self._index], self.train_targets - linear(data)
            support = Support.of(data, linear.features, changes[None], self.train_targets[:, None], residuals[:, None])
            yield support.distances(points) * support.slopes


class _Freezable(nn.Parameter):
    """A parameter that remembers being frozen by the user, which eval mode would otherwise hide."""

    frozen = False

    def requires_grad_(self, requires_grad: bool = True) -> Tensor:
        self.requires_grad = requires_grad
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "requires_grad":
            self.frozen = not value

    def __deepcopy__(self, memo: dict[int, Any]) -> _Freezable:
        copied = super().__deepcopy__(memo)
        copied.frozen = self.frozen
        return copied


class Scaling(nn.Module):
    """From centred features to what a user's kernel sees. It also keeps the code that makes that kernel."""

    scales: Tensor
    origin: Tensor

    def __init__(self, own: OwnKernels) -> None:
        super().__init__()
        self.code = own.code
        self.register_buffer("scales", own.scales.clone())
        self.register_buffer("origin", own.origin.clone())

    def forward(self, centred: Tensor) -> Tensor:
        return centred / self.scales + self.origin


class PriorMean(gpytorch.means.Mean):
    """The prior mean: linear in the features, plus any equations. It also keeps what defines those."""

    def __init__(self, regression: Regression, index: int) -> None:
        super().__init__()
        self.angles, self.turning, centres = regression.features
        self.linear_variance, self.equations, self.index = regression.linear_variance, regression.equations, index
        self.extrapolates = regression.extrapolates
        shared = {"angle_centres": centres, "centre": regression.centre, "spread": regression.spread}
        own = {"slope": regression.slope[index], "offset": regression.offset[index], "to_basis": regression.to_basis}
        for name, buffer in (shared | own).items():
            self.register_buffer(name, buffer.clone())

    @property
    def features(self) -> Features:
        return Features(self.angles, self.turning, self.angle_centres)

    def forward(self, points: Tensor) -> Tensor:
        linear = (self.features(points) - self.centre) @ self.slope + self.offset
        return linear if self.equations is None else linear + self.equations(points)[..., self.index]


class _Exact(MultivariateNormal):
    """A normal distribution without GPyTorch's defaults for standardised, noisy data."""

    @property
    def variance(self) -> Tensor:
        # GPyTorch would raise it to 1e-10, whatever the plant's units.
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0).expand(self.mean.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        with _by_cholesky():
            return super().log_prob(value)


def _by_cholesky() -> Any:
    # Above 800 points GPyTorch would silently switch to conjugate gradients, which fail on clean data.
    return gpytorch.settings.fast_computations(False, False, False)
