"""The cost to go of the default planner, exact near the setpoint and fitted elsewhere, and the regulators behind it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...._core.module import Float64Module
from ...rbf import RBF

MAX_LOG_RATIO = math.log(100)


class Value(Float64Module):
    """V(e) = base(e) exp(remainder(e)), a positive function of the unit error.

    The base is the least of a few quadratics, each the cost of one sequence of holds on the linearised
    plant. Fitting the logarithm of what it leaves makes errors relative, at every distance from the setpoint.

    Args:
        forms: The quadratics in (e, 1), ``(F, n + 1, n + 1)``.
        region: Bounds ``(n, 2)``. Beyond them, the remainder keeps its value at the edge.
        remainder: The RBF module. Without one, V is the base.
        rate: The cost per step at rest, which V does not count.
    """

    forms: Tensor
    region: Tensor

    def __init__(self, forms: Tensor, region: Tensor, remainder: RBF | None, rate: float) -> None:
        super().__init__()
        self._register(forms=forms, region=region)
        self.remainder, self.rate = remainder, rate

    def forward(self, error: Tensor) -> Tensor:
        """Return V at ``(Q, n)``, as ``(Q,)``."""
        if self.remainder is None:
            return self.base(error)
        return self.combine(self.base(error), self.remainder(self.inside(error)))

    def expected(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return E[base] exp(E[remainder]), ``(C, Q)``, for means ``(C, Q, n)`` and covariances ``(Q, n, n)``."""
        if self.remainder is None:
            return self.base(mean, covariance)
        return self.combine(self.base(mean, covariance), self.remainder.expected(self.inside(mean), covariance))

    def base(self, mean: Tensor, covariance: Tensor | None = None) -> Tensor:
        """Return the least expected quadratic ``(...)`` under ``(..., n)`` and ``(..., n, n)``."""
        z = torch.nn.functional.pad(mean, (0, 1), value=1.0)
        moments = z[..., None] * z[..., None, :]
        if covariance is not None:
            moments[..., :-1, :-1] += covariance
        return (moments.flatten(-2) @ self.forms.flatten(1).T).amin(-1)

    def inside(self, error: Tensor) -> Tensor:
        return error.clamp(self.region[:, 0], self.region[:, 1])

    @staticmethod
    def combine(base: Tensor, remainder: Tensor) -> Tensor:
        return base * remainder[..., 0].clamp(-MAX_LOG_RATIO, MAX_LOG_RATIO).exp()

    @staticmethod
    def split(value: Tensor, base: Tensor) -> Tensor:
        """Return the remainder ``(..., 1)`` that turns ``base`` into ``value``, within its limits."""
        return (value / base).clamp_min(0).log().clamp(-MAX_LOG_RATIO, MAX_LOG_RATIO)[..., None]


class LQRGains(Float64Module):
    """The linear feedback of each of H holds, around the model's equilibrium.

    Args:
        holds: Longest first.
        gains: From (unit error, 1) to the unit input, ``(H, p, n + 1)``.
        error: The unit error at the equilibrium, ``(n,)``.
        input: The unit input there, ``(p,)``.
    """

    gains: Tensor
    error: Tensor
    input: Tensor

    def __init__(self, holds: tuple[int, ...], gains: Tensor, error: Tensor, input: Tensor) -> None:
        super().__init__()
        self.holds = holds
        self._register(gains=gains, error=error, input=input)

    def of(self, holds: Sequence[int]) -> Tensor:
        """Return the gains of some of its holds."""
        return self.gains[[self.holds.index(hold) for hold in holds]]
