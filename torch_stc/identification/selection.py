"""Choose among a search's finalists by their held-out forecasts, and decide whether a log has unlogged events."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .descent import Fit
from .events import find_events
from .holdout import HeldOut, forecast_horizon, held_out
from .records import Records
from .search import Search, Shape

# A finalist whose log evidence is lower than the best by more than this for each reading is not worth its forecasts.
HOPELESS = 0.2
# A nonlinear term is used far from its data, and a load that cycles can imitate the response to an input that does.
# No fold tests either, so each must gain this much log error.
PRICE = 0.05
# Errors with heavier tails than this show that the model cannot be the plant. It is then fitted for longer predictions.
HEAVY_TAILS = 1.25
# With its events left out, a log must give forecasts whose errors are smaller by this factor.
EVENT_FACTOR = 2.0


class Candidate(NamedTuple):
    fit: Fit
    held_out: HeldOut
    score: float  # the log error of its held-out forecasts, less its log evidence for each reading


def choose(records: Records, hint: Shape | None, *, hidden: bool) -> list[Candidate]:
    """Return the finalists, best first."""
    ranked = _ranked(Search(records, hidden=hidden), hint)
    if (events := find_events(records)) is None:
        return ranked
    others = _ranked(Search(records.with_unknown_inputs(events), hidden=hidden), hint)
    # Both are judged between the events. If those are a nonlinearity, the first model does as well there.
    both = ranked[0].held_out, others[0].held_out
    between = np.isfinite(both[1].misses[: len(both[0].misses)])
    gain = both[0].log_error(between) - both[1].log_error(between)
    return others if gain > np.log(EVENT_FACTOR) else ranked


def _ranked(search: Search, hint: Shape | None) -> list[Candidate]:
    count, candidates, forecasts = search.records.counted.sum(), [], dict[tuple[int, bool, bool], HeldOut]()

    def penalty(fit: Fit) -> float:
        return search.score(fit) / count + PRICE * (fit.structure.loaded + (not fit.structure.is_linear))

    first, *others = sorted(search.finalists(hint), key=penalty)
    horizon = forecast_horizon(search.without_rbfs(first))
    for fit in (first, *others):
        # Forecasts hardly tell dead times apart, so the most probable one's stand for the others.
        kind = fit.structure.n, fit.structure.loaded, fit.structure.is_linear
        # Those with RBFs take ten times as long, so the RBFs must first be worth their price by the evidence.
        is_idle = len(fit.structure.centres) and penalty(fit) > penalty(search.without_rbfs(fit))
        if kind not in forecasts and (fit is first or not (is_idle or penalty(fit) > penalty(first) + HOPELESS)):
            forecasts[kind] = held_out(fit, horizon)
        if kind in forecasts:
            candidates.append(Candidate(fit, forecasts[kind], penalty(fit) + forecasts[kind].log_error()))

    best, *rivals = sorted(candidates, key=lambda each: each.score)
    if len(best.fit.structure.centres) and best.fit.filtered.tails() > HEAVY_TAILS and (slow := search.under_slow_gains(best.fit)):
        best = Candidate(slow, held_out(slow, horizon), best.score)
    return [best, *rivals]
