"""The parameters of one squared-exponential kernel per state."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from .._core.tensors import Array, as_tensor


@dataclass(frozen=True, init=False, eq=False)
class Hyperparameters:
    """Kernel parameters, in the plant's units.

    Args:
        lengthscales: Row i is for next state i, over the states and then the inputs, ``(n, n + p)``.
        signal_variances: ``(n,)``.
        noise_variances: ``(n,)``.
    """

    lengthscales: Tensor
    signal_variances: Tensor
    noise_variances: Tensor

    def __init__(self, lengthscales: Array, signal_variances: Array, noise_variances: Array) -> None:
        given = {
            "lengthscales": lengthscales,
            "signal_variances": signal_variances,
            "noise_variances": noise_variances,
        }
        for name, value in given.items():
            tensor = as_tensor(value, name).detach().clone()
            if (tensor <= 0).any():
                raise ValueError(f"{name} must be positive, found {tensor.min():g}")
            vars(self)[name] = tensor
        shapes = [tuple(tensor.shape) for tensor in vars(self).values()]
        if len(shapes[0]) != 2 or not shapes[0][:1] == shapes[1] == shapes[2]:
            raise ValueError(
                "lengthscales, signal_variances and noise_variances must have shapes (n, n + p), (n,) and "
                "(n,), found {}, {} and {}".format(*shapes)
            )
