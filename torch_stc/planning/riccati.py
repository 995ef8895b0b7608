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

from ..control.equilibrium import Linearisation
from ..control.link import Link
from ..control.objective import Objective
from ..control.quadratic_forms import CURVATURE_FLOOR, held_cost_form, minimum

DEFINITE = 1e-12
LOSS_ROUNDS = 4
# Where an error grows by more than this in one hold, rounding decides what the hold costs.
MOST_GROWTH = 1e4


class Regulator(NamedTuple):
    """The best use of one fixed hold."""

    form: np.ndarray  # (n + 1, n + 1): the cost to go, less its minimum
    gain: np.ndarray  # (p, n + 1): the unit input is gain z
    rate: float  # the cost per step at rest, messages included


class Span(NamedTuple):
    """Some steps under one input. Each matrix is ``(n + 1 + p, n + 1 + p)``."""

    flow: np.ndarray  # maps w to the w that is reached
    spread: np.ndarray  # the covariance of that w
    cost: np.ndarray  # the form in w of those steps


class HeldLQ:
    """The linearised plant and the quadratic part of the task's costs, over holds and their overruns.

    Args:
        objective: The task.
        local: The plant.
        input_weight: An extra cost on the input.
        covariance: From a hold to the covariance that each decision starts from: of the state, then of any load.
    """

    def __init__(
        self,
        objective: Objective,
        local: Linearisation,
        input_weight: float = 0.0,
        covariance: Callable[[int], Tensor] | None = None,
    ) -> None:
        scale, box = objective.states.half_range, objective.inputs
        error, input = objective.unit_error(local.state), box.to_unit(local.input)
        self._scales = torch.cat([scale, box.half_range])
        jacobian = local.jacobian * self._scales / scale[:, None]
        reached, noise = objective.unit_belief(local.next_state, local.covariance)
        n, p = self.sizes = len(error), len(input)
        drift = reached - jacobian @ torch.cat([error, input])
        self.step = np.eye(n + 1 + p)
        self.step[:n] = torch.cat([jacobian[:, :n], drift[:, None], jacobian[:, n:]], 1).cpu().numpy()

        self.cost = held_cost_form(objective, error, input, np.abs(self.step[:n, n + 1 :]).max(), input_weight)

        self.link, self._start_covariance = Link.of(objective.task), covariance
        self._noise = block_diag(noise.cpu().numpy(), np.zeros((1 + p, 1 + p)))
        # Rounding to a level is an error in the input that lasts for the whole hold.
        self._rounding = np.diag(np.pad(objective.level_gaps().cpu().numpy() ** 2 / 12, (n + 1, 0)))
        nothing = np.zeros_like(self.step)
        self._spans = [Span(np.eye(n + 1 + p), nothing, nothing)]
        self._covariances: dict[int, np.ndarray] = {}

    def span(self, steps: int) -> Span:
        """Return what holding an input for so many steps does."""
        n = self.sizes[0]
        while len(self._spans) <= steps:
            flow, spread, total = self._spans[-1]
            # Past this growth no hold is usable, and going on would overflow.
            if np.abs(flow).max() < 1e30:
                flow, spread = self.step @ flow, self.step @ spread @ self.step.T + self._noise
            total = total + flow.T @ self.cost @ flow
            total[n, n] += (self.cost * spread).sum()
            self._spans.append(Span(flow, spread, total))
        return self._spans[steps]

    def covariance(self, hold: int) -> np.ndarray:
        """Return the covariance of w at a decision: of the state, and of the input that really acts."""
        if hold not in self._covariances:
            self._covariances[hold] = self._rounding.copy()
            if self._start_covariance is not None:
                covariance = self._start_covariance(hold)
                scales, n = self._scales[: len(covariance)], self.sizes[0]
                places = [place for place in range(len(covariance) + 1) if place != n]
                self._covariances[hold][np.ix_(places, places)] += (covariance / scales / scales[:, None]).cpu().numpy()
        return self._covariances[hold]

    def covariance_after(self, hold: int) -> np.ndarray:
        """Return the covariance of z after a hold from rest."""
        (flow, spread, _), n = self.span(hold), self.sizes[0]
        return (spread + flow @ self.covariance(hold) @ flow.T)[: n + 1, : n + 1]

    def ahead(self, form: np.ndarray, hold: int) -> np.ndarray:
        """Return the form in w of one hold and its messages, followed by the cost to go ``form``."""
        n = self.sizes[0]
        total = np.zeros_like(self.step)
        total[n, n] = self.link.price
        for overrun, chance in enumerate(self.link.odds):
            flow, spread, cost = self.span(hold + overrun)
            total += chance * (cost + flow[: n + 1].T @ form @ flow[: n + 1])
            total[n, n] += chance * (form * spread[: n + 1, : n + 1]).sum()
        return total

    def backup(self, form: np.ndarray, hold: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the form and the gain of one best hold, followed by the cost to go ``form``."""
        n, G, covariance = self.sizes[0], self.ahead(form, hold), self.covariance(hold)
        gain = -_inverse(G[n + 1 :, n + 1 :]) @ G[n + 1 :, : n + 1]
        result = G[: n + 1, : n + 1] + G[: n + 1, n + 1 :] @ gain
        # The covariance costs what it adds beyond the state's own spread, which is in the expectation of the result.
        result[n, n] += (G * covariance).sum() - (result * covariance[: n + 1, : n + 1]).sum()
        return (result + result.T) / 2, gain

    def covariance_form(self, form: np.ndarray, hold: int) -> np.ndarray:
        """Return M, such that a covariance Σ of the state and the load, in their own units, adds tr MΣ to a backup."""
        n, extra = self.sizes[0], self.ahead(form, hold)
        extra[: n + 1, : n + 1] -= self.backup(form, hold)[0]
        scales = self._scales.cpu().numpy()
        return np.delete(np.delete(extra, n, 0), n, 1) / scales / scales[:, None]

    def drift_cost(self, form: np.ndarray, hold: int) -> float:
        """Return what a load adds to a backup if it drifts by one half-range of the input in each step."""
        n, steps = self.sizes[0], hold + round(self.link.overrun)
        # A change of the load acts like a change of the input, for the steps that are left.
        responses = np.stack([self.span(left).flow[: n + 1, n + 1 :] for left in range(steps)])
        during = sum(np.trace(self.span(left).cost[n + 1 :, n + 1 :]) for left in range(steps))
        return float(during + (responses * (form @ responses)).sum())

    def certain_rate(self, regulator: Regulator, hold: int) -> float:
        """Return the regulator's cost per step, if each decision knew the state and the load."""
        n, scales = self.sizes[0], self._scales.cpu().numpy()
        covariance = np.delete(np.delete(self.covariance(hold) - self._rounding, n, 0), n, 1) * scales * scales[:, None]
        return regulator.rate - (self.covariance_form(regulator.form, hold) * covariance).sum() / (
            hold + self.link.overrun
        )

    def regulator(self, hold: int) -> Regulator:
        """Return the stationary solution for one hold. Its rate is infinite if nothing stabilises the plant."""
        n, (flow, _, cost) = self.sizes[0], self.span(hold)
        A, B = flow[:n, :n], flow[:n, n + 1 :]
        form, radius = np.zeros((n + 1, n + 1)), np.abs(np.linalg.eigvals(A)).max()
        # A mode that the input cannot reach has a finite cost only under a discount.
        for shrink in (1.0, 0.999, 0.9 / max(radius, 1.0)):
            P = _solve(shrink * A, shrink * B, (cost + cost.T) / 2)
            if P is not None:
                form[:n, :n] = P
                settled = self._allow_for_losses(form, hold)
                first, gain = self.backup(form, hold)
                closed = shrink * np.tensordot(self.link.odds, self._closed_loops(gain, hold), 1)
                form[:n, n] = form[n, :n] = np.linalg.pinv(np.eye(n) - closed.T) @ first[:n, n]
                break
        after, gain = self.backup(form, hold)
        stable = P is not None and shrink >= 0.999 and settled
        form = form if P is not None else after
        form[n, n] -= minimum(form)
        return Regulator(form, gain, after[n, n] / (hold + self.link.overrun) if stable else np.inf)

    def _closed_loops(self, gain: np.ndarray, hold: int) -> np.ndarray:
        """Return the map of the error over a hold with each overrun, ``(G, n, n)``."""
        n = self.sizes[0]
        flows = [self.span(hold + overrun).flow for overrun in range(len(self.link.odds))]
        return np.stack([flow[:n, :n] + flow[:n, n + 1 :] @ gain[:, :n] for flow in flows])

    def _allow_for_losses(self, form: np.ndarray, hold: int) -> bool:
        """Improve the curvature of ``form`` in place, by policy iteration. Return whether the loop is stable."""
        n = self.sizes[0]
        for _ in range(LOSS_ROUNDS if self.link.longest else 0):
            after, gain = self.backup(form, hold)
            loops = self._closed_loops(gain, hold)
            square = sum(chance * np.kron(loop.T, loop.T) for chance, loop in zip(self.link.odds, loops, strict=True))
            if np.abs(np.linalg.eigvals(square)).max() >= 1 + 1e-3:
                return False
            form[:n, :n] += (np.linalg.pinv(np.eye(n * n) - square) @ (after - form)[:n, :n].ravel()).reshape(n, n)
        return True


def _inverse(curvature: np.ndarray) -> np.ndarray:
    if len(curvature) == 1 and curvature[0, 0] > 0:
        return 1 / curvature
    return np.linalg.pinv(curvature, 1e-13, hermitian=True)


def _solve(A: np.ndarray, B: np.ndarray, cost: np.ndarray) -> np.ndarray | None:
    n = len(A)
    if np.abs(np.linalg.eigvals(A)).max() > MOST_GROWTH or np.abs(A).max() > 1e7:
        return None
    # A state that the next step forgets costs nothing, but P must be positive definite.
    Q = cost[:n, :n] + DEFINITE * np.abs(cost[:n, :n]).max(initial=CURVATURE_FLOOR) * np.eye(n)
    try:
        with np.errstate(all="ignore"):
            P = solve_discrete_are(A, B, Q, cost[n + 1 :, n + 1 :], s=cost[:n, n + 1 :])
    except (np.linalg.LinAlgError, ValueError):
        return None
    return P if np.isfinite(P).all() and np.linalg.eigvalsh(P).min() > 0 else None
