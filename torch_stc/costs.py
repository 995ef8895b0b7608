"""Costs whose expectation under a Gaussian has a closed form."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._core import finite_differences
from ._core.module import Float64Module
from ._core.tensors import Array, as_count, as_tensor, as_vector, as_vectors, check_semidefinite
from .gaussian import Gaussian, widen


class Slopes(NamedTuple):
    """A convex quadratic that touches a cost at some points."""

    gradient: Tensor  # (..., n)
    curvature: Tensor  # (..., n, n): positive semi-definite. Walls give only its diagonal, (..., n)


class Expansion(NamedTuple):
    """A cost as two functions of ``(..., n)``."""

    value: Callable[[Tensor], Tensor]
    slopes: Callable[[Tensor], Slopes]
    lies_below_its_slopes: bool


class Cost(Float64Module):
    """What the costs share. ``cost(x)`` is the cost of ``(..., n)``, and ``size`` is n."""

    size: int
    # Whether the quadratic of ``slopes`` is nowhere below the cost, so that a step that it takes needs no check.
    lies_below_its_slopes = False
    # Slopes without a closed form are taken over this share of a half-range.
    step = 1e-3

    def forward(self, x: Array) -> Tensor:
        """Return the cost of ``(..., n)``, as ``(...)``."""
        return self.value(as_vectors(x, "x", self.size, f"the cost takes {self.size}"))

    def expected(self, gaussian: Gaussian) -> Tensor:
        """Return the expected cost in closed form.

        Args:
            gaussian: Mean ``(..., n)`` and covariance ``(..., n, n)``.

        Returns:
            The expected cost, ``(...)``.
        """
        return self.expectation(self._mean_of(gaussian), gaussian.covariance)

    def _mean_of(self, gaussian: Gaussian) -> Tensor:
        if not isinstance(gaussian, Gaussian):
            raise TypeError(f"expected takes a Gaussian(mean, covariance), found {type(gaussian).__name__}")
        return as_vectors(gaussian.mean, "the mean", self.size, f"the cost takes {self.size}")

    def value(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def expectation(self, mean: Tensor, covariance: Tensor) -> Tensor:
        raise NotImplementedError

    def slopes(self, x: Tensor, scale: Tensor) -> Slopes:
        """Return the gradient at ``(..., n)``, and the Hessian with each curvature made positive.

        The entries of x vary over about ``scale``, ``(n,)``.
        """
        offsets = finite_differences.offsets(x, self.step) * scale
        values = self.value(x[..., None, :] + offsets).movedim(-1, 0)
        gradient, hessian = finite_differences.derivatives(values, len(scale), self.step)
        return Slopes(gradient / scale, finite_differences.convex(hessian) / scale / scale[:, None])


class WeightedCost(Cost):
    """A cost that is a function of xᵀQx."""

    Q: Tensor
    lies_below_its_slopes = True

    def __init__(self, Q: Array) -> None:
        super().__init__()
        Q = as_tensor(Q, "Q")
        if Q.ndim != 2 or Q.shape[0] != Q.shape[1] or not len(Q):
            raise ValueError(
                f"Q must be a square matrix, found shape {tuple(Q.shape)}; for one weight per entry, "
                "pass numpy.diag(weights)"
            )
        check_semidefinite(Q, "Q")
        self.size = len(Q)
        self._register(Q=(Q + Q.T) / 2)

    def _square(self, x: Tensor) -> Tensor:
        return (x @ self.Q.to(x.device) * x).sum(-1)

    def extra_repr(self) -> str:
        return f"Q={self.Q.tolist()}"


class QuadraticCost(WeightedCost):
    """The cost xᵀQx, with expectation μᵀQμ + tr(QΣ).

    Args:
        Q: Symmetric positive semi-definite, ``(n, n)``. It is kept as ``Q``.

    Examples:
        >>> QuadraticCost([[2.0]]).expected(Gaussian([1.0], [[0.5]])).item()
        3.0
    """

    def value(self, x: Tensor) -> Tensor:
        return self._square(x)

    def slopes(self, x: Tensor, scale: Tensor) -> Slopes:
        return Slopes(2 * x @ self.Q, 2 * self.Q.expand(*x.shape, -1))

    def expectation(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return self._square(mean) + (covariance * self.Q.to(mean.device)).sum((-2, -1))


class SaturatingCost(WeightedCost):
    """The cost 1 − exp(−½ xᵀQx), with expectation 1 − |I + ΣQ|^(−½) exp(−½ μᵀQ(I + ΣQ)⁻¹μ).

    Args:
        Q: Symmetric positive semi-definite, ``(n, n)``. It is kept as ``Q``.
    """

    _root: Tensor

    def __init__(self, Q: Array) -> None:
        super().__init__(Q)
        # Q = RRᵀ, from a unit diagonal so that mixed units cost no digits.
        scale = self.Q.diagonal().sqrt()
        scale = torch.where(scale > 0, scale, 1.0)
        values, vectors = torch.linalg.eigh(self.Q / scale / scale[:, None])
        self._register(_root=scale[:, None] * vectors * values.clamp_min(0).sqrt())

    def value(self, x: Tensor) -> Tensor:
        return -torch.expm1(-self._square(x) / 2)

    def slopes(self, x: Tensor, scale: Tensor) -> Slopes:
        """The cost is concave in xᵀQx. So its tangent in that lies above it, and a step that lowers one lowers both."""
        pull = x @ self.Q
        weight = (-(pull * x).sum(-1, keepdim=True) / 2).exp()
        return Slopes(weight * pull, weight[..., None] * self.Q)

    def expectation(self, mean: Tensor, covariance: Tensor) -> Tensor:
        root = self._root.to(mean.device)
        inverse, log_volume = widen(root.T @ covariance @ root)
        z = mean @ root
        square = (inverse * z[..., None] * z[..., None, :]).sum((-2, -1))
        return -torch.expm1(-(square + log_volume) / 2)


class PolynomialCost(Cost):
    """Any polynomial. Its expectation is exact, by Stein's recursion for Gaussian moments.

    Args:
        terms: Maps the exponents of each monomial, one per entry of x, to its coefficient. It is kept as ``terms``.

    Examples:
        >>> cost = PolynomialCost({(4, 0): 1.0, (0, 2): 0.5})  # x₀⁴ + ½ x₁²
        >>> cost([2.0, 2.0]).item()
        18.0
    """

    def __init__(self, terms: Mapping[Sequence[int], float]) -> None:
        super().__init__()
        if not isinstance(terms, Mapping) or not terms or not all(isinstance(key, tuple) for key in terms):
            raise ValueError("terms must map tuples of exponents to coefficients, such as {(2, 0): 1.0}")
        exponents = [tuple(as_count(power, "each exponent", least=0) for power in key) for key in terms]
        sizes = {len(key) for key in exponents}
        if len(sizes) != 1 or 0 in sizes:
            raise ValueError(f"every term needs one exponent per entry of x, found lengths {sorted(sizes)}")
        self.size = sizes.pop()
        self.terms = dict(zip(exponents, as_vector(list(terms.values()), "terms").tolist(), strict=True))

    def value(self, x: Tensor) -> Tensor:
        total = x.new_zeros(x.shape[:-1])
        for powers, coefficient in self.terms.items():
            factors = [x[..., index] ** power for index, power in enumerate(powers)]
            total = total + coefficient * torch.stack(factors).prod(0)
        return total

    def expectation(self, mean: Tensor, covariance: Tensor) -> Tensor:
        def lower(powers: tuple[int, ...], index: int) -> tuple[int, ...]:
            return tuple(power - (position == index) for position, power in enumerate(powers))

        @cache
        def moment(powers: tuple[int, ...]) -> Tensor:
            # E[x_i g(x)] = μ_i E[g] + Σ_j Σ_ij E[∂g/∂x_j]
            if not any(powers):
                return torch.ones_like(mean[..., 0])
            i = next(index for index, power in enumerate(powers) if power)
            rest = lower(powers, i)
            total = mean[..., i] * moment(rest)
            for j, power in enumerate(rest):
                if power:
                    total = total + power * covariance[..., i, j] * moment(lower(rest, j))
            return total

        return torch.stack([weight * moment(powers) for powers, weight in self.terms.items()]).sum(0)

    def pack(self) -> dict[str, Any]:
        return {"terms": self.terms}

    def extra_repr(self) -> str:
        return str(self.terms)


COSTS: dict[str, type[Cost]] = {
    "quadratic": QuadraticCost,
    "saturating": SaturatingCost,
    "polynomial": PolynomialCost,
}
