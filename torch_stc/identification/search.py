"""Choose the order and the dead time, and whether the data support a slow load or any nonlinearity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..dynamics.kernel import spread_out
from .descent import Fit, descend
from .gaps import bridged, interpolated
from .records import Records
from .structure import NARROWEST, TYPICAL_LOAD, TYPICAL_WIDTH, Dynamics, Structure
from .subspace import guess_dead_time, guess_model

MOST_DEAD_TIME, MOST_HIDDEN = 10, 4
# Beyond BIC, a hidden state or a load must gain this much log likelihood per reading: every plan pays for it.
STATE_PRICE = 0.015
# A lag and a step of dead time can be the same model. The lag then wins.
DELAY_PRICE = 1.0
# Where no reading comes soon after a change, a response that first goes the wrong way fits as well as a dead time.
# It would mislead short holds, so it has a price, and the dead time a lower one.
SPARSE_DELAY_PRICE, INVERSE_PRICE, EARLY_STEPS = 0.2, 10.0, 6
# Where weather is measured, more of it is not. That error is slow, and one step's likelihood hardly tells the models
# that imitate it from the plant. So each reading also pays for the log error of a forecast.
FORECAST_WEIGHT = 0.25
# A nonlinear term must then gain so much log likelihood, and so much for each reading, since it meets other weather.
NONLINEAR_PRICE, NONLINEAR_PRICE_EACH = 50.0, 0.06
# A fit that starts from its neighbour's, and is then still so much worse per reading than the best, is not finished.
HOPELESS = 0.05
READINGS_PER_NUMBER = 2
# Sparse readings each tell more, since they lie farther apart.
MOST_CENTRES, READINGS_PER_CENTRE, SPARSE_READINGS_PER_CENTRE = 40, 8, 3
QUICK_ROUNDS, THOROUGH_ROUNDS = 12, 40


class Shape(NamedTuple):
    order: int
    dead_time: int
    loaded: bool = False


class Search:
    """The linear fits of some records, each made once."""

    def __init__(self, records: Records, *, hidden: bool = True) -> None:
        """Without ``hidden``, the readings are the whole state, and the input acts at once."""
        self.records, self._fits = records, dict[Shape, Fit]()
        self._most_hidden = MOST_HIDDEN * hidden
        self._most_dead_time = min(MOST_DEAD_TIME, int(records.lengths[0]) // 5) * hidden
        if records.sparse:
            filled, self._dead_time = bridged(records, self._most_dead_time)
            self._guessed_from = [filled, interpolated(records)]
        else:
            self._guessed_from, self._dead_time = [records], guess_dead_time(records, self._most_dead_time)

    def quick(self, hint: Shape) -> Fit:
        """Return a model of the given shape."""
        return self._best([self._linear(hint), self._with_rbfs(self._linear(hint), QUICK_ROUNDS)])

    def best(self, hint: Shape | None, *, thorough: bool) -> Fit:
        """Return the best model that a local search over shapes finds. Only a ``thorough`` one tries a load."""
        m, rounds = self.records.m, THOROUGH_ROUNDS if thorough else QUICK_ROUNDS
        shapes = [Shape(m, 0), Shape(m + 1, self._dead_time)]
        shape = self._climb(shapes + ([] if hint is None else [hint._replace(loaded=False)]))
        best = self._nonlinear(shape, rounds)
        if not thorough:
            return best

        # A load takes the place of up to two hidden states. It also imitates a nonlinearity, so it must beat that.
        orders = range(max(shape.order - 2, m), shape.order + 1)
        loaded = min((Shape(order, shape.dead_time, True) for order in orders), key=self._shape_score)
        if self._shape_score(loaded) < self._shape_score(shape):
            best = self._best([best, self._nonlinear(self._climb([loaded]), rounds)])
        return best

    def _nonlinear(self, shape: Shape, rounds: int) -> Fit:
        """Return the best model of this order or a lower one, with RBFs or without."""
        best = self._best([self._linear(shape), self._with_rbfs(self._linear(shape), rounds)])
        # A linear model spends hidden states on imitating a nonlinearity.
        for order in range(shape.order - 1, self.records.m - 1, -1):
            starts = [Shape(order, shape.dead_time + later, shape.loaded) for later in (0, 1)]
            lower = self._climb(starts, orders=(0,))
            rival = self._with_rbfs(self._linear(lower), rounds)
            if self._score(rival) >= self._score(best):
                break
            best, shape = rival, lower
        return best

    def _climb(self, shapes: list[Shape], orders: tuple[int, ...] = (0, 1, -1)) -> Shape:
        """Return the shape at which no neighbour scores better. A state may take the place of a step of dead time."""
        shape = None
        while True:
            best = min([each for each in shapes if self._allowed(each)] or shapes[:1], key=self._shape_score)
            if best == shape:
                return best
            shape, moves = best, [(0, 0), (0, -1), (0, 1), (1, 0), (1, -1), (-1, 0), (-1, 1)]
            shapes = [
                Shape(best.order + more, best.dead_time + later, best.loaded) for more, later in moves if more in orders
            ]

    def _allowed(self, shape: Shape) -> bool:
        (order, dead_time, _), m, p = shape, self.records.m, self.records.p + self.records.d
        supported = order == m or READINGS_PER_NUMBER * order * (m + p + 2) <= self.records.known.sum()
        return m <= order <= m + self._most_hidden and 0 <= dead_time <= self._most_dead_time and supported

    def _shape_score(self, shape: Shape) -> float:
        return self._score(self._linear(shape))

    def _linear(self, shape: Shape) -> Fit:
        if shape not in self._fits:
            starts = [guess_model(each, shape.order, shape.dead_time) for each in self._guessed_from]
            if kin := [
                fit for each, fit in self._fits.items() if each.order == shape.order and each.loaded <= shape.loaded
            ]:
                nearest = self._best(kin)
                starts.append((nearest.structure._replace(dead_time=shape.dead_time), nearest.theta))
            starts = [_with_load(*start) for start in starts] if shape.loaded else starts
            tried = self._best([descend(*start, np.ones(self.records.m), self.records, 2) for start in starts])
            rivals = [fit for each, fit in self._fits.items() if each.loaded == shape.loaded]
            hopeless = rivals and tried.loss - min(fit.loss for fit in rivals) > HOPELESS * self.records.known.sum()
            if not (hopeless and kin):
                tried = descend(tried.structure, tried.theta, tried.sizes, self.records, QUICK_ROUNDS)
            self._fits[shape] = tried
        return self._fits[shape]

    def _with_rbfs(self, linear: Fit, rounds: int) -> Fit:
        """Add radial basis functions where the data lie, and fit everything again."""
        readings_each = SPARSE_READINGS_PER_CENTRE if self.records.sparse else READINGS_PER_CENTRE
        count, points = min(MOST_CENTRES, len(self.records) // readings_each), linear.points
        if count < 4 or not np.isfinite(linear.loss):
            return linear
        # An on-off input drives the plant around the states at which it will rest. RBFs would be a guess there.
        if self.records.switched:
            structure = linear.structure._replace(bilinear=True)
            theta = linear.parts._replace(coupling=np.zeros((structure.p, structure.n, structure.n))).flat()
            return descend(structure, theta, linear.sizes, self.records, rounds)
        spread = points.std(0) + 1e-6
        centres = points[spread_out(torch.from_numpy(points / spread), count).numpy()]
        structure, n = linear.structure._replace(centres=centres, spread=spread), linear.structure.n
        widths = np.full(len(spread), np.log(TYPICAL_WIDTH - NARROWEST))
        theta = np.concatenate([linear.theta, widths, np.zeros(count * structure.m)])
        changes = (
            Dynamics(linear.structure, linear.structure.split(linear.theta[None]))(points[None])[0] - points[:, :n]
        )
        return descend(structure, theta, 0.1 * changes.std(0)[structure.ends] + 1e-9, self.records, rounds)

    def _best(self, fits: list[Fit]) -> Fit:
        return min(fits, key=self._score)

    def _score(self, fit: Fit) -> float:
        structure, count = fit.structure, self.records.known.sum()
        numbers = len(fit.theta) - fit.parts.weights.size
        price = STATE_PRICE * count * (structure.n + structure.loaded)
        if self.records.sparse:
            price += SPARSE_DELAY_PRICE * structure.dead_time + INVERSE_PRICE * _inverse_share(fit)
        else:
            price += DELAY_PRICE * structure.dead_time
        if self.records.d:
            price += count * (FORECAST_WEIGHT * np.log(fit.forecast_error) + STATE_PRICE * structure.loaded)
            price += (NONLINEAR_PRICE + NONLINEAR_PRICE_EACH * count) * (
                structure.bilinear or len(structure.centres) > 0
            )
        return fit.loss + numbers * np.log(count) / 2 + price


def _inverse_share(fit: Fit) -> float:
    """Return how far the first step after a change of input goes against the next few, as a share of those."""
    structure = fit.structure
    dynamics = Dynamics(structure, structure.split(fit.theta[None]))
    moves = [dynamics.input_gain[0, :, : structure.p]]
    with np.errstate(all="ignore"):
        for _ in range(EARLY_STEPS):
            moves.append(dynamics.flow[0] @ moves[-1])
        first, later = moves[0][: structure.m], np.mean(moves[1:], 0)[: structure.m]
        return float(np.nan_to_num((-first * later).clip(0).sum() / (later**2).sum()).clip(0, 2))


def _with_load(structure: Structure, theta: np.ndarray) -> tuple[Structure, np.ndarray]:
    """Return a linear model with a typical load, unless it has one."""
    if structure.loaded:
        return structure, theta
    return structure._replace(loaded=True), structure.split(theta)._replace(log_load=np.log(TYPICAL_LOAD)).flat()
