"""A user's GPyTorch kernels, one per state, in place of the squared exponential."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor, nn

from .._core.coordinates import distinct_rows
from .._core.module import Float64Module
from .._core.tensors import CPU
from .._core.user_code import Function, UserCode

KernelMaker: TypeAlias = Function | Sequence[Function]

# A file keeps each kernel's values at so many points, to know it again.
PROBES = 6
# GPyTorch centres a batch on its mean, so one query that has overflowed would spoil the others.
FARTHEST = 1e9
EXAMPLE = "such as lambda size: MaternKernel(ard_num_dims=size)"


class OwnKernel(NamedTuple):
    """One kernel on points ``(N, D)`` that count from ``origin``, divided by its ``level``."""

    kernel: Kernel
    origin: Tensor | float = 0.0
    level: Tensor | float = 1.0

    def between(self, points: Tensor, queries: Tensor) -> Tensor:
        """Return ``(N, Q)``."""
        return to_dense(self.kernel.forward(self._seen(points), self._seen(queries))) / self.level

    def matrix(self, points: Tensor) -> Tensor:
        return self.between(points, points)

    def column(self, points: Tensor, pivot: Tensor) -> Tensor:
        return self.between(points, points[pivot])[:, 0]

    def diagonal(self, points: Tensor) -> Tensor:
        seen = self._seen(points)
        values = to_dense(self.kernel.forward(seen, seen, diag=True))
        # Some kernels ignore ``diag``.
        return (values if values.ndim == 1 else values.diagonal()) / self.level

    def _seen(self, points: Tensor) -> Tensor:
        points, columns = (points + self.origin).nan_to_num(0).clamp(-FARTHEST, FARTHEST), self.kernel.active_dims
        return points if columns is None else points.index_select(-1, columns)


class OwnKernels(Float64Module):
    """The kernels of all states, without their scales.

    Args:
        code: What makes them.
        kernels: n of them. They are copied.
        scales: They see the centred features over these, ``(D,)``.
        origin: Plus this, ``(D,)``.
        points: Some such features ``(N, D)``. Each kernel is divided by its mean variance there.
    """

    unsaved = ("kernels",)

    scales: Tensor
    origin: Tensor
    levels: Tensor
    probes: Tensor

    def __init__(
        self, code: UserCode, kernels: Sequence[Kernel], scales: Tensor, origin: Tensor, points: Tensor
    ) -> None:
        super().__init__()
        self.code, self.kernels = code, nn.ModuleList(copy.deepcopy(kernel) for kernel in kernels)
        self.requires_grad_(False).eval()
        levels = torch.stack([OwnKernel(kernel, origin).diagonal(points).mean() for kernel in self.each])
        self._register(scales=scales, origin=origin, levels=levels, probes=distinct_rows(points, PROBES))

    @property
    def each(self) -> list[Kernel]:
        return list(self.kernels)

    @property
    def are_squared_exponential(self) -> bool:
        return all(type(kernel) is RBFKernel for kernel in self.kernels)

    def of_state(self, index: int) -> OwnKernel:
        return OwnKernel(self.kernels[index], self.origin, self.levels[index])

    def forward(self, queries: Tensor, points: Tensor) -> Tensor:
        """Return ``(n, Q, N)`` from each state's own ``(n, Q, D)`` and ``(n, N, D)``."""
        pairs = enumerate(zip(points, queries, strict=True))
        return torch.stack([self.of_state(index).between(*pair).T for index, pair in pairs])

    def diagonal(self, queries: Tensor) -> Tensor:
        """Return ``(n, Q)``."""
        return torch.stack([self.of_state(index).diagonal(each) for index, each in enumerate(queries)])

    def _values(self) -> Tensor:
        return torch.stack([OwnKernel(kernel, self.origin).matrix(self.probes) for kernel in self.each])

    @torch.no_grad()
    def pack(self) -> dict[str, Any]:
        states = [dict(kernel.state_dict()) for kernel in self.kernels]
        return super().pack() | {"states": states, "values": self._values()}

    @classmethod
    def unpack(cls, packed: dict[str, Any], **unsaved: Any) -> OwnKernels:
        code, states, probes = UserCode(**packed["code"]), packed["states"], packed["probes"].cpu()
        # A file knows whether an outer scale was kept.
        kernels = [
            kernel.base_kernel if type(kernel) is ScaleKernel and "raw_outputscale" not in state else kernel
            for kernel, state in zip(new_kernels(code, len(states), probes), states, strict=True)
        ]
        for kernel, state in zip(kernels, states, strict=True):
            shapes = ({name: tensor.shape for name, tensor in each.items()} for each in (state, kernel.state_dict()))
            if next(shapes) != next(shapes):
                raise ValueError("kernel= makes a kernel with other parameters than were saved; pass that function")
            kernel.load_state_dict(state)
        own = cls(code, kernels, packed["scales"].cpu(), packed["origin"].cpu(), probes)
        own.levels, own.probes = packed["levels"].cpu(), probes
        code.check_same(own._values(), packed["values"].cpu())
        return own


def as_kernel_code(maker: KernelMaker) -> UserCode:
    """Return a function that makes a kernel, or one for each state, as the library keeps it."""
    for each in maker if isinstance(maker, Sequence) else [maker]:
        if isinstance(each, nn.Module) or not callable(each):
            raise TypeError(
                f"kernel must be a function from the number of the GP's inputs to a GPyTorch kernel, {EXAMPLE}; "
                f"found {type(each).__name__}"
            )
    return UserCode("kernel", cast(Function, maker))


def code_for_copies(kernels: Sequence[Kernel]) -> UserCode:
    """Return what makes kernels that a user has built."""
    return as_kernel_code([partial(_copy_of, copy.deepcopy(kernel)) for kernel in kernels])


def _copy_of(kernel: Kernel, size: int) -> Kernel:
    return copy.deepcopy(kernel)


def without_scale(kernel: Kernel) -> Kernel:
    """Return it without an outer scale, unless that chooses the columns."""
    is_a_scale = type(kernel) is ScaleKernel and (
        kernel.active_dims is None or kernel.base_kernel.active_dims is not None
    )
    return kernel.base_kernel if is_a_scale else kernel


def _binds_its_scale(kernel: Kernel) -> bool:
    """Return whether the user has given an outer scale a prior or a constraint, or has frozen it."""
    if type(kernel) is not ScaleKernel:
        return False
    is_free = type(kernel.raw_outputscale_constraint) is Positive and kernel.raw_outputscale.requires_grad
    return hasattr(kernel, "outputscale_prior") or not is_free


def new_kernels(code: UserCode, n: int, points: Tensor) -> list[Kernel]:
    """Return one for each state, on the device of some points ``(N, D)`` that they have been tried at."""
    makers = code.function if isinstance(code.function, Sequence) else [code] * n
    if len(makers) != n:
        raise ValueError(f"kernel lists {len(makers)} functions, but there are {n} states; give one, or one for each")
    # A kernel may draw its first parameters from torch's global generator.
    with torch.random.fork_rng(devices=[]), torch.device(CPU), torch.inference_mode(False):
        torch.default_generator.manual_seed(0)
        return [_tried(maker, points[:PROBES].clone()) for maker in makers]


def _tried(maker: Function, points: Tensor) -> Kernel:
    size = points.shape[1]
    try:
        kernel = maker(size)
        if not isinstance(kernel, Kernel):
            raise TypeError(f"it returned a {type(kernel).__name__}")
        kernel = kernel if _binds_its_scale(kernel) else without_scale(kernel)
        kernel = copy.deepcopy(kernel).to(points.device, torch.float64)
        with torch.no_grad():
            matrix = OwnKernel(kernel).matrix(points)
        if matrix.shape != (len(points), len(points)) or not matrix.isfinite().all():
            raise ValueError(f"its matrix for {len(points)} points has shape {tuple(matrix.shape)}, or is not finite")
    except Exception as error:
        raise ValueError(
            f"kernel({size}) failed: {error}. It must return a GPyTorch kernel of one output with no batch, {EXAMPLE}"
        ) from error
    return kernel
