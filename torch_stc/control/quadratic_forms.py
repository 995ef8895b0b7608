"""The task's costs to second order. A *form* is a symmetric matrix M that stands for (x, 1)ᵀ M (x, 1)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag
from torch import Tensor

from .._core import finite_differences
from .._core.batches import all_on_host
from .._core.tensors import identity
from ..costs import WeightedCost
from .link import Link
from .objective import Objective

COST_STEP = 1e-2
# The share of the largest curvature that every direction gets, so that Riccati equations are well posed.
CURVATURE_FLOOR = 1e-6


def minimum(form: np.ndarray) -> float:
    """Return the least value of zᵀ form z."""
    return form[-1, -1] - form[-1, :-1] @ np.linalg.pinv(form[:-1, :-1], hermitian=True) @ form[:-1, -1]


def cost_forms(
    objective: Objective, error: Tensor, input: Tensor, reach: Tensor | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return convex forms that match the state's cost near a unit error, and the input's near a unit input.

    With a ``reach`` ``(n,)``, the state's curvature is the mean over so many half-ranges on each side.
    """
    return (
        _convex_form(lambda unit: objective.error_cost(unit * objective.states.half_range), error, reach),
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
    (Q, R), n, p = cost_forms(objective, error, input, noticed_errors(objective, error)), len(error), len(input)
    size = np.abs(Q[:n, :n]).max() or 1.0
    Q += size * CURVATURE_FLOOR * _distance_form(error.cpu().numpy())
    R += size * (input_weight + CURVATURE_FLOOR * (input_gain**2 + 1e-12)) * _distance_form(input.cpu().numpy())
    form, order = block_diag(Q, np.zeros((p, p))), [*range(n + 1, n + 1 + p), n]
    form[np.ix_(order, order)] += R
    return form


def noticed_errors(objective: Objective, error: Tensor) -> Tensor | None:
    """Return how far each entry of a unit error must stray to cost as much as the messages do, at the longest hold.

    A cost may be flat at rest. What it does over that distance is what holds, windows and gains must answer.
    """
    if isinstance(objective.cost, WeightedCost):
        return None
    task, reaches = objective.task, error.new_tensor(np.geomspace(COST_STEP, 1, 21))
    moves = reaches[:, None, None] * identity(error)
    up, down, there = (
        objective.error_cost((error + sign * moves) * objective.states.half_range) for sign in (1, -1, 0)
    )
    unnoticed = ((up + down) / 2 - there).abs()[:-1] <= Link.of(task).price / task.max_hold
    return reaches[unnoticed.cumprod(0).sum(0)]


def _distance_form(point: np.ndarray) -> np.ndarray:
    difference = np.column_stack([np.eye(len(point)), -point])
    return difference.T @ difference


def _convex_form(cost: Callable[[Tensor], Tensor], point: Tensor, reach: Tensor | None = None) -> np.ndarray:
    values = cost(point + finite_differences.offsets(point, COST_STEP))
    gradient, hessian = all_on_host(*finite_differences.derivatives(values, len(point), COST_STEP))
    if reach is not None:
        wide = finite_differences.derivatives(
            cost(point + finite_differences.offsets(point, 1.0) * reach), len(point), 1.0
        )
        hessian = (wide[1] / reach / reach[:, None]).cpu().numpy()
    curvatures, axes = np.linalg.eigh(hessian)
    form = block_diag(axes * np.abs(curvatures) @ axes.T / 2, float(values[0]))
    form[-1, :-1] = form[:-1, -1] = gradient / 2
    shift = np.eye(len(form))
    shift[:-1, -1] = -point.cpu().numpy()
    return shift.T @ form @ shift
