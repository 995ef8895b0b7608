"""Plants whose whole state is measured, beside LQRs that know the true plant."""

import numpy as np
from matplotlib.figure import Figure

import torch_stc as stc

from .scoreboard import LOWER, Benchmark, Column, Table, committed
from .support import chip
from .support.textbook import EXAMPLES, NOISY, OTHERS, SENSED
from .support.yardsticks import NOISE_SEEDS, Measures, best_periodic, best_self_triggered, measure, true_linearisation

CASES = EXAMPLES | NOISY | OTHERS | SENSED
BASELINES = {"periodic LQR": best_periodic, "self-triggered LQR": best_self_triggered}
EPISODES = 10
RATIO, MESSAGES, LATE_ERROR = Column("÷ periodic", better=LOWER), Column("Messages", ".3g"), Column("Late error", ".3f")
ON_EXAMPLES = Table(
    "examples", "Plant and controller", RATIO, Column("Total"), MESSAGES, Column("State cost"), LATE_ERROR
)
ON_TEXTBOOK = Table(
    "textbook",
    "Plant",
    RATIO,
    MESSAGES,
    Column("Periodic's", ".3g"),
    LATE_ERROR,
    Column("Periodic's late error", ".3f"),
)
ON_SENSORS = Table(
    "sensor noise",
    "Plant",
    RATIO,
    Column("With the observer", better=LOWER),
    MESSAGES,
    Column("The observer's", ".3g"),
    Column("Periodic's", ".3g"),
)


def scored_seeds(case):
    return NOISE_SEEDS if case.noise_free else (0,)


def true_lqr(name, method):
    case = CASES[name]
    true = true_linearisation((case.noise_free or case.plant)(), case.task)
    return BASELINES[method](case.plant(), true, case.task, case.steps, scored_seeds(case))[1]


def learned(trial, **options):
    """Return a controller and its measures."""
    case = CASES[trial.case]
    plant, learner = case.plant(), stc.Learner(case.task, seed=trial.seed, **options)
    controller = learner.learn(plant, episodes=EPISODES, steps=case.steps, progress=False).controller
    return controller, measure(plant, controller, case.task, case.steps, scored_seeds(case))


def example(trial):
    case, results = CASES[trial.case], {each: Measures(*trial.rival(true_lqr, trial.case, each)) for each in BASELINES}
    controller, results["default planner"] = learned(trial)
    if len(case.task.state_bounds) == 2:
        results["GridPlanner"] = learned(trial, planner=stc.GridPlanner())[1]
    for method, found in results.items():
        yield ON_EXAMPLES.row(f"{trial.case}: {method}", found.total / results["periodic LQR"].total, *found)
    if chip.HAS_TOOLS and trial.case in EXAMPLES:
        yield chip.on_the_chip(trial.case, case, controller)


def textbook(trial):
    ours, theirs = learned(trial)[1], Measures(*trial.rival(true_lqr, trial.case, "periodic LQR"))
    ratio = ours.total / theirs.total
    yield ON_TEXTBOOK.row(trial.case, ratio, ours.messages, theirs.messages, ours.late_error, theirs.late_error)


def sensor_noise(trial):
    theirs = Measures(*trial.rival(true_lqr, trial.case, "periodic LQR"))
    plain, observed = (learned(trial, observer=observer)[1] for observer in (False, True))
    ratios = plain.total / theirs.total, observed.total / theirs.total
    yield ON_SENSORS.row(trial.case, *ratios, plain.messages, observed.messages, theirs.messages)


BENCHMARKS = [
    Benchmark(example, list(EXAMPLES | NOISY)),
    Benchmark(textbook, list(OTHERS)),
    Benchmark(sensor_noise, list(SENSED)),
]


def pictures(trial):
    rows, plants = committed.read(committed.FIGURES)["compare"][ON_EXAMPLES.name], list(EXAMPLES | NOISY)
    methods = [*BASELINES, "default planner", "GridPlanner"]
    figure = Figure(figsize=(8, 5.4), layout="constrained")
    panel = figure.subplots()
    for index, method in enumerate(methods):
        places = [place for place, plant in enumerate(plants) if f"{plant}: {method}" in rows]
        ratios = np.array([rows[f"{plants[place]}: {method}"][RATIO.heading] for place in places], dtype=float)
        means, label = ratios.mean(1), method + " (true model)" * (method in BASELINES)
        ranges = np.abs([means - ratios.min(1), ratios.max(1) - means])
        panel.barh(np.add(places, 0.2 * index - 0.3), means, 0.18, xerr=ranges, label=label)
    panel.axvline(1, color="black", linewidth=0.8)
    panel.set_yticks(range(len(plants)), plants)
    panel.invert_yaxis()
    panel.set_xlabel("total cost ÷ best periodic LQR's (lower is better; mean and range over seeds)")
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    yield "comparison", figure
