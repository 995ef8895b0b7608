"""Whether "trusted" means good: the verdict and the alarms in service, beside how fresh random cases really do."""

import numpy as np

from . import stores, zoo
from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support.common import quietly
from .support.random_plants import Case, HardCase
from .support.random_stores import Store

COUNTS = Table(
    "verdicts",
    "Cases",
    Column("Do well, no alarm", ".0f", HIGHER, least=2, summary=sum),
    Column("Do well, alarm", ".0f", LOWER, least=2, summary=sum),
    Column("Fail, alarm", ".0f", summary=sum),
    Column("Fail, no alarm", ".0f", LOWER, summary=sum),
    Column("In between", ".0f", summary=sum),
)
EACH = Table("verdicts by case", "Case", Column("÷ rival"), Column("Trusted", ".0f"), Column("Alarm", ".0f"))


def hard_lqg(seed):
    return HardCase(seed).yardstick()


def served(trial, case, controller):
    """Return its total over the rival's, and whether any status was not "ok"."""
    if isinstance(case, Store):
        best, energy, _ = trial.rival(stores.store_rivals, case.seed)
        return 1 + (case.score(controller)[0] - best) / energy, False
    runs, statuses = case.score(controller)
    best, _ = trial.rival(hard_lqg if isinstance(case, HardCase) else zoo.zoo_lqg, case.seed)
    return runs.totals.mean() / best, bool(statuses)


# With the ratios up to which a case does well, and above which it fails.
KINDS = {
    "the zoo": (Case, zoo.SOUND, zoo.FAILURE),
    "stores": (Store, 1 + stores.SOUND, 1 + stores.FAILURE),
    "hard to identify": (HardCase, zoo.SOUND, zoo.FAILURE),
}


def one_verdict(trial):
    """An alarm is a reason of the verdict, any warning, a status in service, or a refusal."""
    kind, sound, failure = KINDS[trial.case]
    case = kind(trial.seed)
    with quietly() as warnings:
        try:
            learner = case.learner()
            trusted = not any(map(is_ours, warnings))
            ratio, reported = served(trial, case, learner.controller)
        except ValueError:
            ratio, trusted, reported = np.inf, False, True
    alarm, well, fails = reported or any(map(is_ours, warnings)), ratio <= sound, not ratio <= failure
    counts = well and not alarm, well and alarm, fails and alarm, fails and not alarm, not (well or fails)
    yield from (COUNTS.row(label, *counts) for label in ("all", trial.case))
    yield EACH.row(case.name, ratio, trusted, alarm)


def is_ours(warning):
    return warning.category.__module__.startswith("torch_stc")


BENCHMARKS = [Benchmark(one_verdict, list(KINDS), seeds=range(1000, 1040))]
