"""Find the models that are worth comparing: orders and dead times, with a slow load or a nonlinearity and without."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..dynamics.kernel import spread_out
from .descent import Fit, descend
from .gains import slow_gains
from .gaps import bridged, interpolated
from .likelihood import Filtered
from .nominal import Nominal
from .records import Records
from .structure import NARROWEST, NOISES, TYPICAL_LOAD, TYPICAL_WIDTH, Structure
from .subspace import guess_dead_time, guess_model, uncorrected

MOST_DEAD_TIME, MOST_HIDDEN = 10, 4
# Beyond BIC, a hidden state or a load must gain this much log likelihood per reading: every plan pays for it.
LIKELIHOOD_PER_STATE = 0.015
# A lag and a step of dead time can be the same model. The lag then wins.
DELAY_PRICE = 1.0
# Where no reading comes soon after a change, a response that first goes the wrong way fits as well as a dead time.
# It would mislead short holds, so it has a price, and the dead time a lower one.
SPARSE_DELAY_PRICE, INVERSE_PRICE, EARLY_STEPS = 0.2, 10.0, 6
# A fit that starts from its neighbour's, and is then still so much worse than the best for each reading, and in all,
# is not finished.
HOPELESS, LEAST_HOPELESS = 0.05, 15.0
READINGS_PER_NUMBER = 2
# Sparse readings each tell more, since they lie farther apart.
LEAST_CENTRES, MOST_CENTRES, READINGS_PER_CENTRE, SPARSE_READINGS_PER_CENTRE = 4, 40, 8, 3
QUICK_ROUNDS, THOROUGH_ROUNDS = 12, 40


class Shape(NamedTuple):
    order: int
    dead_time: int
    loaded: bool = False


class Search:
    """Fits of some records. Each linear one is made once."""

    def __init__(self, records: Records, *, hidden: bool = True, nominal: Nominal | None = None) -> None:
        """Without ``hidden``, the readings are the whole state and the input acts at once. Equations fix the order."""
        self.records, self._nominal, self._fits = records, nominal, dict[Shape, Fit]()
        self._hopeless = max(HOPELESS * records.counted.sum(), LEAST_HOPELESS)
        self._lowest = records.m if nominal is None else nominal.n
        self._highest = records.m + MOST_HIDDEN * hidden if nominal is None else nominal.n
        self._most_dead_time = most_dead_time(records) * hidden
        readings_each = SPARSE_READINGS_PER_CENTRE if records.sparse else READINGS_PER_CENTRE
        self._centres = min(MOST_CENTRES, len(records) // readings_each)
        if records.sparse:
            filled, self._dead_time = bridged(records, self._most_dead_time)
            self._guessed_from = [filled, interpolated(records)]
        else:
            self._guessed_from, self._dead_time = [records], guess_dead_time(records, self._most_dead_time)

    def hinted(self, hint: Shape) -> Fit:
        """Return a model of the given shape."""
        return self._best(self._kinds(hint, QUICK_ROUNDS))

    def quick(self, hint: Shape | None) -> Fit:
        """Return the most probable model without a load that a local search over shapes finds."""
        return self._best(self._around(self._first_shape(hint), QUICK_ROUNDS))

    def linear(self, hint: Shape | None) -> Fit:
        """Return the most probable linear one."""
        return self._linear(self._first_shape(hint))

    def finalists(self, hint: Shape | None) -> list[Fit]:
        """Return the most probable models of each kind."""
        shape = self._first_shape(hint)
        fits = self._around(shape, THOROUGH_ROUNDS)
        if self._allowed(higher := shape._replace(order=shape.order + 1)):
            fits.append(self._linear(self._climb([higher], orders=(0,))))

        # A load takes the place of up to two hidden states.
        orders = range(max(shape.order - 2, self._lowest), shape.order + 1)
        loaded = min((Shape(order, shape.dead_time, True) for order in orders), key=self._shape_score)
        if self._shape_score(loaded) < self._shape_score(shape):
            fits += self._around(self._climb([loaded]), THOROUGH_ROUNDS)
        elif self._best(fits).structure.is_linear:
            fits.append(self._linear(loaded))
        else:
            fits += self._kinds(loaded, THOROUGH_ROUNDS)

        # A linear model is a poor guide to a nonlinear one's dead time, and a hidden state can make up for a wrong one.
        best = self._best(fits)
        lower = self._best([fit for fit in fits if fit.structure.n < best.structure.n] or [best])
        fits += self._at_other_dead_times(best)
        if lower is not best and self.score(lower) < self.score(best) + 4 * self._hopeless:
            fits += self._at_other_dead_times(lower)
        return list({id(fit): fit for fit in fits}.values())

    def linear_kin(self, fit: Fit) -> Fit:
        """Return the linear model of the same shape."""
        return self._linear(Shape(fit.structure.n, fit.structure.dead_time, fit.structure.loaded))

    def under_slow_gains(self, fit: Fit) -> Fit | None:
        """Return a model with RBFs, fitted again to predict further ahead, unless its filter already does.

        With a precise sensor, one step's likelihood spends the RBFs on quick details that they cannot explain.
        """
        linear, records = self.linear_kin(fit), self.records
        gains = (
            None if records.sparse else slow_gains(linear.structure, linear.theta, records.pattern, records.rounding)
        )
        if gains is None:
            return None
        start = Filtered(linear.structure, linear.theta, records, linear.filtered.states, gains)
        slow = self._with_rbfs(descend(start, linear.sizes, QUICK_ROUNDS), THOROUGH_ROUNDS)
        own = Filtered(slow.structure, slow.theta, records, slow.filtered.states)
        noises = slow.structure.entries(*NOISES)
        found = descend(own, slow.sizes, QUICK_ROUNDS, free=noises)
        if not np.isfinite(found.loss):
            return None
        return found._replace(origin=slow.origin.at(np.where(noises, found.theta, slow.origin.theta)))

    def _at_other_dead_times(self, fit: Fit) -> list[Fit]:
        """Return the same model, fitted again for a step less and a step more."""
        fits = []
        for dead_time in (fit.structure.dead_time - 1, fit.structure.dead_time + 1):
            if not 0 <= dead_time <= self._most_dead_time:
                continue
            linear = self._linear(Shape(fit.structure.n, dead_time, fit.structure.loaded))
            fits.append(self._of_the_same_kind(fit.structure, linear))
        return fits

    def _of_the_same_kind(self, structure: Structure, linear: Fit) -> Fit:
        if structure.bent:
            return self._with_bends(linear, THOROUGH_ROUNDS)
        if len(structure.centres):
            return self._with_rbfs(linear, THOROUGH_ROUNDS)
        return self._with_products(linear, THOROUGH_ROUNDS) if structure.bilinear else linear

    def _first_shape(self, hint: Shape | None) -> Shape:
        shapes = [Shape(self._lowest, 0), Shape(min(self._lowest + 1, self._highest), self._dead_time)]
        return self._climb(shapes + ([] if hint is None else [hint._replace(loaded=False)]))

    def _around(self, shape: Shape, rounds: int) -> list[Fit]:
        """Return models of this order and of lower ones, linear and not."""
        fits = self._kinds(shape, rounds)
        # A linear model spends hidden states on imitating a nonlinearity.
        for order in range(shape.order - 1, self._lowest - 1, -1):
            shape = self._climb([Shape(order, shape.dead_time + later, shape.loaded) for later in (0, 1)], orders=(0,))
            fits += (lower := self._kinds(shape, rounds))
            if self.score(self._best(lower)) > self.score(self._best(fits)) + 2 * self._hopeless:
                break
        return fits

    def _kinds(self, shape: Shape, rounds: int) -> list[Fit]:
        linear = self._linear(shape)
        return [linear, *(term(linear, rounds) for term in (self._with_bends, self._with_products, self._with_rbfs))]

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
        supported = order == self._lowest or READINGS_PER_NUMBER * order * (m + p + 2) <= self.records.counted.sum()
        return self._lowest <= order <= self._highest and 0 <= dead_time <= self._most_dead_time and supported

    def _shape_score(self, shape: Shape) -> float:
        return self.score(self._linear(shape))

    def _linear(self, shape: Shape) -> Fit:
        if shape not in self._fits:
            starts = [self._guess(each, shape) for each in self._guessed_from]
            kin = [fit for each, fit in self._fits.items() if each.order == shape.order and each.loaded <= shape.loaded]
            if kin:
                nearest = self._best(kin)
                starts.append((nearest.structure._replace(dead_time=shape.dead_time), nearest.theta))
            starts = [_with_load(*start) for start in starts] if shape.loaded else starts
            tried = self._best(
                [descend(Filtered(*start, self.records), np.ones(len(start[0].ends)), 2) for start in starts]
            )
            rivals = [fit for each, fit in self._fits.items() if each.loaded == shape.loaded]
            hopeless = rivals and tried.loss - min(fit.loss for fit in rivals) > self._hopeless
            # Corrections to equations that made up for a neighbour's dead time are a poor start.
            if not (hopeless and kin) or self._nominal is not None:
                tried = descend(tried.filtered, tried.sizes, QUICK_ROUNDS, damping=tried.damping)
            self._fits[shape] = tried
        return self._fits[shape]

    def _guess(self, records: Records, shape: Shape) -> tuple[Structure, np.ndarray]:
        if self._nominal is None:
            return guess_model(records, shape.order, shape.dead_time)
        return uncorrected(records, self._nominal, shape.dead_time)

    def _with_bends(self, linear: Fit, rounds: int) -> Fit:
        """Let each input be bent, unless one was only on or off, or equations say how it acts."""
        if self.records.switched or self._nominal or not self._may_curve(linear):
            return linear
        theta = linear.parts._replace(bends=np.zeros((self.records.p, 2))).flat()
        start = Filtered(linear.structure._replace(bent=True), theta, self.records, linear.filtered.states)
        return descend(start, linear.sizes, min(rounds, QUICK_ROUNDS))

    def _with_products(self, linear: Fit, rounds: int) -> Fit:
        """Let each input multiply the state."""
        if linear.structure.bilinear or not self._may_curve(linear):
            return linear
        structure = linear.structure._replace(bilinear=True)
        theta = linear.parts._replace(coupling=np.zeros((structure.p, structure.n, structure.n))).flat()
        return descend(Filtered(structure, theta, self.records, linear.filtered.states), linear.sizes, rounds)

    def _may_curve(self, linear: Fit) -> bool:
        return self._centres >= LEAST_CENTRES and bool(np.isfinite(linear.loss))

    def _with_rbfs(self, linear: Fit, rounds: int) -> Fit:
        """Add radial basis functions where the data lie, and fit everything again."""
        # An on-off input drives the plant around the states at which it will rest. RBFs would be a guess there.
        if self.records.switched or not self._may_curve(linear):
            return linear
        count, points = self._centres, linear.filtered.points
        spread = points.std(0) + 1e-6
        centres = points[spread_out(torch.from_numpy(points / spread), count).numpy()]
        structure, n = linear.structure._replace(centres=centres, spread=spread), linear.structure.n
        widths = np.full(len(spread), np.log(TYPICAL_WIDTH - NARROWEST))
        theta = np.concatenate([linear.theta, widths, np.zeros(count * len(structure.ends))])
        changes = linear.filtered.dynamics(points) - points[:, :n]
        start = Filtered(structure, theta, self.records, linear.filtered.states, linear.filtered.fixed)
        fit = descend(start, 0.1 * changes.std(0)[structure.ends] + 1e-9, rounds)
        return fit._replace(origin=start.at(np.where(structure.entries("log_widths"), fit.theta, theta)))

    def _best(self, fits: list[Fit]) -> Fit:
        return min(fits, key=self.score)

    def score(self, fit: Fit) -> float:
        """Return minus the log of its evidence, by BIC, and the prices of its shape."""
        structure, count = fit.structure, self.records.counted.sum()
        numbers = len(fit.theta) - fit.parts.weights.size
        price = LIKELIHOOD_PER_STATE * count * (structure.n + structure.loaded + np.count_nonzero(structure.later))
        if self.records.sparse:
            price += SPARSE_DELAY_PRICE * structure.dead_time + INVERSE_PRICE * _inverse_share(fit)
        else:
            price += DELAY_PRICE * structure.dead_time
        return fit.loss + numbers * np.log(count) / 2 + price


def most_dead_time(records: Records) -> int:
    return min(MOST_DEAD_TIME, int(records.lengths[0]) // 5)


def _inverse_share(fit: Fit) -> float:
    """Return how far the first step after a change of input goes against the next few, as a share of those."""
    structure, dynamics = fit.structure, fit.filtered.dynamics
    moves = [dynamics.input_gain[:, : structure.p]]
    with np.errstate(all="ignore"):
        for _ in range(EARLY_STEPS):
            moves.append(dynamics.flow @ moves[-1])
        first, later = moves[0][: structure.m], np.mean(moves[1:], 0)[: structure.m]
        return float(np.nan_to_num((-first * later).clip(0).sum() / (later**2).sum()).clip(0, 2))


def _with_load(structure: Structure, theta: np.ndarray) -> tuple[Structure, np.ndarray]:
    """Return a linear model with a typical load, unless it has one."""
    if structure.loaded:
        return structure, theta
    return structure._replace(loaded=True), structure.split(theta)._replace(log_load=np.log(TYPICAL_LOAD)).flat()
