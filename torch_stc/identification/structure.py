"""The model that identification fits, and where each of its numbers lies in one flat vector θ.

The first m states are the readings. Each hidden state is the rate of an earlier state, its *parent*, which makes the
numbers unique. So only the m states without a child, the *ends*, have dynamics to learn:

    parent' = parent + pace × child + B u
    end'    = end + (x, 1) · slope + B u + Σ_k weight_k rbf_k(x, u)

Here u has the p chosen inputs and then the d measured disturbances. Only the former have dead times, noise and a load.

A bilinear term u N x may take the place of the RBFs, for an input whose effect depends on the state. It acts on the
parents too. An open valve also makes its radiator quicker, and that difference tells what the valve does half open.

A valve is often the only nonlinearity. For that, each input may be bent by its square and its cube before it acts.

A slow load may add to each input. It is the first of a pair that turns at a fitted frequency and is driven by noise,
so it covers a daily cycle as well as a random walk. Otherwise hidden states would have to stand in for it.

Under a user's equations every state is an end. Their change is added, so the slopes, B and N only correct them.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

if TYPE_CHECKING:
    from .nominal import Nominal

# In half-ranges. They keep covariances positive on a plant without noise.
LEAST_NOISE, LEAST_PROCESS_NOISE = 2e-5, 1e-6
# In standard deviations of the data: the narrowest basis function, and the middle of the prior.
NARROWEST, TYPICAL_WIDTH = 0.25, 1.5
# The middle of the prior on the load's numbers, in half-ranges of the input and in radians per step.
TYPICAL_LOAD = (5e-3, 0.1, 0.02)
# A faster cycle is the plant's own.
FASTEST_LOAD = 0.15
# The parts that act only through the Kalman gains.
NOISES = ("log_process_noise", "log_input_noise", "log_noise", "log_scatter")


class Parts(NamedTuple):
    """θ in pieces. Each may have leading batch dimensions."""

    slope: np.ndarray  # (ends, n + 1)
    input_gain: np.ndarray  # (n, p + d): B
    log_process_noise: np.ndarray  # (n,): the deviation of each state's own noise
    log_input_noise: np.ndarray  # (p,): of the input's
    log_noise: np.ndarray  # (m,): of the readings'
    start: np.ndarray  # (n − m,): the mean of the hidden states when a run starts
    earlier: np.ndarray  # (p,): the mean input before that
    log_scatter: np.ndarray  # (1,): the deviation of both from run to run
    log_load: np.ndarray  # (3,) or (0,): the load's noise per step, its deviation when a run starts, and its frequency
    shares: np.ndarray  # (q,): by which the parameters of a user's equations differ from the given ones
    bends: np.ndarray  # (p, 2), or (0, 2): what each input's square and cube add to it
    coupling: np.ndarray  # (p, n, n), or (0, n, n): N
    log_widths: np.ndarray  # (n + p + d,), or (0,) without RBFs
    weights: np.ndarray  # (K, ends)

    @property
    def process_noise(self) -> np.ndarray:
        return np.exp(2 * self.log_process_noise) + LEAST_PROCESS_NOISE**2

    @property
    def input_variance(self) -> np.ndarray:
        return np.exp(2 * self.log_input_noise)

    @property
    def noise(self) -> np.ndarray:
        return np.exp(2 * self.log_noise) + LEAST_NOISE**2

    @property
    def scatter(self) -> np.ndarray:
        return np.exp(2 * self.log_scatter)

    def flat(self) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in self])


class Structure(NamedTuple):
    """What stays fixed during one fit."""

    m: int
    p: int
    dead_time: int  # the shortest
    parents: tuple[int, ...]  # of each hidden state
    paces: np.ndarray  # (n − m,): chosen so that the hidden states vary by about 1
    centres: np.ndarray  # (K, n + p + d)
    spread: np.ndarray  # (n + p + d,): the deviation of (x, u) in the data
    loaded: bool = False
    bilinear: bool = False
    bent: bool = False
    nominal: Nominal | None = None
    later: np.ndarray | int = 0  # (p,): the steps by which each input's dead time is longer

    @property
    def n(self) -> int:
        return self.m + len(self.parents) if self.nominal is None else self.nominal.n

    @property
    def d(self) -> int:
        return len(self.spread) - self.n - self.p

    @property
    def dead_times(self) -> np.ndarray:
        return np.full(self.p, self.dead_time) + self.later

    @property
    def ends(self) -> list[int]:
        return [index for index in range(self.n) if index not in self.parents]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each of the ``Parts``."""
        m, n, p, ends, count = self.m, self.n, self.p, self.n - len(self.parents), len(self.centres)
        linear = [(ends, n + 1), (n, p + self.d), (n,), (p,), (m,), (n - m,), (p,), (1,)]
        optional = [(len(TYPICAL_LOAD) * self.loaded,), (self.nominal.count if self.nominal else 0,)]
        curved = [(p * self.bent, 2), (p * self.bilinear, n, n), (len(self.spread) * bool(count),), (count, ends)]
        return [*linear, *optional, *curved]

    @property
    def is_linear(self) -> bool:
        """Whether it has no terms beyond the plainest model's. Under equations, that has the products."""
        return not (self.bent or (self.bilinear and self.nominal is None) or len(self.centres))

    def entries(self, *names: str) -> np.ndarray:
        """Return which entries of θ belong to some of the ``Parts``."""
        return np.repeat([name in names for name in Parts._fields], [math.prod(shape) for shape in self.shapes])

    def split(self, theta: np.ndarray) -> Parts:
        """Return the pieces of ``(..., size)``."""
        pieces, done = [], 0
        for shape in self.shapes:
            pieces.append(theta[..., done : done + math.prod(shape)].reshape(*theta.shape[:-1], *shape))
            done += math.prod(shape)
        return Parts(*pieces)

    def coefficients(self, parts: Parts) -> np.ndarray:
        """Return the map ``(..., n, F)`` to the next state from x, u, 1, and any powers of u, u ⊗ x and RBFs."""
        batch, n, ends = parts.slope.shape[:-2], self.n, np.eye(self.n)[:, self.ends]
        flow = np.eye(n)
        flow[list(self.parents), self.m + np.arange(len(self.parents))] += self.paces
        of_ends = ends @ parts.slope
        of_products = np.moveaxis(parts.coupling, -1, -3).reshape(*batch, n, n * self.p * self.bilinear)
        of_powers = parts.input_gain[..., : self.p * self.bent, None] * parts.bends[..., None, :, :]
        of_rbfs = ends @ parts.weights.swapaxes(-1, -2)
        return np.concatenate(
            [
                flow + of_ends[..., :n],
                parts.input_gain,
                of_ends[..., n:],
                of_powers.reshape(*batch, n, -1),
                of_products,
                of_rbfs,
            ],
            -1,
        )

    def linear_part(self, parts: Parts, coefficients: np.ndarray) -> np.ndarray:
        """Return the slopes ``(..., n, D)`` among the coefficients, plus the mean ones of any equations."""
        slopes = coefficients[..., : len(self.spread)]
        return slopes if self.nominal is None else slopes + self.nominal.slopes(parts.shares)

    def cycle(self, parts: Parts) -> np.ndarray:
        """Return the map of the load's pairs over a step, ``(..., 2 p, 2 p)``. The first p entries act."""
        if not self.loaded:
            return np.zeros((*parts.slope.shape[:-2], 0, 0))
        frequency = np.exp(parts.log_load[..., 2, None, None]).clip(max=FASTEST_LOAD)
        quarter_turn = np.eye(2 * self.p, k=self.p) - np.eye(2 * self.p, k=-self.p)
        return np.cos(frequency) * np.eye(2 * self.p) + np.sin(frequency) * quarter_turn


class Dynamics:
    """The next state under one θ, at N points (x, u) with D entries."""

    def __init__(self, structure: Structure, theta: np.ndarray) -> None:
        self._structure, parts = structure, structure.split(theta)
        self.coefficients, self.cycle = structure.coefficients(parts), structure.cycle(parts)
        self.flow, self.input_gain = np.split(structure.linear_part(parts, self.coefficients), [structure.n], 1)
        self._shares = parts.shares
        self._bends, self._coupling, self._weights = (
            parts.bends,
            parts.coupling,
            self.coefficients[:, self._first_rbf :],
        )
        self.widths = structure.spread * (NARROWEST + np.exp(parts.log_widths) if len(structure.centres) else 1)

    @property
    def _first_rbf(self) -> int:
        return self.coefficients.shape[1] - len(self._structure.centres)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the next states ``(N, n)``."""
        return self.features(points) @ self.coefficients.T + self.of_equations(points)

    def of_equations(self, points: np.ndarray) -> np.ndarray:
        """Return what a user's equations add to those."""
        nominal = self._structure.nominal
        return np.zeros((1, 1)) if nominal is None else nominal.change(points, self._shares)

    def linear(self, points: np.ndarray) -> np.ndarray:
        """Return the same without the nonlinear terms of its own."""
        size = points.shape[1]
        return points @ self.coefficients[:, :size].T + self.coefficients[:, size] + self.of_equations(points)

    def features(self, points: np.ndarray) -> np.ndarray:
        """Return ``(N, F)``."""
        structure, count, n = self._structure, len(points), self._structure.n
        inputs, features = points[:, n : n + structure.p, None], [points, np.ones((count, 1))]
        if structure.bent:
            features.append(np.dstack([inputs * inputs, inputs * inputs * inputs]).reshape(count, 2 * structure.p))
        if structure.bilinear:
            features.append((inputs * points[:, None, :n]).reshape(count, n * structure.p))
        if len(structure.centres):
            squares = cdist(points / self.widths, structure.centres / self.widths, "sqeuclidean")
            features.append(np.exp(-np.minimum(squares, 200) / 2))
        return np.hstack(features)

    def jacobians(self, points: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return the derivatives ``(N, n, D)`` by the points."""
        structure, n, p = self._structure, self._structure.n, self._structure.p
        jacobians = np.tile(self.coefficients[:, : points.shape[1]], (len(points), 1, 1))
        if structure.bent:
            inputs, (square, cube) = points[:, None, n : n + p], self._bends.T
            jacobians[..., n : n + p] *= 1 + inputs * (2 * square + 3 * cube * inputs)
        if structure.bilinear:
            jacobians[..., :n] += np.tensordot(points[:, n : n + p], self._coupling, 1).swapaxes(1, 2)
            jacobians[..., n : n + p] += np.tensordot(points[:, :n], self._coupling, (1, 1)).swapaxes(1, 2)
        if len(structure.centres):
            total, first = (self._moment(features, power) for power in (0, 1))
            jacobians += (first - total * points[:, None]) / self.widths**2
        if structure.nominal is not None:
            jacobians += structure.nominal.jacobians(points, self._shares)
        return jacobians

    def by_widths(self, points: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return the derivatives ``(N, n, D)`` by the RBFs' ``log_widths``."""
        total, first, second = (self._moment(features, power) for power in (0, 1, 2))
        squares = second - 2 * first * points[:, None] + total * points[:, None] ** 2
        return squares * (self.widths - NARROWEST * self._structure.spread) / self.widths**3

    def _moment(self, features: np.ndarray, power: int) -> np.ndarray:
        """Return the sum ``(N, n, D)`` of each weighted RBF times a power of its centre."""
        weighted = self._weights.T[..., None] * self._structure.centres[:, None] ** power
        return np.tensordot(features[:, self._first_rbf :], weighted, 1)
