"""Random plants with random sensors and options, each beside LQG on its true equations, tuned on the scored runs."""

from functools import partial

import numpy as np

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support.common import quietly
from .support.random_plants import Case

# Times the rival's total: a case has failed above the first, and is sound up to the second.
FAILURE, SOUND = 1.5, 1.15
OVERALL = Table(
    "zoo",
    "Plants",
    Column("Median ÷ LQG", better=LOWER, summary=partial(np.quantile, q=0.5, method="higher")),
    Column("90th percentile", better=LOWER, summary=partial(np.quantile, q=0.9, method="higher")),
    Column("Beat LQG", ".0f", HIGHER, summary=sum),
    Column("Above 1.5", ".0f", LOWER, summary=sum),
    Column("Of those, in silence", ".0f", LOWER, summary=sum),
    Column("False alarms", ".0f", LOWER, summary=sum),
)
# A case has one seed, and three runs in which a small change moves every message.
EACH = Table(
    "zoo cases",
    "Case",
    Column("÷ LQG", better=LOWER, share=0.2),
    Column("Messages", ".0f"),
    Column("LQG's", ".0f"),
    Column("Warned or reported", ".0f"),
)


def zoo_lqg(seed):
    return Case(seed).yardstick()


def one_case(trial):
    """A refusal counts as a failure that is told."""
    case, (best, their_messages) = Case(trial.seed), trial.rival(zoo_lqg, trial.seed)
    with quietly() as warnings:
        try:
            runs, statuses = case.score(case.learner().controller)
            ratio, messages, told = runs.totals.mean() / best, runs.messages.mean(), bool(statuses)
        except ValueError:
            ratio, messages, told = np.inf, np.nan, True
    told |= any(warning.category.__module__.startswith("torch_stc") for warning in warnings)
    failed = ratio > FAILURE
    yield OVERALL.row(trial.case, ratio, ratio, ratio < 1, failed, failed and not told, told and ratio <= SOUND)
    yield EACH.row(case.name, ratio, messages, their_messages, told)


BENCHMARKS = [Benchmark(one_case, ["the zoo"], seeds=range(40))]
