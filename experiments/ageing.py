"""Learn from few messages, and adapt to a plant that has changed."""

import numpy as np
from matplotlib.figure import Figure

import torch_stc as stc

from .rigs import learn_rig
from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support import hardware
from .support.ageing import SERVICE_STEPS, Service, changed
from .support.hardware import Running, score
from .support.lqg import best_lqg

RIGS = hardware.RIGS | {"inverse response": hardware.INVERSE}
STABLE = ("heater", "tanks", "servo", "pipe", "spring", "two zones", "inverse response")
# A sparse log has so many runs. Each input lies within this share of its range from rest, and is held for so long.
SPARSE_RUNS, SPARSE_REACH, SPARSE_HOLDS = 5, 0.3, (4, 20)
BUDGETED_RIGS, EPISODES = ("heater", "tanks", "servo", "pendulum"), 10
CHANGES = {
    "heater, 1.6 × power and a block 1.5 × as quick": ("heater", 1.6, 1.5, slice(1)),
    "heater, 0.65 × power": ("heater", 0.65, 1),
    "servo, 0.35 × acceleration": ("servo", 1, 0.35, slice(1, 2)),
    "servo, 2 × torque": ("servo", 2, 1),
    "tanks, 1.5 × flow": ("tanks", 1.5, 1),
    "tanks, half as quick": ("tanks", 1, 0.5),
    "pipe, 1.8 × as quick": ("pipe", 1, 1.8),
    "spring, 1.25 × as quick": ("spring", 1, 1.25),
    "heater, unchanged": ("heater", 1, 1),
    "servo, unchanged": ("servo", 1, 1),
    "tanks, unchanged": ("tanks", 1, 1),
}
SPARSE_LOGS = Table("sparse logs", "Rig", Column("Readings", ".0f"), Column("÷ LQG", better=LOWER))
BUDGETS = Table(
    "budgets", "Plant and learner", Column("Messages while learning", ",.0f", LOWER, 0.1), Column("Total", better=LOWER)
)
ADAPTED = Table(
    "adapting",
    "Plant",
    Column("Status right", ".0%", HIGHER),
    Column("Drift at step", ".0f"),
    Column("Adapted", ".0%"),
    Column("Before ÷ LQG"),
    Column("After ÷ LQG", better=LOWER, share=0.05),
)


def sparse_log(rig, seed):
    """Return runs under random inputs, with a reading only where the input changes."""
    random, plant, logs = np.random.default_rng(seed), Running(rig, seed), []
    low, high = np.transpose(rig.input_bounds)
    for _ in range(SPARSE_RUNS):
        readings, inputs = [plant.reset()], []
        while len(inputs) + (hold := random.integers(*SPARSE_HOLDS, endpoint=True)) <= rig.steps:
            input = np.clip(
                rig.resting_input + SPARSE_REACH * (high - low) * random.uniform(-1, 1, len(low)), low, high
            )
            reached = [plant.step(input) for _ in range(hold)][-1]
            readings, inputs = readings + [np.nan * reached] * (hold - 1) + [reached], inputs + [input] * hold
        logs.append(stc.Transitions.from_series(np.array(readings), np.array(inputs)))
    return sum(logs[1:], logs[0])


def lqg_total(name, *factors):
    return best_lqg(changed(RIGS[name], *factors) if factors else RIGS[name]).total


def from_a_sparse_log(trial):
    rig = RIGS[trial.case]
    log = sparse_log(rig, trial.seed)
    ours = score(rig, stc.Learner(rig.task(), observer=True, seed=trial.seed).fit(log).controller).total
    readings = log.next_states[:, 0].isfinite().sum()
    yield SPARSE_LOGS.row(trial.case, readings, ours / trial.rival(lqg_total, trial.case)[0])


def spent(learner, key="messages"):
    return sum(entry[key] for entry in learner.history)


def on_a_budget(trial):
    """With an observer, the default learner reads the plant at every step."""
    rig, dense = RIGS[trial.case], trial.learned(learn_rig, trial.case)
    sparse = stc.Learner(rig.task(), observer=True, seed=trial.seed)
    sparse.learn(Running(rig), episodes=EPISODES, steps=rig.steps, progress=False, sparse=True)
    yield BUDGETS.row(f"{trial.case}, default", spent(dense, "steps"), score(rig, dense.controller).total)
    yield BUDGETS.row(f"{trial.case}, sparse", spent(sparse), score(rig, sparse.controller).total)


def on_the_papers_pendulum(trial):
    plant = stc.plants.Pendulum()
    for way, planner in (("the paper's", stc.GridPlanner()), ("default", None), ("sparse", None)):
        learner = stc.Learner(plant.task(), planner=planner, seed=trial.seed)
        run = stc.simulate(plant, learner.learn(plant, progress=False, sparse=way == "sparse").controller)
        yield BUDGETS.row(f"{trial.case}, {way}", spent(learner), run.total())


def adapted(trial):
    name, *factors = CHANGES[trial.case]
    rig, learner = changed(RIGS[name], *factors), trial.learned(learn_rig, name)
    service, before = Service(rig, trial.seed), score(rig, learner.controller).total
    learner.adapt(service.run(learner.controller.start()).log)
    noticed, taken = service.noticed(), learner.adaptation.taken
    after = score(rig, learner.controller).total if taken else before
    (rival,), is_right = trial.rival(lqg_total, name, *factors), (noticed is None) == (factors == [1, 1])
    yield ADAPTED.row(trial.case, is_right, noticed or np.nan, taken, before / rival, after / rival)


BENCHMARKS = [
    Benchmark(from_a_sparse_log, STABLE),
    Benchmark(on_a_budget, BUDGETED_RIGS),
    Benchmark(on_the_papers_pendulum, ["the paper's pendulum"]),
    Benchmark(adapted, list(CHANGES)),
]


def pictures(trial):
    """Draw a heater that changes in service, and is adapted some time after that is noticed."""
    name, *factors = next(iter(CHANGES.values()))
    learner, service = learn_rig(name, trial.seed), Service(RIGS[name], trial.seed)
    changes_at, adapts_at = 600, 1300
    live = service.run(learner.controller.start(), changes_at)
    service.plant.rig = changed(service.plant.rig, *factors)
    service.run(live, adapts_at - changes_at)
    service.run(learner.adapt(live.log).controller.start(after=live), SERVICE_STEPS - adapts_at)

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    steps, statuses = map(np.array, zip(*service.messages, strict=True))
    top.plot(service.setpoints, color="black", linewidth=0.8, label="setpoint")
    top.plot(service.plant.outputs, label="temperature")
    drifting = statuses == "drift"
    shading = {"transform": top.get_xaxis_transform(), "step": "post", "color": "C1", "alpha": 0.2, "linewidth": 0}
    top.fill_between(steps, 0, drifting, label='status "drift"', **shading)
    for step, text in ((changes_at, " the heater is replaced"), (adapts_at, " adapt")):
        top.axvline(step, color="0.4", linestyle=":")
        top.text(step, 1.01, text, transform=top.get_xaxis_transform())
    bottom.hist(steps, range(0, SERVICE_STEPS + 1, 100), color="C0", rwidth=0.9)
    top.set(ylabel="°C")
    bottom.set(xlabel="step", ylabel="messages")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    yield "ageing", figure
