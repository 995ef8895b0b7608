"""Random plants with random sensors and options, each beside LQG on its true equations, tuned on the scored runs."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table, committed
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


def pictures(trial):
    rows = committed.read(committed.FIGURES)["zoo"][EACH.name]
    labels = np.array(sorted(rows, key=lambda label: rows[label]["÷ LQG"]))
    ratios = np.array([rows[label]["÷ LQG"][0] for label in labels])
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panel, places = figure.subplots(), np.arange(1, len(ratios) + 1)
    for way, name in (("windows", "with windows"), ("timer", "on a timer")):
        chosen = np.char.find(labels, way) >= 0
        panel.bar(places[chosen], ratios[chosen] - 1, bottom=1, label=name)
    panel.axhline(1, color="black", linewidth=0.8)
    panel.axhline(FAILURE, color="grey", linewidth=0.8, linestyle="--", label="a failure lies above this")
    panel.set_yscale("log")
    panel.set_yticks([0.5, 0.75, 1, 1.5, 2, 3], ["0.5", "0.75", "1", "1.5", "2", "3"])
    panel.minorticks_off()
    panel.set_xlabel(f"{len(ratios)} random plants, from our best to our worst")
    panel.set_ylabel("cost ÷ the tuned rival's")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False, loc="upper left")
    yield "zoo", figure
