"""A user's function as a cost, and the checks that it passes before any plant moves."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from ._core import quadrature
from ._core.coordinates import spread_over
from ._core.tensors import CPU
from ._core.user_code import UserCode
from .costs import COSTS, Cost
from .gaussian import Gaussian

# The function is tried at so many points. A file keeps its values there, to know it again.
TRIED = 512
# The most points of a quadrature: for the many expectations of a plan, and for one that a user asks for.
PLANNING_POINTS, EXACT_POINTS = 9, 4096


class CallableCost(Cost):
    """Its expectation is by quadrature.

    Args:
        code: From ``(..., n)`` to ``(...)``.
        region: Where it must be finite, ``(n, 2)``.
        values: That it gave when it was saved, if it was.
    """

    region: Tensor
    values: Tensor
    # It may have a kink, which a finer step would hardly ever straddle.
    step = 1e-2

    def __init__(self, code: UserCode, region: Tensor, values: Tensor | None = None) -> None:
        super().__init__()
        self.code, self.size = code, len(region)
        found = values if code.function is None else _tried(code, region)
        assert found is not None
        if values is not None:
            code.check_same(found[: len(values)], values)
        self._register(region=region, values=found if values is None else values)

    def value(self, x: Tensor) -> Tensor:
        values = self.code(x).double()
        if values.isfinite().all():
            return values
        # A search looks beyond the bounds, where the function need not be defined.
        return torch.where(values.isfinite(), values, self.code(x.clamp(*self.region.to(x.device).T)))

    def expectation(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return quadrature.expectation(self.value, mean, covariance, PLANNING_POINTS)

    def expected(self, gaussian: Gaussian) -> Tensor:
        return quadrature.expectation(self.value, self._mean_of(gaussian), gaussian.covariance, EXACT_POINTS)


def as_cost(cost: Any, name: str, region: Tensor, expected: str) -> Cost:
    """Return a private copy of a cost on the CPU. A function is checked over the ``region`` ``(n, 2)``."""
    if not callable(cost):
        raise TypeError(
            f"{name} must be a SaturatingCost, QuadraticCost, PolynomialCost or a torch function, found "
            f"{type(cost).__name__}; wrap a matrix as QuadraticCost(Q)"
        )
    if type(cost) not in (*COSTS.values(), CallableCost):
        return CallableCost(UserCode(name, cost), region)
    if cost.size != len(region):
        raise ValueError(f"{name} takes {cost.size} entries, but {expected}")
    cost = copy.deepcopy(cost).to(CPU)
    if isinstance(cost, CallableCost) and cost.code.function is not None:
        is_checked = cost.code.keyword == name and torch.equal(cost.region, region)
        return cost if is_checked else CallableCost(UserCode(name, cost.code.function), region)
    return cost


def try_on(device: torch.device, *costs: Cost | None) -> None:
    """Call each user's function there, so that a tensor which stays behind is named before any plant moves."""
    for cost in costs:
        if isinstance(cost, CallableCost) and cost.code.function is not None:
            copy.deepcopy(cost.code).to(device)(cost.region.T.to(device, copy=True))


def pack_cost(cost: Cost | None) -> dict[str, Any] | None:
    if cost is None:
        return None
    return {"kind": {kind: name for name, kind in COSTS.items()}.get(type(cost), "callable"), "fields": cost.pack()}


def unpack_cost(packed: dict[str, Any] | None) -> Cost | None:
    if packed is None:
        return None
    return COSTS.get(packed["kind"], CallableCost).unpack(packed["fields"])


@torch.inference_mode(False)
@torch.enable_grad()
def _tried(code: UserCode, region: Tensor) -> Tensor:
    """Return the function's values all over the region, on its faces and at zero, or say what is wrong with it."""
    n, name, (low, high) = len(region), code.keyword, region.T
    wider = region + (high - low)[:, None] * region.new_tensor([-0.1, 0.1])
    points = torch.cat([spread_over(wider, TRIED - 1), torch.zeros_like(low)[None]]).clamp(low, high).requires_grad_()
    expected = f"map (..., {n}) to (...), as (x ** 2).sum(-1) does"
    values = code.tried(points, shape=(TRIED,), expected=expected)
    for point, value in zip(points[~values.isfinite()].tolist(), values[~values.isfinite()].tolist(), strict=True):
        raise ValueError(
            f"{name} gives {value} at ({', '.join(f'{entry:.4g}' for entry in point)}), which lies inside the bounds"
            f"{' when counted from the setpoint' * (name == 'cost')}; make it finite there, or narrow the bounds"
        )
    if not values.requires_grad and values.std() > 0:
        raise ValueError(f"{name} is not differentiable; write it in torch, and with a ramp in place of any step")
    values, points = values.detach(), points.detach()
    in_batches = code.tried(points[:35].view(5, 7, n), shape=(5, 7), expected=expected).flatten()
    others = torch.cat([in_batches, code.tried(points[35], shape=(), expected=expected)[None]])
    if not torch.allclose(others, values[:36], 1e-5, 1e-6 * float(values.abs().max())):
        raise ValueError(f"{name} gives a point another value in another batch; it must {expected}, and draw nothing")
    return values
