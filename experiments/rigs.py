"""Rigs that are learned from their readings alone, beside LQG: direct, buffered, over a lossy link, and in C."""

import numpy as np

import torch_stc as stc

from .scoreboard import LOWER, Benchmark, Column, Table
from .support import chip, tclab_board
from .support.hardware import RIGS, Running, Score, score
from .support.lqg import best_lqg
from .zoo import FAILURE

LINK = {"loss": 0.2, "delay": 1}
ON_RIGS = Table(
    "rigs",
    "Rig and link",
    Column("÷ LQG", better=LOWER),
    Column("Total"),
    Column("Messages", ".0f"),
    Column("LQG's", ".0f"),
    Column("Late error", ".3f"),
    Column("LQG's late error", ".3f"),
)
UNSTABLE = Table(
    "unstable rigs",
    "Rig and link",
    Column("Median ÷ LQG", better=LOWER, summary=np.median),
    Column("Worst", better=LOWER, share=0.3, summary=max),
    Column("Above 1.5, and trusted", ".0f", LOWER, summary=sum),
    Column("Trusted", ".0f", summary=sum),
)
IDENTIFIED = Table(
    "identified", "Rig", *(Column(name, ".2g") for name in ("Order", "Found", "Dead time", "Dead time found"))
)
ON_TCLAB = Table(
    "tclab",
    "Controller",
    Column("Mean error, second half (K)", better=LOWER, least=0.05),
    Column("Overshoot (K)"),
    Column("Messages", ".0f"),
    Column("Total", better=LOWER),
)


def learn_rig(name, seed):
    rig = RIGS[name]
    learner = stc.Learner(rig.task(), observer=True, seed=seed)
    return learner.learn(Running(rig), episodes=rig.episodes, steps=rig.steps, progress=False)


def conditions(name):
    """Return the rig and the options of ``score`` for each way to run it."""
    rig = RIGS[name]
    later = rig._replace(dead_time=rig.dead_time + LINK["delay"])
    return {"sleeping": (rig, {}), "buffered": (rig, {"buffered": True}), "lossy": (later, {"loss": LINK["loss"]})}


def true_lqg(name, way):
    rig, options = conditions(name)[way]
    return best_lqg(rig, **options)


def one_rig(trial):
    rig, learner = RIGS[trial.case], trial.learned(learn_rig, trial.case)
    buffering = stc.Learner(rig.task(), observer=True, buffered=True).fit(learner.transitions)
    controllers = {
        "sleeping": learner.controller,
        "buffered": buffering.controller,
        "lossy": learner.planner.plan(learner.model, rig.task(**LINK)),
    }
    for way, (true, options) in conditions(trial.case).items():
        ours, theirs = score(true, controllers[way], **options), Score(*trial.rival(true_lqg, trial.case, way))
        measures = ours.total, ours.messages, theirs.messages, ours.late_error, theirs.late_error
        yield ON_RIGS.row(f"{trial.case}, {way}", ours.total / theirs.total, *measures)
    found = learner.observer
    yield IDENTIFIED.row(trial.case, len(rig.rest), found.order, rig.dead_time, found.dead_time)


def unstable_rig(trial):
    rig, learner = RIGS[trial.case], trial.learned(learn_rig, trial.case)
    controllers = {"sleeping": learner.controller, "lossy": learner.planner.plan(learner.model, rig.task(**LINK))}
    trusted = learner.validate().trusted
    for way, controller in controllers.items():
        true, options = conditions(trial.case)[way]
        ratio = score(true, controller, **options).total / Score(*trial.rival(true_lqg, trial.case, way)).total
        yield UNSTABLE.row(f"{trial.case}, {way}", ratio, ratio, trusted and ratio > FAILURE, trusted)


def in_c(trial):
    rig, controller = RIGS[trial.case], trial.learned(learn_rig, trial.case).controller
    moved = [rig._replace(start=rig.rest + share * np.subtract(rig.start, rig.rest)) for share in chip.SHARES[:3]]
    with chip.exported(controller) as compiled:
        totals = [[score(each, decider).total for decider in (compiled, controller)] for each in moved]
        live = compiled.start()
        stc.simulate(Running(rig), live, steps=rig.steps)
        yield chip.chip_row(f"{trial.case} rig", totals, 0.0, compiled, live)


def tuned_pi():
    setting = tclab_board.tuned_pi()
    return np.mean([tclab_board.one_run(tclab_board.pi_controller(*setting), run)[1] for run in tclab_board.RUNS], 0)


def on_tclab(trial):
    controller = tclab_board.learn_tclab(tclab_board.TASK.max_hold, trial.seed).controller
    yield ON_TCLAB.row("learned", *np.mean([tclab_board.one_run(controller, run)[1] for run in tclab_board.RUNS], 0))
    yield ON_TCLAB.row("tuned PI", *trial.rival(tuned_pi))


BENCHMARKS = [
    Benchmark(one_rig, list(RIGS)),
    Benchmark(unstable_rig, ["pendulum", "cart-pole", "levitation"], seeds=range(100, 110)),
    Benchmark(in_c, list(RIGS) if chip.HAS_TOOLS else [], seeds=[100]),
    Benchmark(on_tclab, ["tclab"], module="tclab"),
]


def pictures(trial):
    learner, powers = tclab_board.learn_tclab(tclab_board.TASK.max_hold, trial.seed), np.random.default_rng(trial.seed)
    held_out = tclab_board.one_run(lambda _: ([powers.uniform(0, 100)], 20), trial.seed)[0]
    log = stc.Transitions(held_out.states[:-1], held_out.inputs, held_out.states[1:])
    yield "forecast", learner.plot_forecast(log, **tclab_board.NAMES)
    controllers = {"learned": learner.controller, "tuned PI": tclab_board.pi_controller(*tclab_board.tuned_pi())}
    runs = {name: tclab_board.one_run(controller, 0)[0] for name, controller in controllers.items()}
    yield "heater", stc.plotting.plot_runs(runs, **tclab_board.NAMES)
