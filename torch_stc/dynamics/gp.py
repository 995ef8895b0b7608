"""The GPyTorch model of one state."""

from __future__ import annotations

import warnings
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .hyperparameters import Hyperparameters
from .regression import Regression

# GPyTorch's first call to this imports SymPy, which would add a filter to the user's warning filters.
with warnings.catch_warnings():
    torch.broadcast_shapes((1,), (1,))


class StateGP(gpytorch.models.ExactGP):
    """An exact GP from (state, input), ``(..., n + p)``, to one entry of the next state, in plant units."""

    def __init__(self, regression: Regression, hyperparameters: Hyperparameters, index: int) -> None:
        points = regression.points

        def positive() -> gpytorch.constraints.Positive:
            # The default constraints assume standardised data: they keep the noise variance above 1e-4.
            return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)

        with torch.device(points.device):
            likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive())
            super().__init__(points, regression.targets[:, index].contiguous(), likelihood)
            self.mean_module = _PriorMean(regression.centre, regression.slope[index], regression.offset[index])
            self.covar_module = gpytorch.kernels.ScaleKernel(
                gpytorch.kernels.RBFKernel(ard_num_dims=points.shape[1], lengthscale_constraint=positive()),
                outputscale_constraint=positive(),
            )
            self.double()
            # Tensors, because GPyTorch rounds a Python float through float32.
            self.covar_module.base_kernel.lengthscale = hyperparameters.lengthscales[index]
            self.covar_module.outputscale = hyperparameters.signal_variances[index]
            likelihood.noise = hyperparameters.noise_variances[index]
        self.requires_grad_(False).eval()

    def forward(self, points: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(points), self.covar_module(points))

    def __call__(self, *args: Any, **kwargs: Any) -> gpytorch.distributions.MultivariateNormal:
        # Above 800 points GPyTorch would silently switch to conjugate gradients, which fail on clean data.
        with gpytorch.settings.fast_computations(False, False, False):
            return super().__call__(*args, **kwargs)


class _PriorMean(gpytorch.means.Mean):
    def __init__(self, centre: Tensor, slope: Tensor, offset: Tensor) -> None:
        super().__init__()
        for name, buffer in {"centre": centre, "slope": slope, "offset": offset}.items():
            self.register_buffer(name, buffer.clone())

    def forward(self, points: Tensor) -> Tensor:
        return (points - self.centre) @ self.slope + self.offset
