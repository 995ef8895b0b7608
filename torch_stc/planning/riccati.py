"""Linear-quadratic control with the input held. The matrices are tiny, so this is NumPy on the host.

Vectors are z = (unit error, 1) and w = (z, unit input). The constant entry lets one symmetric matrix, a
*form*, carry the quadratic, linear and constant part of a cost, and one gain carry the resting input.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag, solve_discrete_are
from torch import Tensor

from . import stencil
from .objective import Objective

# The share of the largest curvature that every direction gets, so that Riccati equations are well posed.
CURVATURE_FLOOR = 1e-6
COST_STEP = 1e-2


class Local(NamedTuple):
    """A plant near a point, in its own units: x' ≈ next_state + jacobian ((x, u) − (state, input)) + noise."""

    state: Tensor  # (n,)
    input: Tensor  # (p,)
    next_state: Tensor  # (n,)
    covariance: Tensor  # (n, n)
    jacobian: Tensor  # (n, n + p)


class Regulator(NamedTuple):
    """The best use of one fixed hold."""

    form: np.ndarray  # (n + 1, n + 1): the cost to go, less its minimum
    gain: np.ndarray  # (p, n + 1): the unit input is gain z
    rate: float  # the cost per step at rest, messages included


class HeldLQ:
    """The linearised plant and the quadratic part of the task's costs, over holds of 1 to ``max_hold``.

    Attributes:
        flows: Entry m − 1 maps w to the z that m steps reach, ``(M, n + 1, n + 1 + p)``.
        spreads: The covariance of that z, ``(M, n + 1, n + 1)``.
        costs: The form in w of those m steps and their message, ``(M, n + 1 + p, n + 1 + p)``.
    """

    def __init__(self, objective: Objective, local: Local, input_weight: float = 0.0) -> None:
        scale, box = objective.states.half_range, objective.inputs
        error, input = objective.unit_error(local.state), box.to_unit(local.input)
        jacobian = local.jacobian * torch.cat([scale, box.half_range]) / scale[:, None]
        reached, noise = objective.unit_belief(local.next_state, local.covariance)
        n, p = self.sizes = len(error), len(input)
        drift = reached - jacobian @ torch.cat([error, input])
        step = np.eye(n + 1 + p)
        step[:n] = torch.cat([jacobian[:, :n], drift[:, None], jacobian[:, n:]], 1).cpu().numpy()

        Q, R = cost_forms(objective, error, input)
        size = np.abs(Q[:n, :n]).max() or 1.0
        Q += size * CURVATURE_FLOOR * _distance_form(error.cpu().numpy())
        input_weight += CURVATURE_FLOOR * (np.abs(step[:n, n + 1 :]).max() ** 2 + 1e-12)
        R += size * input_weight * _distance_form(input.cpu().numpy())
        cost, order = block_diag(Q, np.zeros((p, p))), [*range(n + 1, n + 1 + p), n]
        cost[np.ix_(order, order)] += R

        flow, spread, total = np.eye(n + 1 + p), np.zeros((n + 1 + p,) * 2), np.zeros((n + 1 + p,) * 2)
        total[n, n] = objective.task.message_cost
        kick = block_diag(noise.cpu().numpy(), np.zeros((1 + p, 1 + p)))
        self.flows, self.spreads, self.costs = [], [], []
        for _ in range(objective.task.max_hold):
            # Past this growth no hold is usable, and going on would overflow.
            if np.abs(flow).max() < 1e30:
                flow, spread = step @ flow, step @ spread @ step.T + kick
            total = total + flow.T @ cost @ flow
            total[n, n] += (cost * spread).sum()
            self.flows.append(flow[: n + 1])
            self.spreads.append(spread[: n + 1, : n + 1])
            self.costs.append(total)

    def backup(self, form: np.ndarray, hold: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the form and the gain of one best hold, followed by the cost to go ``form``."""
        n, flow = self.sizes[0], self.flows[hold - 1]
        G = self.costs[hold - 1] + flow.T @ form @ flow
        G[n, n] += (form * self.spreads[hold - 1]).sum()
        gain = -np.linalg.pinv(G[n + 1 :, n + 1 :], 1e-13, hermitian=True) @ G[n + 1 :, : n + 1]
        result = G[: n + 1, : n + 1] + G[: n + 1, n + 1 :] @ gain
        return (result + result.T) / 2, gain

    def regulator(self, hold: int) -> Regulator:
        """Return the stationary solution for one hold. Its rate is infinite if nothing stabilises the plant."""
        n, flow, cost = self.sizes[0], self.flows[hold - 1], self.costs[hold - 1]
        A, B = flow[:n, :n], flow[:n, n + 1 :]
        form, radius = np.zeros((n + 1, n + 1)), np.abs(np.linalg.eigvals(A)).max()
        # A mode that the input cannot reach has a finite cost only under a discount.
        for shrink in (1.0, 0.999, 0.9 / max(radius, 1.0)):
            P = _solve(shrink * A, shrink * B, (cost + cost.T) / 2)
            if P is not None:
                form[:n, :n] = P
                first, gain = self.backup(form, hold)
                closed = shrink * (A + B @ gain[:, :n])
                form[:n, n] = form[n, :n] = np.linalg.pinv(np.eye(n) - closed.T) @ first[:n, n]
                break
        after, gain = self.backup(form, hold)
        stable = P is not None and shrink >= 0.999
        form = form if P is not None else after
        form[n, n] -= minimum(form)
        return Regulator(form, gain, after[n, n] / hold if stable else np.inf)


def minimum(form: np.ndarray) -> float:
    """Return the least value of zᵀ form z."""
    return form[-1, -1] - form[-1, :-1] @ np.linalg.pinv(form[:-1, :-1], hermitian=True) @ form[:-1, -1]


def cost_forms(objective: Objective, error: Tensor, input: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return convex forms that match the state's cost near a unit error, and the input's near a unit input."""
    return (
        _convex_form(lambda unit: objective.cost.value(unit * objective.states.half_range), error),
        _convex_form(lambda unit: objective.effort(objective.inputs.from_unit(unit)), input),
    )


def _convex_form(cost: Callable[[Tensor], Tensor], point: Tensor) -> np.ndarray:
    values = cost(point + stencil.offsets(point, COST_STEP))
    gradient, hessian = (part.cpu().numpy() for part in stencil.derivatives(values, len(point), COST_STEP))
    curvatures, axes = np.linalg.eigh(hessian)
    form = block_diag(axes * np.abs(curvatures) @ axes.T / 2, float(values[0]))
    form[-1, :-1] = form[:-1, -1] = gradient / 2
    shift = np.eye(len(form))
    shift[:-1, -1] = -point.cpu().numpy()
    return shift.T @ form @ shift


def _distance_form(point: np.ndarray) -> np.ndarray:
    difference = np.column_stack([np.eye(len(point)), -point])
    return difference.T @ difference


def _solve(A: np.ndarray, B: np.ndarray, cost: np.ndarray) -> np.ndarray | None:
    n = len(A)
    if np.abs(A).max() > 1e7:
        return None
    try:
        with np.errstate(all="ignore"):
            P = solve_discrete_are(A, B, cost[:n, :n], cost[n + 1 :, n + 1 :], s=cost[:n, n + 1 :])
    except (np.linalg.LinAlgError, ValueError):
        return None
    return P if np.isfinite(P).all() and np.linalg.eigvalsh(P).min() > 0 else None
