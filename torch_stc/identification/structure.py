"""The model that identification fits, and where each of its numbers lies in one flat vector θ.

The first m states are the readings. Each hidden state is the rate of an earlier state, its *parent*, which makes the
numbers unique. So only the m states without a child, the *ends*, have dynamics to learn:

    parent' = parent + pace × child + B u
    end'    = end + (x, 1) · slope + B u + Σ_k weight_k rbf_k(x, u)

Here u has the p chosen inputs and then the d measured disturbances. Only the former have dead time, noise and a load.

An input that was only on or off gets a bilinear term u N x in place of the RBFs. An open valve also makes its
radiator quicker, and that difference tells what the valve does half open.

A slow load may add to each input. It is the first of a pair that turns at a fitted frequency and is driven by noise,
so it covers a daily cycle as well as a random walk. Otherwise hidden states would have to stand in for it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

# In half-ranges. They keep covariances positive on a plant without noise.
LEAST_NOISE, LEAST_PROCESS_NOISE = 2e-5, 1e-6
# In standard deviations of the data: the narrowest basis function, and the middle of the prior.
NARROWEST, TYPICAL_WIDTH = 0.25, 1.5
# The middle of the prior on the load's numbers, in half-ranges of the input and in radians per step.
TYPICAL_LOAD = (5e-3, 0.1, 0.02)
# A faster cycle is the plant's own.
FASTEST_LOAD = 0.15


class Parts(NamedTuple):
    """θ in pieces. Each may have leading batch dimensions."""

    slope: np.ndarray  # (m, n + 1)
    input_gain: np.ndarray  # (n, p + d): B
    log_process_noise: np.ndarray  # (n,): the deviation of each state's own noise
    log_input_noise: np.ndarray  # (p,): of the input's
    log_noise: np.ndarray  # (m,): of the readings'
    start: np.ndarray  # (n − m,): the mean of the hidden states when a run starts
    earlier: np.ndarray  # (p,): the mean input before that
    log_scatter: np.ndarray  # (1,): the deviation of both from run to run
    log_load: np.ndarray  # (3,) or (0,): the load's noise per step, its deviation when a run starts, and its frequency
    coupling: np.ndarray  # (p, n, n), or (0, n, n): N
    log_widths: np.ndarray  # (n + p + d,), or (0,) without RBFs
    weights: np.ndarray  # (K, m)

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
    dead_time: int
    parents: tuple[int, ...]  # of each hidden state
    paces: np.ndarray  # (n − m,): chosen so that the hidden states vary by about 1
    centres: np.ndarray  # (K, n + p + d)
    spread: np.ndarray  # (n + p + d,): the deviation of (x, u) in the data
    loaded: bool = False
    bilinear: bool = False

    @property
    def n(self) -> int:
        return self.m + len(self.parents)

    @property
    def d(self) -> int:
        return len(self.spread) - self.n - self.p

    @property
    def ends(self) -> list[int]:
        return [index for index in range(self.n) if index not in self.parents]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each of the ``Parts``."""
        m, n, p, count = self.m, self.n, self.p, len(self.centres)
        linear = [(m, n + 1), (n, p + self.d), (n,), (p,), (m,), (n - m,), (p,), (1,)]
        optional = [(len(TYPICAL_LOAD) * self.loaded,), (p * self.bilinear, n, n)]
        return [*linear, *optional, (len(self.spread) * bool(count),), (count, m)]

    def split(self, theta: np.ndarray) -> Parts:
        """Return the pieces of ``(..., size)``."""
        shapes = self.shapes
        pieces = np.split(theta, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
        return Parts(*(piece.reshape(*theta.shape[:-1], *shape) for piece, shape in zip(pieces, shapes, strict=True)))


class Dynamics:
    """The next state, for P settings of θ at once."""

    def __init__(self, structure: Structure, parts: Parts) -> None:
        n, count = structure.n, len(parts.slope)
        self.flow, self.input_gain = np.tile(np.eye(n), (count, 1, 1)), parts.input_gain
        self.flow[:, list(structure.parents), np.arange(structure.m, n)] += structure.paces
        self.flow[:, structure.ends] += parts.slope[..., :n]
        self._linear = np.concatenate([self.flow, self.input_gain], 2).transpose(0, 2, 1).copy()
        self._offset = np.zeros((count, 1, n))
        self._offset[:, 0, structure.ends] = parts.slope[..., n]
        # The map of the load's pairs over a step, ``(P, 2 p, 2 p)``. The first p entries act.
        self.cycle = np.zeros((count, 0, 0))
        if structure.loaded:
            frequency = np.exp(parts.log_load[:, 2]).clip(max=FASTEST_LOAD)
            cos, sin = np.cos(frequency), np.sin(frequency)
            self.cycle = np.kron(np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1), np.eye(structure.p))
        self._coupling = parts.coupling.reshape(count, -1, n) if structure.bilinear else None
        self._nonlinear = len(structure.centres) > 0
        if self._nonlinear:
            precision = (structure.spread * (NARROWEST + np.exp(parts.log_widths)))[:, None] ** -2.0
            # Each exponent is linear in z and z², so all of them are one matrix product.
            pulls = structure.centres * precision
            self._exponents = np.concatenate([pulls, np.broadcast_to(-precision / 2, pulls.shape)], 2)
            self._exponents = self._exponents.transpose(0, 2, 1).copy()
            self._constants = -(pulls * structure.centres).sum(2)[:, None] / 2
            self._weights = parts.weights @ np.eye(n)[structure.ends]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the next states ``(P, E, n)`` from (x, u), ``(P, E, n + p + d)``."""
        result = self.linear(points)
        if self._coupling is not None:
            n = self._coupling.shape[2]
            products = points[..., n : n + self._coupling.shape[1] // n, None] * points[..., None, :n]
            result += products.reshape(*points.shape[:2], -1) @ self._coupling
        if self._nonlinear:
            exponents = np.concatenate([points, points * points], 2) @ self._exponents
            exponents += self._constants
            result += np.exp(np.maximum(exponents, -100, out=exponents), out=exponents) @ self._weights
        return result

    def linear(self, points: np.ndarray) -> np.ndarray:
        """Return the same without the bilinear term and the RBFs."""
        return points @ self._linear + self._offset
