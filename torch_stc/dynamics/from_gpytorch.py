"""Read the data, the prior mean and the hyperparameters out of GPyTorch models: ours, or a user's."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel, RBFKernel
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from torch import Tensor

from .._core.tensors import as_tensor
from .features import ENDLESS, Features
from .gp import PriorMean, Scaling
from .kernel import Hyperparameters
from .own_kernels import OwnKernels, code_for_copies, without_scale
from .regression import Regression, check_size, standardise

CHECKED_POINTS = 16


@torch.no_grad()
def read_gps(gps: Sequence[Any]) -> tuple[Regression, Hyperparameters, OwnKernels | None]:
    """Return what one GP per state holds, or say why moment matching cannot use it."""
    points, targets = _data(gps)
    n, size = targets.shape[1], points.shape[1]
    means = [_part(gp, Mean, index) for index, gp in enumerate(gps)]
    own = next((mean for mean in means if isinstance(mean, PriorMean)), None)
    if own is None:
        features, (centre, spread), linear_variance = Features((), (), points.new_zeros(n)), standardise(points), 0.0
    else:
        features, centre, spread, linear_variance = own.features, own.centre, own.spread, own.linear_variance
    linear_means = [_linear_mean(mean, centre, index) for index, mean in enumerate(means)]
    slope, offset = map(torch.stack, zip(*linear_means, strict=True))
    regression = Regression(points, targets, features, centre, spread, slope, offset, linear_variance)
    if own is not None:
        regression = regression._replace(equations=own.equations, extrapolates=own.extrapolates)
    variances = map(torch.stack, zip(*(_variances(gp, index) for index, gp in enumerate(gps)), strict=True))
    kernels = [without_scale(_part(gp, Kernel, index)) for index, gp in enumerate(gps)]
    own_kernels = _own_kernels(kernels, getattr(gps[0], "scaling", None), regression)
    scales = torch.ones_like(points[0]) if own_kernels is None else own_kernels.scales
    lengthscales = torch.stack([_lengthscales(kernel, scales)[:size] for kernel in kernels])
    return regression, Hyperparameters(lengthscales, *variances), own_kernels


def in_float64(gps: Any) -> list[Any]:
    """Return float64 copies of a user's GPs, which stay as they are."""
    listed = list(getattr(gps, "models", [gps] if isinstance(gps, gpytorch.Module) else gps))
    for index, gp in enumerate(listed):
        if not isinstance(gp, gpytorch.models.ExactGP):
            raise TypeError(f"gps[{index}] must be a gpytorch.models.ExactGP, found {type(gp).__name__}")
        # BoTorch applies these around the GP, so neither its data nor its ``forward`` show them.
        transforms = {name: getattr(gp, name, None) for name in ("input_transform", "outcome_transform")}
        if found := [f"{name} {type(each).__name__}" for name, each in transforms.items() if each is not None]:
            raise ValueError(
                f"gps[{index}] has the {' and the '.join(found)}, so it does not work in the plant's own units; make "
                "it with input_transform=None and outcome_transform=None, or give its data to GPDynamics.fit"
            )
    # GPyTorch's cached predictions cannot always be copied.
    return [copy.deepcopy(gp, {id(gp.prediction_strategy): None}).double() for gp in listed]


@torch.no_grad()
def check_same_prior(given: Any, ours: Any, index: int) -> None:
    """Refuse a GP whose ``forward`` does more than call its mean and its kernel."""
    points = ours.train_inputs[0][:CHECKED_POINTS]
    found, expected = given.forward(points), ours.forward(points)
    pairs = (found.mean, expected.mean), (found.covariance_matrix, expected.covariance_matrix)
    if any(a.shape != b.shape or (a - b).abs().max() > 1e-7 * b.abs().max() + 1e-12 for a, b in pairs):
        raise ValueError(
            f"gps[{index}].forward does more than call its mean and its kernel, perhaps scaling; train it on "
            "(state, input) in the plant's own units"
        )


def _data(gps: Sequence[Any]) -> tuple[Tensor, Tensor]:
    if not len(gps):
        raise ValueError("gps is empty; give one ExactGP per state")
    for index, gp in enumerate(gps):
        inputs = gp.train_inputs
        if inputs is None or len(inputs) != 1 or inputs[0].ndim != 2 or gp.train_targets.ndim != 1:
            raise ValueError(f"gps[{index}] must hold one table of inputs (N, n + p) and targets (N,), with no batch")
        if not torch.equal(inputs[0], gps[0].train_inputs[0]) or len(gp.train_targets) != len(inputs[0]):
            raise ValueError(f"gps[{index}] has other training inputs than gps[0]; give all the same transitions")
    points = as_tensor(gps[0].train_inputs[0], "the training inputs").detach()
    if points.shape[1] <= len(gps):
        raise ValueError(
            f"{len(gps)} GPs need {len(gps)} states and then the inputs, but the training inputs have only "
            f"{points.shape[1]} columns"
        )
    check_size(len(points))
    return points, as_tensor(torch.stack([gp.train_targets for gp in gps], 1), "the training targets").detach()


def _part(gp: Any, kind: type, index: int) -> Any:
    parts = [child for child in gp.children() if isinstance(child, kind)]
    if len(parts) != 1:
        raise ValueError(f"gps[{index}] must have one {kind.__name__.lower()} module, found {len(parts)}")
    return parts[0]


def _linear_mean(mean: Any, centre: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """Return the slope, and the value at ``centre``."""
    if isinstance(mean, PriorMean):
        return mean.slope, mean.offset
    if type(mean) not in (ZeroMean, ConstantMean, LinearMean):
        raise ValueError(f"gps[{index}] has a {type(mean).__name__}; its mean must be zero, constant or linear")
    slope = mean.weights.flatten() if type(mean) is LinearMean else torch.zeros_like(centre)
    return slope, mean(centre[None]).reshape(())


def _variances(gp: Any, index: int) -> tuple[Tensor, Tensor]:
    """Return those of the signal and of the noise."""
    if type(gp.likelihood) is not gpytorch.likelihoods.GaussianLikelihood:
        raise ValueError(f"gps[{index}] has a {type(gp.likelihood).__name__}; it needs a GaussianLikelihood")
    kernel, noise = _part(gp, Kernel, index), gp.likelihood.noise.reshape(())
    return torch.ones_like(noise) if without_scale(kernel) is kernel else kernel.outputscale.reshape(()), noise


def _own_kernels(kernels: list[Kernel], scaling: Any, regression: Regression) -> OwnKernels | None:
    """Return None for squared exponentials in the plant's own units."""
    centred, centre = regression.centred, regression.centre
    if isinstance(scaling, Scaling):
        return OwnKernels(scaling.code, kernels, scaling.scales, scaling.origin, centred / scaling.scales)
    if all(type(kernel) is RBFKernel for kernel in kernels):
        return None
    return OwnKernels(code_for_copies(kernels), kernels, torch.ones_like(centre), centre, centred)


def _lengthscales(kernel: Kernel, scales: Tensor) -> Tensor:
    """Return them in the plant's units. They are endless where the kernel has none."""
    lengthscales, active = torch.full_like(scales, ENDLESS), kernel.active_dims
    columns = slice(None) if active is None else active
    if kernel.has_lengthscale and kernel.lengthscale.numel() in (1, len(scales[columns])):
        lengthscales[columns] = kernel.lengthscale.flatten() * scales[columns]
    return lengthscales
