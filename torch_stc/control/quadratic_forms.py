"""The task's costs to second order. A *form* is a symmetric matrix M that stands for (x, 1)ᵀ M (x, 1)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag
from torch import Tensor

from .._core import finite_differences
from .objective import Objective

COST_STEP = 1e-2
# The share of the largest curvature that every direction gets, so that Riccati equations are well posed.
CURVATURE_FLOOR = 1e-6


def minimum(form: np.ndarray) -> float:
    """Return the least value of zᵀ form z."""
    return form[-1, -1] - form[-1, :-1] @ np.linalg.pinv(form[:-1, :-1], hermitian=True) @ form[:-1, -1]


def cost_forms(objective: Objective, error: Tensor, input: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return convex forms that match the state's cost near a unit error, and the input's near a unit input."""
    return (
        _convex_form(lambda unit: objective.error_cost(unit * objective.states.half_range), error),
        _convex_form(lambda unit: objective.effort(objective.inputs.from_unit(unit)), input),
    )


def held_cost_form(
    objective: Objective, error: Tensor, input: Tensor, input_gain: float, input_weight: float = 0.0
) -> np.ndarray:
    """Return both as one positive form in (unit error, 1, unit input).

    Args:
        objective: The task.
        error: Where to match the state's cost.
        input: Where to match the input's.
        input_gain: The most that a unit input moves a unit error in one step.
        input_weight: An extra cost on the input, relative to the most expensive state's.
    """
    (Q, R), n, p = cost_forms(objective, error, input), len(error), len(input)
    size = np.abs(Q[:n, :n]).max() or 1.0
    Q += size * CURVATURE_FLOOR * _distance_form(error.cpu().numpy())
    R += size * (input_weight + CURVATURE_FLOOR * (input_gain**2 + 1e-12)) * _distance_form(input.cpu().numpy())
    form, order = block_diag(Q, np.zeros((p, p))), [*range(n + 1, n + 1 + p), n]
    form[np.ix_(order, order)] += R
    return form


def _distance_form(point: np.ndarray) -> np.ndarray:
    difference = np.column_stack([np.eye(len(point)), -point])
    return difference.T @ difference


def _convex_form(cost: Callable[[Tensor], Tensor], point: Tensor) -> np.ndarray:
    values = cost(point + finite_differences.offsets(point, COST_STEP))
    gradient, hessian = (part.cpu().numpy() for part in finite_differences.derivatives(values, len(point), COST_STEP))
    curvatures, axes = np.linalg.eigh(hessian)
    form = block_diag(axes * np.abs(curvatures) @ axes.T / 2, float(values[0]))
    form[-1, :-1] = form[:-1, -1] = gradient / 2
    shift = np.eye(len(form))
    shift[:-1, -1] = -point.cpu().numpy()
    return shift.T @ form @ shift
