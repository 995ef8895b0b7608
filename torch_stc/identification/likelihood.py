"""The prediction-error likelihood of a parameter vector θ. It holds in closed loop, and on unstable plants.

Each filtered state is a function of the one before it. Those N equations are solved together, by Newton's method. Their
Jacobian is a banded triangle, so LAPACK passes through the steps, and the same matrix gives all derivatives by θ.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtbtrs

from .gains import Gains, kalman_gains
from .records import Records
from .structure import Dynamics, Structure

# A miss of more deviations than this counts only by its logarithm.
OUTLYING = 3.0
# In deviations. One wild reading must not widen every band.
LARGEST_ERROR = 10.0
# Newton's method ends when no equation is off by more than this.
TOLERANCE, MOST_ITERATIONS = 1e-8, 25
NUDGE = 1e-7


class Filtered:
    """The N steps of some records, as one θ sees them. A filter that diverges has an infinite loss.

    Args:
        structure: Of the model.
        theta: Its numbers.
        records: The data.
        guess: The ``states`` of a similar θ.
        fixed: Gains to take in place of its own.

    Attributes:
        states: At the start of each step: the state, and then any load, ``(N, z)``.
        inputs: The logged ones that act in each step, ``(N, p + d)``.
        points: The state and the inputs with the load, ``(N, n + p + d)``.
        errors: Of predicting the readings at its end, in deviations, ``(m, N)``.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        structure: Structure,
        theta: np.ndarray,
        records: Records,
        guess: np.ndarray | None = None,
        fixed: Gains | None = None,
    ) -> None:
        self.structure, self.theta, self.records, self.fixed = structure, theta, records, fixed
        self.dynamics, self._parts = Dynamics(structure, theta), structure.split(theta)
        # Only the numbers before the nonlinear terms move the gains.
        self._nudged_count = 0 if fixed else len(theta) - sum(part.size for part in self._parts[-4:])
        tables = fixed or kalman_gains(
            structure, structure.split(nudged(theta)[: self._nudged_count + 1]), records.pattern, records.rounding
        )
        self._tables, (self._gains, self._whiteners) = (
            tables,
            (table[0].take(records.pattern.places, 2) for table in tables),
        )
        self._before_the_run = records.ages[:, None] < structure.dead_times
        self.inputs = records.in_order(records.acting(structure.dead_time))
        np.copyto(self.inputs[:, : structure.p], self._parts.earlier, where=self._before_the_run)

        self.states = np.zeros((len(records.ages), self._gains.shape[1])) if guess is None else guess
        if guess is None and structure.nominal is not None:
            self.states[:, : structure.m] = records.in_order(records.filled)
        for _ in range(MOST_ITERATIONS):
            residuals = self._updated() - self.states
            if not (worst := np.abs(residuals).max()) > TOLERANCE:
                break
            self.states = self.states + self._solved(residuals[None])[0]
        self.errors = _times(self._whiteners, self._misses) * (1 if worst <= TOLERANCE else np.nan)

    def at(self, theta: np.ndarray) -> Filtered:
        """Return the same for a θ nearby."""
        guess = self.states if np.isfinite(self.errors).all() else None
        return Filtered(self.structure, theta, self.records, guess, self.fixed)

    def loss(self, counted: np.ndarray) -> float:
        """Return the negative log likelihood of the ``counted`` readings ``(m, N)``, up to a constant."""
        squares = (self.errors[counted] / OUTLYING) ** 2
        robust = OUTLYING**2 * (np.minimum(squares, 1) + np.log(np.maximum(squares, 1))) / 2
        loss = robust.sum() - np.log(self._whiteners.diagonal().T[counted]).sum()
        return float(loss) if np.isfinite(loss) else np.inf

    def tails(self) -> float:
        """Return the mean square of the errors, at least 1. The loss discounts the large ones, and this does not."""
        return max(1.0, float(np.mean(np.fmin(np.abs(self.errors[self.records.counted]), LARGEST_ERROR) ** 2)))

    def derivatives(self, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient of that by θ, and the Fisher information."""
        rows, errors = np.flatnonzero(counted), self.errors[counted]
        by_error, by_scale = (part.reshape(len(part), counted.size).take(rows, 1) for part in self._slopes)
        weighted = by_error / np.maximum((errors / OUTLYING) ** 2, 1)
        gradient, information = weighted @ errors, weighted @ by_error.T
        gradient[: len(by_scale)] += by_scale.sum(1)
        information[: len(by_scale), : len(by_scale)] += by_scale @ by_scale.T
        return _finite(gradient), _finite(information)

    def _updated(self) -> np.ndarray:
        """Return what the filter makes of each of the ``states``, in the place of the one after it."""
        structure, records, m, n = self.structure, self.records, self.structure.m, self.structure.n
        self.points, load = np.hstack([self.states[:, :n], self.inputs]), self.states[:, n:]
        self.points[:, n : n + structure.p * structure.loaded] += load[:, : structure.p]
        self._features = self.dynamics.features(self.points)
        reached = self.dynamics.coefficients @ self._features.T + self.dynamics.of_equations(self.points).T
        predicted = np.vstack([reached, self.dynamics.cycle @ load.T])
        misses = records.targets - records.target_turns - predicted[:m]
        # A sensor at the end of its range says only that the state is there or beyond.
        low, high = records.reach.T[..., None]
        saturated = ((records.targets <= low) & (misses > 0)) | ((records.targets >= high) & (misses < 0))
        self._used = np.isfinite(records.targets) & ~saturated
        self._misses = np.where(self._used, misses, 0)
        predicted[:m] += records.target_turns
        updated = np.roll(predicted + (self._gains * self._misses[:, None]).sum(0), 1, 1).T
        starts = records.ages == 0
        updated[starts] = 0
        updated[starts, :m], updated[starts, m:n] = records.readings[0], self._parts.start
        return updated

    def _flows(self) -> np.ndarray:
        """Return the derivatives ``(N, z, z)`` of each prediction by its state."""
        structure, n, (count, size) = self.structure, self.structure.n, self.states.shape
        self._jacobians = self.dynamics.jacobians(self.points, self._features)
        if not structure.loaded:
            return self._jacobians[..., :n]
        flows = np.zeros((count, size, size))
        flows[:, :n, : n + structure.p], flows[:, n:, n:] = self._jacobians[..., : n + structure.p], self.dynamics.cycle
        return flows

    def _solved(self, sources: np.ndarray, flows: np.ndarray | None = None) -> np.ndarray:
        """Return the changes of the states that Q ``sources`` ``(Q, N, z)`` cause, as the filter carries them on."""
        flows, (count, size) = self._flows() if flows is None else flows, self.states.shape
        carried = flows - (self._gains * self._used[:, None]).T @ flows[:, : self.structure.m]
        carried[np.roll(self.records.ages == 0, -1)] = 0
        bands = np.zeros((count, size, 2 * size))
        for column in range(size):
            bands[:, column, size - column : 2 * size - column] = -carried[..., column]
        columns = np.ascontiguousarray(sources).reshape(len(sources), -1).T
        solved = dtbtrs(bands.reshape(-1, 2 * size).T, columns, uplo="L", diag="U", overwrite_b=True)[0]
        return solved.T.reshape(sources.shape)

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives ``(size, m, N)`` of the errors, and those of the log deviations by the first entries of θ."""
        structure, m, nudges = self.structure, self.structure.m, slice(self._nudged_count)
        flows, places = self._flows(), self.records.pattern.places
        by_gains, by_whiteners = (_finite((table[1:] - table[0]) / NUDGE) for table in self._tables)
        direct = self._direct_slopes()

        sources = direct.copy()
        for sensor in range(m):
            sources -= self._gains[sensor] * self._used[sensor] * direct[:, sensor, None]
            sources[nudges] += by_gains[:, sensor].take(places, 2) * self._misses[sensor]
        sources = np.roll(sources, 1, 2).swapaxes(1, 2)
        starts = self.records.ages == 0
        sources[:, starts] = 0
        sources[:, starts, m : structure.n] = structure.split(np.eye(len(self.theta))).start[:, None]
        of_states = self._solved(sources, flows).swapaxes(1, 2)

        of_misses = (
            -(direct[:, :m] + _times(np.ascontiguousarray(flows[:, :m].transpose(1, 2, 0)), of_states)) * self._used
        )
        by_whiteners = by_whiteners.take(places, 3)
        by_error = _times(self._whiteners, of_misses)
        by_error[nudges] += _times(by_whiteners, self._misses)
        by_scale = -by_whiteners.diagonal(0, 1, 2) / self._whiteners.diagonal()
        return by_error, by_scale.swapaxes(1, 2)

    def _direct_slopes(self) -> np.ndarray:
        """Return the derivatives ``(size, z, N)`` of each prediction by θ, with its state held."""
        structure, n, size = self.structure, self.structure.n, len(self.theta)
        parts, places = structure.split(nudged(self.theta)), structure.split(np.arange(size))
        by_coefficients, by_cycle = (
            (part[1:] - part[0]) / NUDGE for part in (structure.coefficients(parts), structure.cycle(parts))
        )
        direct = np.tensordot(by_coefficients, self._features, (2, 1))
        direct[places.earlier] += self._jacobians[..., n : n + structure.p].T * self._before_the_run.T[:, None]
        if structure.nominal is not None:
            direct[places.shares] += structure.nominal.by_shares(self.points, self._parts.shares)
        if len(structure.centres):
            direct[places.log_widths] += self.dynamics.by_widths(self.points, self._features).T
        if not structure.loaded:
            return direct
        return np.concatenate([direct, np.tensordot(by_cycle, self.states[:, n:], (2, 1))], 1)


def nudged(theta: np.ndarray) -> np.ndarray:
    """Return θ, and then θ with each entry nudged in turn."""
    return theta + NUDGE * np.eye(len(theta) + 1, len(theta), -1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the products of ``(..., a, b, N)`` and ``(..., b, N)``. With so few columns a loop beats ``einsum``."""
    total = matrices[..., 0, :] * vectors[..., None, 0, :]
    for column in range(1, vectors.shape[-2]):
        total += matrices[..., column, :] * vectors[..., None, column, :]
    return total


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0.0)
