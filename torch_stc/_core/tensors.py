"""Turn users' arguments into checked float64 tensors and numbers."""

from __future__ import annotations

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Array: TypeAlias = ArrayLike | Tensor
Device: TypeAlias = torch.device | str | None

CPU = torch.device("cpu")


def as_tensor(value: Array, name: str, *, device: Device = None, finite: bool = True) -> Tensor:
    """Return ``value`` in float64. Without ``device``, a tensor stays put and the rest goes to the CPU."""
    try:
        tensor = value if type(value) is Tensor and value.dtype == torch.float64 else _convert(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers, found {value!r:.80}") from error
    tensor = tensor.to(device=device or tensor.device, dtype=torch.float64)
    # A sum is quicker to test than every entry.
    if finite and not math.isfinite(number_or(tensor.detach().sum(), 0)) and not tensor.isfinite().all():
        index = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"{name} has a NaN or infinite entry at index {index}; remove or replace it")
    return tensor


def number_or(tensor: Tensor, fallback: float) -> float:
    """Return the value of ``()``, or ``fallback`` under ``torch.vmap`` and ``torch.export``, where it has none."""
    if torch.compiler.is_compiling():
        return fallback
    try:
        return float(tensor.detach())
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        return fallback


def _convert(value: Any) -> Tensor:
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor | np.ma.MaskedArray) for item in value):
        return torch.stack([_convert(item).double() for item in value])
    if value is None or (value.is_complex() if isinstance(value, Tensor) else np.iscomplexobj(value)):
        raise TypeError("not real")
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    # The clone has torch's memory alignment, on which the last digit of a BLAS result depends.
    return torch.from_numpy(np.array(value, dtype=np.float64, order="C")).clone()


def flat(value: Any) -> Any:
    """Join a list that mixes numbers and short arrays, as ``[x[1], u - x[0]]`` does. Leave anything else."""
    if isinstance(value, list | tuple) and any(isinstance(item, np.ndarray | Tensor) and item.ndim for item in value):
        if not any(isinstance(item, Tensor) for item in value):
            return np.concatenate([np.ravel(item) for item in value])
        return torch.cat([as_tensor(item, "each entry", device=CPU, finite=False).flatten() for item in value])
    return value


def as_vectors(
    value: Array, name: str, size: int, expected: str, *, device: Device = None, finite: bool = True
) -> Tensor:
    """Return ``value`` as ``(..., size)``. ``expected`` ends the error, as in "the task has 2 states"."""
    tensor = torch.atleast_1d(as_tensor(value, name, device=device, finite=finite))
    if tensor.shape[-1] != size:
        raise ValueError(f"{name} has {tensor.shape[-1]} entries, but {expected}")
    return tensor


def as_vector(value: Array, name: str, size: int | None = None, expected: str = "") -> Tensor:
    """Return a private CPU copy of one vector, ``(size,)``."""
    tensor = as_tensor(value, name, device=CPU).detach().clone()
    tensor = tensor if tensor.ndim else tensor[None]
    if tensor.ndim != 1:
        raise ValueError(f"{name} must be one flat vector, found shape {tuple(tensor.shape)}")
    return tensor if size is None else as_vectors(tensor, name, size, expected)


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """Return a whole number that is at least ``least``."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, found {value!r}")
    return int(value)


def as_number(value: Any, name: str, *, most: float = math.inf, positive: bool = False) -> float:
    """Return a finite number from 0 to ``most``."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (math.isfinite(number) and 0 <= number <= most) or (positive and number == 0):
        limits = ("above 0" if positive else "of at least 0") + (f" and at most {most:g}" * (most < math.inf))
        raise ValueError(f"{name} must be a finite number {limits}, found {value!r}")
    return number


def as_device(device: Device) -> torch.device:
    """Return a device that exists and computes in float64. None is the CPU."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=device or CPU).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(f"device {device!r} cannot be used in float64 ({error}); try 'cpu'") from error


def batch_shape(**shapes: torch.Size) -> torch.Size:
    """Broadcast named batch shapes."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))
    except ValueError as error:
        found = " and ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes of {found} do not broadcast") from error


def check_semidefinite(matrix: Tensor, name: str) -> None:
    """Refuse matrices ``(..., n, n)`` that are not symmetric positive semi-definite, in any units."""
    matrix = matrix.detach()
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).abs()
    scale = torch.where(diagonal > 0, diagonal, diagonal.amax(-1, keepdim=True)).sqrt().clamp_min(1e-150)
    unit = matrix / scale[..., :, None] / scale[..., None, :]
    # The slack admits matrices that were computed in float32.
    if ((unit - unit.mT).abs() > 1e-5).any():
        raise ValueError(f"{name} is not symmetric; pass (M + M.T) / 2 if that is what you mean")
    if torch.linalg.cholesky_ex(unit + 1e-5 * identity(unit)).info.any():
        raise ValueError(f"{name} is not positive semi-definite: it has a negative eigenvalue")


def identity(like: Tensor) -> Tensor:
    """Return the identity matrix that fits the last dimension of ``like``."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def chunk_size(elements_each: int, device: torch.device) -> int:
    """Return how many items to process at once: a cache's worth on a CPU, enough to fill a GPU."""
    return max(1, (2**20 if device.type == "cpu" else 2**25) // max(1, elements_each))
