"""Random plants with random sensors and options, each beside LQG on its true equations, tuned on the scored runs."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import torch_stc as stc

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table, committed
from .support.common import quietly
from .support.random_plants import STEPS, Case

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
    Column("Drift", ".0f", LOWER, summary=sum),
    Column("Trusted", ".0f", HIGHER, summary=sum),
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
STEP_RESPONSES = Table(
    "step responses",
    "Cases",
    Column("In the 90% range", ".0%", HIGHER, 0.05),
    Column("Median width", better=LOWER, share=0.2, summary=np.median),
)
BUDGET = 8, 200
BUDGETS = Table(
    "budget",
    "Cases",
    Column("Count", ".0f", summary=sum),
    Column("Refused", ".0f", LOWER, summary=sum),
    Column("Median state cost ÷ LQG", better=LOWER, summary=np.median),
    Column("Worst", summary=max),
    Column("Messages in 200 steps", ".1f"),
)
# In half-ranges of the input, and the steps after it at which the readings are compared.
STEP, COMPARED, DRAWS = 0.3, [10, 25, 60], 40


def step_responses(case, model):
    """Return the share of a true step response from rest that lies in the draws' 90% range, and its median width."""
    plant, input = stc.plants.from_model(model, seed=0), np.full(case.m, STEP * (-1) ** case.seed)
    state, truth, draws = np.zeros(case.n), [], []
    for step in range(max(COMPARED)):
        state = case.advance(state, input * (step >= case.dead_time), np.zeros(case.m))
        truth.append(state[: case.m])
    for _ in range(DRAWS):
        plant.reset([case.middle] * case.m)
        draws.append([plant.step(case.input_middle + case.input_half * input).numpy() for _ in truth])
    rows = np.subtract(COMPARED, 1)
    low, high = (np.quantile(draws, [0.05, 0.95], axis=0)[:, rows] - case.middle) / case.half
    return np.mean((low <= np.array(truth)[rows]) & (np.array(truth)[rows] <= high)), np.median(high - low)


def zoo_lqg(seed):
    return Case(seed).yardstick()


def periodic_state_cost(seed):
    case = Case(seed)
    total, messages = case.yardstick(BUDGET[1] // BUDGET[0])
    return total - case.price * messages


def on_a_budget(trial, case, learner):
    """The least price is next to nothing, so that the budget alone decides."""
    task = replace(learner.task, message_budget=BUDGET, message_cost=1e-4)
    try:
        runs, _ = case.score(learner.planner.plan(learner.model, task))
    except ValueError:
        return BUDGETS.row("with windows", 1, 1, np.nan, np.nan, np.nan)
    ratio = (runs.totals - case.price * runs.messages).mean() / trial.rival(periodic_state_cost, trial.seed)[0]
    return BUDGETS.row("with windows", 1, 0, ratio, ratio, BUDGET[1] * runs.messages.mean() / STEPS)


def one_case(trial):
    """A refusal counts as a failure that is told."""
    case, (best, their_messages) = Case(trial.seed), trial.rival(zoo_lqg, trial.seed)
    learner, statuses, trusted = None, set(), False
    with quietly() as warnings:
        try:
            learner = case.learner()
            (runs, statuses), trusted = case.score(learner.controller), learner.validate().trusted
            ratio, messages, told = runs.totals.mean() / best, runs.messages.mean(), bool(statuses)
        except ValueError:
            ratio, messages, told = np.inf, np.nan, True
    told |= any(warning.category.__module__.startswith("torch_stc") for warning in warnings)
    failed = ratio > FAILURE
    alarms = failed and not told, told and ratio <= SOUND, "drift" in statuses
    yield OVERALL.row(trial.case, ratio, ratio, ratio < 1, failed, *alarms, trusted)
    yield EACH.row(case.name, ratio, messages, their_messages, told)
    if case.from_log and learner is not None:
        yield STEP_RESPONSES.row("from a log", *step_responses(case, learner.model))
    if case.wake and learner is not None:
        yield on_a_budget(trial, case, learner)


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
