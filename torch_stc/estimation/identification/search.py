"""Choose the order and the dead time, and whether the data support any nonlinearity."""

from __future__ import annotations

import numpy as np
import torch

from ...dynamics.kernel import spread_out
from .descent import Fit, descend
from .form import NARROWEST, TYPICAL_WIDTH, Dynamics
from .records import Records
from .subspace import guess_dead_time, guess_model

MOST_DEAD_TIME, MOST_HIDDEN = 10, 4
# Beyond BIC, a hidden state must gain this much log likelihood per reading: every plan pays for it.
STATE_PRICE = 0.015
# A lag and a step of dead time can be the same model. The lag then wins.
DELAY_PRICE = 1.0
READINGS_PER_NUMBER = 2
MOST_BUMPS, READINGS_PER_BUMP = 40, 8
QUICK_ROUNDS, THOROUGH_ROUNDS = 12, 40

Shape = tuple[int, int]  # an order and a dead time


class Search:
    """The linear fits of some records, each made once."""

    def __init__(self, records: Records) -> None:
        self.records, self._fits = records, dict[Shape, Fit]()
        self._most_dead_time = min(MOST_DEAD_TIME, int(records.lengths[0]) // 5)

    def quick(self, hint: Shape) -> Fit:
        """Return a model of the given shape."""
        return self._best([self._linear(hint), self._with_bumps(self._linear(hint), QUICK_ROUNDS)])

    def best(self, hint: Shape | None, *, thorough: bool) -> Fit:
        """Return the best model that a local search over shapes finds."""
        m = self.records.m
        shapes = [(m, 0), (m + 1, guess_dead_time(self.records, self._most_dead_time)), *filter(None, [hint])]
        shape = self._climb(shapes)
        rounds = THOROUGH_ROUNDS if thorough else QUICK_ROUNDS
        best = self._best([self._linear(shape), self._with_bumps(self._linear(shape), rounds)])
        # A linear model spends hidden states on imitating a nonlinearity.
        for order in range(shape[0] - 1, m - 1, -1):
            lower = self._climb([(order, shape[1]), (order, shape[1] + 1)], orders=(0,))
            rival = self._with_bumps(self._linear(lower), rounds)
            if self._score(rival) >= self._score(best):
                break
            best, shape = rival, lower
        return best

    def _climb(self, shapes: list[Shape], orders: tuple[int, ...] = (0, 1, -1)) -> Shape:
        """Return the shape at which no neighbour scores better. A state may take the place of a step of dead time."""
        shape = None
        while True:
            allowed = [each for each in shapes if self._allowed(each)] or shapes[:1]
            best = min(allowed, key=lambda each: self._score(self._linear(each)))
            if best == shape:
                return best
            shape, moves = best, [(0, -1), (0, 1), (1, 0), (1, -1), (-1, 0), (-1, 1)]
            shapes = [best, *((best[0] + more, best[1] + later) for more, later in moves if more in orders)]

    def _allowed(self, shape: Shape) -> bool:
        (order, dead_time), m, p = shape, self.records.m, self.records.p
        supported = order == m or READINGS_PER_NUMBER * order * (m + p + 2) <= self.records.known.sum()
        return m <= order <= m + MOST_HIDDEN and 0 <= dead_time <= self._most_dead_time and supported

    def _linear(self, shape: Shape) -> Fit:
        if shape not in self._fits:
            starts = [guess_model(self.records, *shape)]
            if kin := [fit for (order, _), fit in self._fits.items() if order == shape[0]]:
                nearest = self._best(kin)
                starts.append((nearest.form._replace(dead_time=shape[1]), nearest.theta))
            tried = self._best([descend(*start, np.ones(self.records.m), self.records, 2) for start in starts])
            self._fits[shape] = descend(tried.form, tried.theta, tried.sizes, self.records, QUICK_ROUNDS)
        return self._fits[shape]

    def _with_bumps(self, linear: Fit, rounds: int) -> Fit:
        """Add bumps where the data lie, and fit everything again."""
        count, points = min(MOST_BUMPS, len(self.records) // READINGS_PER_BUMP), linear.points
        if count < 4 or not np.isfinite(linear.loss):
            return linear
        spread = points.std(0) + 1e-6
        centres = points[spread_out(torch.from_numpy(points / spread), count).numpy()]
        form, n = linear.form._replace(centres=centres, spread=spread), linear.form.n
        widths = np.full(len(spread), np.log(TYPICAL_WIDTH - NARROWEST))
        theta = np.concatenate([linear.theta, widths, np.zeros(count * form.m)])
        changes = Dynamics(linear.form, linear.form.split(linear.theta[None]))(points[None])[0] - points[:, :n]
        return descend(form, theta, 0.1 * changes.std(0)[form.ends] + 1e-9, self.records, rounds)

    def _best(self, fits: list[Fit]) -> Fit:
        return min(fits, key=self._score)

    def _score(self, fit: Fit) -> float:
        form, count = fit.form, self.records.known.sum()
        numbers = len(fit.theta) - fit.parts.weights.size
        structure = STATE_PRICE * count * form.n + DELAY_PRICE * form.dead_time
        return fit.loss + numbers * np.log(count) / 2 + structure
