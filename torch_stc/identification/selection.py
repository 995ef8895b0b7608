"""Choose among a search's finalists by their held-out forecasts, and decide whether a log has unlogged events."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .descent import Fit
from .events import find_events
from .holdout import HeldOut, forecast_horizon, held_out
from .records import Records
from .search import Search, Shape

# A finalist whose log evidence is lower than the best by more than this for each reading is not worth its forecasts.
HOPELESS = 0.2
# What each part must gain in log error, beyond its evidence, since it can imitate something else in all folds alike: a
# hidden state a load, a load the response to an input that cycles, and a nonlinear term whatever comes with a region.
STATE_PRICE, LOAD_PRICE, NONLINEAR_PRICE = 0.05, 0.04, 0.05
# Errors with heavier tails than this show that the model cannot be the plant. It is then fitted for longer predictions.
HEAVY_TAILS = 1.25
# With its events left out, a log must give forecasts whose errors are smaller by this factor.
EVENT_FACTOR = 2.0


class Candidate(NamedTuple):
    fit: Fit
    held_out: HeldOut
    score: float  # the log error of its held-out forecasts, less its log evidence for each reading


def choose(records: Records, hint: Shape | None, search_in: Callable[[Records], Search]) -> list[Candidate]:
    """Return the finalists, best first."""
    ranked = _ranked(search_in(records), hint)
    if (events := find_events(records)) is None:
        return ranked
    search, with_all = search_in(records.with_unknown_inputs(events)), ranked[0].held_out
    without = held_out(search.linear(hint), len(with_all.misses))
    # Both are judged between the events. If those are a nonlinearity, the first model does as well there.
    gain = with_all.log_error(np.isfinite(without.misses)) - without.log_error()
    return _ranked(search, hint) if gain > np.log(EVENT_FACTOR) else ranked


def _ranked(search: Search, hint: Shape | None) -> list[Candidate]:
    count, candidates, forecasts = search.records.counted.sum(), [], dict[Hashable, HeldOut]()

    def penalty(fit: Fit) -> float:
        return search.score(fit) / count + _price(fit)

    first, *others = sorted(search.finalists(hint), key=penalty)
    horizon = forecast_horizon(first)
    for fit in (first, *others):
        # Forecasts hardly tell dead times apart, so the most probable one's stand for the others.
        kind = tuple(fit.structure.shapes)
        is_idle = not fit.structure.is_linear and search.score(fit) > search.score(search.linear_kin(fit))
        if kind not in forecasts and (fit is first or not (is_idle or penalty(fit) > penalty(first) + HOPELESS)):
            forecasts[kind] = held_out(fit, horizon)
        if kind in forecasts:
            candidates.append(Candidate(fit, forecasts[kind], penalty(fit) + forecasts[kind].log_error()))

    ranked = sorted(candidates, key=lambda each: each.score)
    return [_for_longer_predictions(search, ranked, horizon), *ranked[1:]]


def _for_longer_predictions(search: Search, ranked: list[Candidate], horizon: int) -> Candidate:
    """Return the best candidate, fitted under a slow filter if it cannot be the plant.

    A load follows such a misfit from step to step, and so wins in evidence without being real. So the same order is
    fitted with a load and without, and only forecasts decide.
    """
    best = ranked[0]
    if not len(best.fit.structure.centres) or best.fit.filtered.tails() <= HEAVY_TAILS:
        return best
    alike = [each.fit for each in ranked if each.fit.structure.n == best.fit.structure.n]
    unloaded = [fit for fit in alike if len(fit.structure.centres) and not fit.structure.loaded]
    slow = map(search.under_slow_gains, [best.fit, *unloaded[: best.fit.structure.loaded]])
    refitted = [Candidate(fit, held_out(fit, horizon), best.score) for fit in slow if fit is not None]
    return min(refitted, key=lambda each: each.held_out.log_error() + _price(each.fit), default=best)


def _price(fit: Fit) -> float:
    structure = fit.structure
    return STATE_PRICE * structure.n + LOAD_PRICE * structure.loaded + NONLINEAR_PRICE * (not structure.is_linear)
