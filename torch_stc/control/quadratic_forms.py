"""The task's costs to second order. A *form* is a symmetric matrix M that stands for (x, 1)ᵀ M (x, 1)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag
from torch import Tensor

from .._core import finite_differences
from .objective import Objective

COST_STEP = 1e-2


def minimum(form: np.ndarray) -> float:
    """Return the least value of zᵀ form z."""
    return form[-1, -1] - form[-1, :-1] @ np.linalg.pinv(form[:-1, :-1], hermitian=True) @ form[:-1, -1]


def cost_forms(objective: Objective, error: Tensor, input: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return convex forms that match the state's cost near a unit error, and the input's near a unit input."""
    return (
        _convex_form(lambda unit: objective.error_cost(unit * objective.states.half_range), error),
        _convex_form(lambda unit: objective.effort(objective.inputs.from_unit(unit)), input),
    )


def _convex_form(cost: Callable[[Tensor], Tensor], point: Tensor) -> np.ndarray:
    values = cost(point + finite_differences.offsets(point, COST_STEP))
    gradient, hessian = (part.cpu().numpy() for part in finite_differences.derivatives(values, len(point), COST_STEP))
    curvatures, axes = np.linalg.eigh(hessian)
    form = block_diag(axes * np.abs(curvatures) @ axes.T / 2, float(values[0]))
    form[-1, :-1] = form[:-1, -1] = gradient / 2
    shift = np.eye(len(form))
    shift[:-1, -1] = -point.cpu().numpy()
    return shift.T @ form @ shift
