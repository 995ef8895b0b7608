"""What it gains to send several pieces of a plan in one message: on the zoo, and over a link that loses messages."""

import itertools
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import torch_stc as stc

from .rigs import learn_rig
from .scoreboard import LOWER, Benchmark, Column, Table
from .support.common import quietly
from .support.hardware import RIGS, Running
from .support.random_plants import Case, PacketLQGs, Setting
from .zoo import zoo_lqg

PIECES, LOSS = (1, 2, 4, 8), 0.33
ON_THE_ZOO = Table(
    "pieces",
    "Cases",
    *(Column(f"{count} piece" + "s" * (count > 1), better=LOWER, summary=np.median) for count in PIECES),
    Column("LQG with packets", summary=np.median),
    Column("Worst 8 ÷ 1", better=LOWER, share=0.1, summary=max),
)
LOSSY = Table("pieces under loss", "Plant", Column("1 piece"), Column("8 pieces"), Column("8 ÷ 1", better=LOWER))


def packet_lqg(seed):
    case, weights = Case(seed), (1e-3, 0.03, 1)
    holds = [hold for hold in (2, 3, 5, 8, 12, 18, 25, 40, 60, 100) if hold <= case.max_hold]
    grid = [*itertools.product(weights, (1e-3, 5e-3, 0.03), [np.inf], holds)]
    grid += itertools.product(weights, (3e-3, 0.02, 0.1), (0.02, 0.04, 0.08, 0.16) * case.wake, [case.max_hold])
    return case.best_of(PacketLQGs, [Setting(1, *each) for each in grid])


def with_pieces(learner, count, **changes):
    return learner.planner.plan(learner.model, replace(learner.task, segments=count, **changes))


def one_case(trial):
    case, (held, _) = Case(trial.seed), trial.rival(zoo_lqg, trial.seed)
    with quietly():
        learner = case.learner()
        ratios = [case.score(with_pieces(learner, count))[0].totals.mean() / held for count in PIECES]
    rival = trial.rival(packet_lqg, trial.seed)[0] / held
    yield ON_THE_ZOO.row("with windows" if case.wake else "on a timer", *ratios, rival, ratios[-1] / ratios[0])


def under_loss(trial):
    rig, learner = RIGS[trial.case], trial.learned(learn_rig, trial.case)

    def total(controller):
        return np.mean([stc.simulate(Running(rig), controller, steps=rig.steps, seed=run).total() for run in range(10)])

    one, eight = (total(with_pieces(learner, count, loss=LOSS)) for count in (1, 8))
    yield LOSSY.row(trial.case, one, eight, eight / one)


BENCHMARKS = [Benchmark(one_case, ["the zoo"], seeds=range(40)), Benchmark(under_loss, ["cart-pole"])]


def pictures(trial):
    rig, learner, figure = RIGS["servo"], learn_rig("servo", trial.seed), Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[2, 1])
    for count, name, (top, bottom) in zip((1, 8), ("Held inputs", "A packet"), axes.T, strict=True):
        run = stc.simulate(Running(rig), with_pieces(learner, count, wake=True, max_hold=60), steps=60, seed=0)
        steps, (low, high) = np.arange(len(run.states)), run.thresholds[:, 0].T.clamp(-10, 10)
        top.plot(steps, run.states[:, 0])
        top.plot(run.message_steps, run.states[run.message_steps, 0], "o", color="C1", label="message")
        top.set_ylim(top.get_ylim())
        top.fill_between(steps[1:], low, high, step="pre", alpha=0.17, linewidth=0, label="window")
        top.set_title(f"{name}: {run.messages} sent, a total of {run.total():.2f}", loc="left", fontsize=11)
        bottom.stairs(run.inputs[:, 0], baseline=None)
        bottom.set_xlabel("step")
    axes[0, 0].set_ylabel("angle (rad)"), axes[1, 0].set_ylabel("input"), axes[0, 1].legend(frameon=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    yield "packet", figure
