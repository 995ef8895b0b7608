"""Random stores under a tariff, each beside dynamic programming on its true equations."""

import re

import numpy as np

from .scoreboard import LOWER, Benchmark, Column, Table, committed
from .support.common import quietly
from .support.random_stores import Store

# Of the excess: a store has failed above the first, and is sound up to the second.
FAILURE, SOUND = 0.2, 0.1
STORES = Table(
    "stores",
    "Stores",
    Column("Median excess", ".1%", LOWER, least=0.005, summary=np.median),
    Column("Worst", ".1%", LOWER, least=0.02, summary=max),
    Column("Hysteresis's median", ".0%", summary=np.median),
    Column("Farthest outside", better=LOWER, least=0.03, summary=max),
    Column("Above 20%", ".0f", LOWER, summary=sum),
    Column("False alarms", ".0f", LOWER, summary=sum),
)


def store_rivals(seed):
    store = Store(seed)
    return *store.optimum(), store.best_hysteresis()


def one_store(trial):
    """The excess over the best total is a share of what the best one's energy would cost at the mean price."""
    store, (best, energy, hysteresis) = Store(trial.seed), trial.rival(store_rivals, trial.seed)
    with quietly() as warnings:
        total, _, outside = store.score(store.learner().controller)
    told = any(warning.category.__module__.startswith("torch_stc") for warning in warnings)
    excess, theirs = (total - best) / energy, (hysteresis - best) / energy
    for label in (trial.case, store.kind):
        yield STORES.row(label, excess, excess, theirs, outside, excess > FAILURE, told and excess <= SOUND)


BENCHMARKS = [Benchmark(one_store, ["all 24"], seeds=range(24))]


def pictures(trial):
    """Run the manual's own examples."""
    page, names = committed.MANUAL.with_name("room.md").read_text(encoding="utf-8"), {}
    section = page[page.index("## A battery") : page.index("## A budget")]
    for block in re.findall(r"^```python\n(.*?)^```", section, re.M | re.S):
        exec(re.sub(r".*savefig.*", "", block), names)
    yield "battery", names["days"].plot(dt=900)
    yield "relay", names["switched"].plot(dt=900)
