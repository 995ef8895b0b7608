"""Newton's step for an input within bounds, and its projection onto linear constraints."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batches import chosen

# A projection ends this far inside, in half-ranges, because the rollout that checks it is not quite linear.
SLACK = 5e-4


class LinearConstraints(NamedTuple):
    """The limits along R rollouts, linear in the change of input. Each of K rows wants its excess at most 0."""

    excess: Tensor  # (R, K)
    slope: Tensor  # (R, K, p)

    def breach(self, changes: Tensor) -> Tensor:
        """Return the summed excess ``(C, R)`` after changes ``(C, R, p)``."""
        return self._after(changes).clamp_min(0).sum(-1)

    def project(self, change: Tensor, hessian: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Return the change ``(R, p)`` that is nearest by ``hessian`` and keeps the limits. Exact for one input."""
        directions = self.slope @ torch.linalg.inv_ex(hessian).inverse
        gains = (directions * self.slope).sum(-1).clamp_min(1e-200)
        movable = self.slope.abs().amax(-1) > 1e-9
        for _ in range(2 * change.shape[1] - 1):
            excess = (self._after(change[None])[0] + SLACK).clamp_min(0) * movable
            worst = (excess / gains.sqrt()).argmax(1)
            step = chosen(directions * (excess / gains)[..., None], worst)
            change = (change - step).nan_to_num(0).clamp(low, high)
        return change

    def _after(self, changes: Tensor) -> Tensor:
        return self.excess + (self.slope * changes[:, :, None]).sum(-1)


def newton(gradient: Tensor, hessian: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the step ``(R, p)`` within limits that minimises a convex quadratic."""
    gradient, p = gradient.nan_to_num(0, 0, 0), gradient.shape[1]
    if p == 1:
        return (-gradient / hessian[:, 0]).clamp(low, high)
    step = (-torch.linalg.solve_ex(hessian, gradient[..., None]).result[..., 0]).nan_to_num(0).clamp(low, high)
    # Where one input has met its limit, the others make up for it.
    for axis in list(range(p)) * p:
        slope = gradient[:, axis] + (hessian[:, axis] * step).sum(1)
        step[:, axis] = (step[:, axis] - slope / hessian[:, axis, axis]).clamp(low[:, axis], high[:, axis])
    return step
