"""Sublevel sets of a value function, and uniform samples from them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from .._core.batches import on_host
from .._core.coordinates import Box, wrap_around
from .._core.tensors import CPU
from ..control.objective import Objective
from ..task import Task

# An ellipsoid is fitted to the lowest quarter, at least, of so many samples, and is this much wider than they are.
POOL, LEAST_KEPT, WIDER = 2000, 0.25, 1.1
PROPOSALS, MOST_ROUNDS = 4096, 1000
# A set with less than this share of the bounds, for each state, counts as empty.
LEAST_SHARE = 1e-3


class Ellipsoid(NamedTuple):
    centre: np.ndarray  # (m,)
    root: np.ndarray  # (m, m): from the unit ball

    @classmethod
    def around(cls, points: np.ndarray) -> Ellipsoid:
        fitted = cls(points.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(points.T))))
        return fitted._replace(root=WIDER * fitted.radii(points).max() * fitted.root)

    @property
    def share(self) -> float:
        """Its volume over that of the cube from −1 to 1."""
        m = len(self.centre)
        return math.exp(m / 2 * math.log(math.pi / 4) - gammaln(m / 2 + 1)) * float(self.root.diagonal().prod())

    def radii(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - self.centre) @ np.linalg.inv(self.root).T, axis=1)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        directions = random.standard_normal((count, len(self.centre)))
        lengths = random.random((count, 1)) ** (1 / len(self.centre))
        return self.centre + directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True) @ self.root.T


class Sample(NamedTuple):
    states: Tensor  # (S, m), on the CPU
    values: np.ndarray  # (S,)
    share: float  # of the bounds that the set covers


class Region(NamedTuple):
    """The states inside the bounds and the limits whose value is at most a level.

    A small one also lies in an ellipsoid that is fitted around it, since rejection from the bounds would hardly ever
    hit it.
    """

    task: Task
    value: Callable[[Tensor], Tensor]
    box: Box
    level: float = math.inf
    ellipsoid: Ellipsoid | None = None

    @classmethod
    def whole(cls, task: Task, value: Callable[[Tensor], Tensor]) -> Region:
        objective = Objective(task)
        bounds = objective.state(objective.region().T).T
        for index in task.angles:
            bounds[index] = bounds[index].clamp(bounds[index].mean() - math.pi, bounds[index].mean() + math.pi)
        return cls(task, value, Box(bounds))

    def contains(self, states: Tensor) -> np.ndarray:
        """Return it for ``(S, m)`` on the CPU."""
        return self._values(self._unit(states)) <= min(self.level, np.finfo(float).max)

    def sample(self, count: int, random: np.random.Generator) -> Sample | None:
        """Return independent and uniform states, or None if it has too few to find."""
        found, shape, m = [], self.ellipsoid, len(self.box.centre)
        for rounds in range(1, MOST_ROUNDS + 1):
            points = random.uniform(-1, 1, (PROPOSALS, m)) if shape is None else shape.sample(PROPOSALS, random)
            values = self._values(points)
            found.append(np.column_stack([points, values])[np.isfinite(values) & (values <= self.level)])
            if (hits := sum(map(len, found))) >= count:
                share = hits / (rounds * PROPOSALS) * (1 if shape is None else shape.share)
                chosen = np.vstack(found)[:count]
                return Sample(self.box.from_unit(torch.from_numpy(chosen[:, :m])), chosen[:, m], share)
        return None

    def below(self, level: float, kept: float, random: np.random.Generator) -> Region | None:
        """Return the lowest share ``kept`` of its part below a level, or None if that is as good as empty."""
        region = self
        while (pool := region.sample(POOL, random)) and pool.share > LEAST_SHARE ** len(self.box.centre):
            wanted = kept * np.mean(pool.values < level)
            lower = float(np.quantile(pool.values, max(wanted, LEAST_KEPT)))
            if lower >= region.level:
                return None
            shape = Ellipsoid.around(self._unit(pool.states)[pool.values <= lower])
            region = region._replace(level=lower, ellipsoid=shape if shape.share < 1 else None)
            if wanted >= LEAST_KEPT:
                return region
        return None

    def _unit(self, states: Tensor) -> np.ndarray:
        return self.box.to_unit(wrap_around(states, self.box.centre, self.task.angles)).numpy()

    def _values(self, points: np.ndarray) -> np.ndarray:
        """Return the value at unit points, or infinity outside the box and the ellipsoid."""
        inside, values = (np.abs(points) <= 1 + 1e-12).all(1), np.full(len(points), np.inf)
        if self.ellipsoid is not None:
            inside &= self.ellipsoid.radii(points) <= 1
        if inside.any():
            with torch.no_grad():
                values[inside] = on_host(self.value(self.box.from_unit(torch.as_tensor(points[inside], device=CPU))))
        return values
