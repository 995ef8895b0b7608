"""Find the learned model's equilibrium at or near the setpoint, and the input that holds it."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import least_squares
from torch import Tensor

from .._core.batches import all_on_host
from .._core.tensors import identity
from ..bands import beyond
from ..dynamics.local_model import LocalModel
from ..estimation.prediction import disturbed
from ..exceptions import SetpointWarning, warn
from .objective import Objective
from .quadratic_forms import cost_forms, noticed_errors

# An equilibrium this close to the setpoint, in half-ranges, counts as holding it.
CLOSE_ENOUGH = 0.02
# Equilibria whose inputs differ by so many half-ranges lie on different branches. Those are looked for from these
# unit inputs, and compared at this weight of the input.
OTHER_BRANCH, OTHER_INPUTS, CHEAP_INPUT = 0.2, (-0.5, 0.0, 0.5), 1e-2
# A mix of inputs does nothing if it has less than this share of the effect of the strongest.
REDUNDANT = 3e-3
# A tangent is flat below this share of the secant over ± so many half-ranges of the input.
FLAT, SECANT_REACH = 0.4, 0.3
# The weight of a step's own length, beside a drift's 1 and an error's 0.01.
SHORT_STEP = 1e-4
# Newton's method on the cost at rest takes at most so many steps, until one is below so many half-ranges.
MOST_STEPS, LEAST_STEP = 20, 1e-4


class Linearisation(NamedTuple):
    """A plant near a point, in its own units: x' ≈ next_state + jacobian ((x, u) − (state, input)) + noise."""

    state: Tensor  # (n,)
    input: Tensor  # (p,)
    next_state: Tensor  # (n,)
    covariance: Tensor  # (n, n)
    jacobian: Tensor  # (n, n + p)


def find_equilibrium(matcher: LocalModel, objective: Objective) -> Linearisation:
    """Linearise at the cheapest equilibrium under the typical disturbance. Warn if that is off the setpoint."""
    search = _Search(matcher, objective, matcher.typical_disturbance)
    m = objective.readings
    nearest = search.nearest()
    drift, _, deviation = search.drift(np.concatenate([np.zeros(m), nearest[m:]]))
    if not search.holds(nearest) and (np.abs(drift) > 3 * deviation).any():
        equilibrium = search.local(nearest)
        state, input = (
            ", ".join(f"{entry:.4g}" for entry in part.tolist()) for part in (equilibrium.state[:m], equilibrium.input)
        )
        warn(
            SetpointWarning(
                f"by the learned model, no input within input_bounds holds the setpoint. It comes nearest to rest "
                f"at the state ({state}) with the input ({input}). Move the setpoint, widen input_bounds, or "
                "gather more data there"
            )
        )
    return search.local(search.cheapest(nearest))


def disturbed_target(matcher: LocalModel, objective: Objective, disturbance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the state and the input at which the plant would rest under a disturbance ``(d,)``.

    Weather often puts the setpoint out of reach for a while. The target then stays there, and its input passes the
    bounds, as it does against a load. Otherwise a cold room would be heated towards where the sun would take it.
    """
    search = _Search(matcher, objective, disturbance)
    nearest = search.nearest()
    cheapest = search.cheapest(nearest)
    return search.in_own_units(cheapest + search.unbounded_step(nearest))


def past_dead_zones(matcher: LocalModel, objective: Objective, local: Linearisation) -> Linearisation:
    """Return the linearisation with a secant for each input whose tangent is far flatter, as in a dead zone."""
    jacobians = with_secants(
        matcher, objective, local.state[None], local.input[None], local.jacobian[None], local.input
    )
    return local._replace(jacobian=jacobians[0])


def with_secants(
    matcher: LocalModel, objective: Objective, states: Tensor, inputs: Tensor, jacobians: Tensor, resting: Tensor
) -> Tensor:
    """Return the same for the Jacobians at states ``(Q, n)`` and inputs ``(Q, p)`` or ``(Q, p + d)``.

    Each secant reaches to the ``resting`` input ``(p,)`` too. Where an actuator has saturated, a plan would otherwise
    take it to do nothing, and jump to its other bound.
    """
    (count, n), box, scale = states.shape, objective.inputs, objective.states.half_range
    reach = torch.diag(SECANT_REACH * box.half_range)
    chosen, disturbances = inputs[:, None].expand(-1, len(reach), -1).tensor_split([len(reach)], 2)
    to_rest = (resting - chosen) * identity(reach)
    up, down = box.clip(chosen + to_rest.maximum(reach)), box.clip(chosen + to_rest.minimum(-reach))
    repeated = states.repeat_interleave(len(reach), 0)
    above, below = (matcher.mean(repeated, torch.cat([end, disturbances], 2).flatten(0, 1)) for end in (up, down))
    secants = (above - below).view(count, -1, n).mT / (up - down).diagonal(dim1=1, dim2=2)[:, None]
    A, tangents = jacobians.tensor_split([n], 2)
    weighted = secants / scale[:, None] ** 2
    flat = (tangents * weighted).sum(1, keepdim=True) < FLAT * (secants * weighted).sum(1, keepdim=True)
    return torch.cat([A, torch.where(flat, secants, tangents)], 2)


def redundant_inputs(objective: Objective, equilibrium: Linearisation) -> Tensor:
    """Return the unit directions ``(k, p)`` in which the resting input can move while the readings stay at rest."""
    n, m, scale = len(equilibrium.state), objective.readings, objective.states.half_range
    slopes = equilibrium.jacobian * torch.cat([scale, objective.inputs.half_range]) / scale[:, None]
    hidden, B = np.split(slopes.cpu().numpy()[:, m:] - np.eye(n, slopes.shape[1])[:, m:], [n - m], 1)
    # What the hidden states can make up for moves no reading for good.
    _, sizes, directions = np.linalg.svd(B - hidden @ np.linalg.pinv(hidden) @ B)
    return scale.new_tensor(directions[max(1, int((sizes > REDUNDANT * sizes[0]).sum())) :])


class _Search:
    """Least squares over (unit error, unit input), with the drift f(x, u) − x penalised heavily."""

    def __init__(self, matcher: LocalModel, objective: Objective, disturbance: Tensor) -> None:
        self.matcher, self.objective, self.disturbance = matcher, objective, disturbance
        self.n, self.p = len(objective.setpoint), len(objective.inputs.centre)
        self.state_rows, self.input_rows = self._cost_rows(np.zeros(self.n + self.p), at_rest=True)
        # In these units a drift is the distance to the states that do not drift, however slow the plant.
        self.drift_unit = np.ones(self.n)
        self.first_guess = self._least_drift()
        _, slope, deviation = self.drift(self.first_guess)
        self.drift_unit = np.maximum(np.linalg.norm(slope, axis=1), 3 * deviation)

    def _cost_rows(self, point: np.ndarray, *, at_rest: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the costs of the state and of the input near a point, as sums of squares of about size 1."""
        objective = self.objective
        error, input = objective.setpoint.new_tensor(point).split([self.n, self.p])
        Q, R = cost_forms(objective, error, input, noticed_errors(objective, error) if at_rest else None)
        # A cost with no curvature at the point still has a size, half a half-range away.
        far = objective.error_cost(torch.diag(objective.states.half_range / 2)).abs().max()
        size = max(np.abs(Q[:-1, :-1]).max(), float(far)) or 1.0
        return _rows(Q / size), _rows(R / size)

    def miss(self, point: np.ndarray) -> float:
        """Return how far a point lies from the setpoint or its band, or 0 if it costs no more than they do."""
        objective, m, widths = self.objective, self.objective.readings, self.objective.task.widths
        scale = objective.states.half_range[:m]
        error = beyond(scale.new_tensor(point[:m]) * scale, None if widths is None else widths.to(scale.device))
        if objective.error_cost(error) <= objective.error_cost(0 * error):
            return 0.0
        return float(np.linalg.norm(self.state_rows[:, :m] @ (error / scale).cpu().numpy()))

    def nearest(self) -> np.ndarray:
        """Return the equilibrium that is nearest to the setpoint.

        Hidden states may let several inputs hold it. An unstable plant then rests where it is easiest to control.
        """
        n, costs = self.n, (self.state_rows, None)
        found = self.solve(self.first_guess, costs)
        if n == self.objective.readings or np.abs(np.linalg.eigvals(self._slopes(found)[:, :n])).max() <= 1:
            return found
        starts = (self._hidden_at_rest(np.append(np.zeros(n), np.full(self.p, unit))) for unit in OTHER_INPUTS)
        solved = (self.solve(start, costs) for start in starts if np.abs(start - found)[n:].max() > OTHER_BRANCH)
        others = [each for each in solved if np.abs(each - found)[n:].max() > OTHER_BRANCH]
        return min(filter(self.holds, [found, *others]), key=self._difficulty, default=found)

    def holds(self, point: np.ndarray) -> bool:
        """Return whether a point is at rest, and as good as at the setpoint."""
        return max(self.miss(point), np.abs(self.drift(point)[0]).max()) <= CLOSE_ENOUGH

    def _slopes(self, point: np.ndarray) -> np.ndarray:
        """Return A and B side by side, in half-ranges."""
        return np.nan_to_num(self.drift(point)[1] * self.drift_unit[:, None]) + np.eye(self.n, self.n + self.p)

    def _difficulty(self, point: np.ndarray) -> float:
        """Return what LQR pays there for a unit of noise on each state."""
        (A, B), rows = np.split(self._slopes(point), [self.n], 1), self.state_rows[:, : self.n]
        try:
            return np.trace(solve_discrete_are(A, B, rows.T @ rows, CHEAP_INPUT * np.eye(self.p)))
        except ValueError:
            return np.inf

    def _hidden_at_rest(self, point: np.ndarray) -> np.ndarray:
        """Return the point with the hidden states that drift least there, by one step of Gauss and Newton."""
        hidden, (drift, slope, _) = slice(self.objective.readings, self.n), self.drift(point)
        point[hidden] = -np.linalg.lstsq(slope[:, hidden], drift, rcond=None)[0].clip(-1.9, 1.9)
        return point

    def cheapest(self, start: np.ndarray) -> np.ndarray:
        """Return the equilibrium that costs least with the input's cost, from one that is best without it."""
        objective, point = self.objective, start
        if all(cost is None or cost.lies_below_its_slopes for cost in (objective.cost, objective.input_cost)):
            return start if objective.input_cost is None else self.solve(start, (self.state_rows, self.input_rows))
        for _ in range(MOST_STEPS):
            # Where the cost is flat, it stays.
            trials = point + np.append(0, 0.5 ** np.arange(12))[:, None] * (
                self.solve(point, self._cost_rows(point)) - point
            )
            error, unit = objective.setpoint.new_tensor(trials).split([self.n, self.p], 1)
            of_state = objective.error_cost(error * objective.states.half_range)
            point, last = trials[int((of_state + objective.effort(objective.inputs.from_unit(unit))).argmin())], point
            if np.abs(point - last).max() < LEAST_STEP:
                break
        return point

    def _least_drift(self) -> np.ndarray:
        """Return the setpoint, with the input that drifts least there. Part of an input's range may do nothing."""
        objective = self.objective
        units = np.vstack([np.zeros(self.p), *(size * np.eye(self.p) for size in np.linspace(-0.9, 0.9, 10))])
        states = objective.setpoint.expand(len(units), -1)
        reached = self.matcher.mean(
            states, disturbed(objective.inputs.from_unit(states.new_tensor(units)), self.disturbance)
        )
        drifts = objective.unit_error(reached).norm(dim=1).cpu().numpy()
        return np.concatenate([np.zeros(self.n), units[np.argmin(drifts)]])

    def in_own_units(self, point: np.ndarray) -> tuple[Tensor, Tensor]:
        error, unit = self.objective.setpoint.new_tensor(point).split([self.n, self.p])
        return self.objective.state(error), self.objective.inputs.from_unit(unit)

    def local(self, point: np.ndarray) -> Linearisation:
        state, input = self.in_own_units(point)
        return Linearisation(state, input, *self.matcher.linearise(state, torch.cat([input, self.disturbance])))

    def drift(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the drift, its Jacobian, and the model's standard deviation of it."""
        local, objective = self.local(point), self.objective
        scale = objective.states.half_range
        drift = objective.unit_error(local.next_state - local.state + objective.setpoint)
        slope = local.jacobian * torch.cat([scale, objective.inputs.half_range]) / scale[:, None]
        variance = (local.covariance.diagonal() - self.matcher.noise).clamp_min(0)
        # A linear mean fitted to noisy data is unsure too, which the GP around it does not know.
        deviation = (variance + self.matcher.noise / 9).sqrt() / scale
        drifts, slopes, deviations = all_on_host(drift, slope, deviation)
        slopes = slopes - np.eye(self.n, self.n + self.p)
        return drifts / self.drift_unit, slopes / self.drift_unit[:, None], deviations / self.drift_unit

    def unbounded_step(self, point: np.ndarray) -> np.ndarray:
        """Return the short Gauss–Newton step towards the setpoint that ignores the bounds."""
        n, (drift, slope, _) = self.n, self.drift(point)
        costs = np.hstack([self.state_rows[:, :n], np.zeros((n, self.p))]) / 100
        misses = np.concatenate([drift, costs @ point + self.state_rows[:, n] / 100, 0 * point])
        return -np.linalg.lstsq(np.vstack([slope, costs, SHORT_STEP * np.eye(len(point))]), misses, rcond=None)[0]

    def solve(self, start: np.ndarray, costs: tuple[np.ndarray, np.ndarray | None]) -> np.ndarray:
        """Return the equilibrium with the least costs of the state and, if it is given, of the input."""
        n, p, (of_state, of_input) = self.n, self.p, costs
        rows = [np.hstack([of_state[:, :n], np.zeros((n, p)), of_state[:, n:]])]
        # The faint pull towards the idle input picks one answer where many inputs hold the setpoint.
        idle = self.objective.unit_idle_input().cpu().numpy()
        rows.append(1e-4 * np.column_stack([np.eye(n + p), -np.pad(idle, (n, 0))]))
        if of_input is not None:
            rows.append(np.hstack([np.zeros((p, n)), of_input]))
        linear = np.vstack(rows) / 100
        limits = np.concatenate([np.full(n, 2.0), np.ones(p)])
        # The solver asks for the residuals and then for their Jacobian at the same point.
        drift = lru_cache(1)(lambda *point: self.drift(np.array(point)))
        return least_squares(
            lambda point: np.concatenate([drift(*point)[0], linear[:, :-1] @ point + linear[:, -1]]),
            start,
            lambda point: np.vstack([drift(*point)[1], linear[:, :-1]]),
            bounds=(-limits, limits),
            gtol=1e-13 if p == 1 else None,
            max_nfev=50,
        ).x


def _rows(form: np.ndarray) -> np.ndarray:
    """Return L ``(d, d + 1)`` such that |Lz|² is the form, up to a constant."""
    curvatures, axes = np.linalg.eigh(form[:-1, :-1])
    roots = np.sqrt(curvatures.clip(1e-8))
    return np.column_stack([roots[:, None] * axes.T, axes.T @ form[:-1, -1] / roots])
