"""Learn rigs from their readings alone, and set the controllers beside LQG: direct, and over a lossy link."""

import time

import numpy as np

import torch_stc as stc

from .support.common import in_parallel, parser, peak_gigabytes, print_header, print_row, spread
from .support.hardware import RIGS, Running, score
from .support.lqg import best_lqg

LINK = {"loss": 0.2, "delay": 1}


def learn(name, seed, *, buffered=False):
    rig = RIGS[name]
    learner = stc.Learner(rig.task(), observer=True, buffered=buffered, seed=seed)
    return learner.learn(Running(rig), episodes=rig.episodes, steps=rig.steps, progress=False)


def saved_as(folder, name, seed):
    return folder / f"{name}_{seed}.pt"


def conditions(name):
    """Return the rig and the options of ``score`` for each way to run it."""
    rig = RIGS[name]
    later = rig._replace(dead_time=rig.dead_time + LINK["delay"])
    return {"sleeping": (rig, {}), "buffered": (rig, {"buffered": True}), "lossy": (later, {"loss": LINK["loss"]})}


def one_seed(name, seed, folder):
    """Return each condition's score, the observer, and the seconds and gigabytes of one run of learning."""
    start = time.perf_counter()
    learner = learn(name, seed)
    seconds = time.perf_counter() - start
    learner.save(saved_as(folder, name, seed))
    controllers = {
        "sleeping": learner.controller,
        "buffered": learn(name, seed, buffered=True).controller,
        "lossy": learner.planner.plan(learner.model, RIGS[name].task(**LINK)),
    }
    scores = {way: score(rig, controllers[way], **options) for way, (rig, options) in conditions(name).items()}
    return scores, learner.observer, seconds, peak_gigabytes()


def yardsticks(name):
    return {way: best_lqg(rig, **options) for way, (rig, options) in conditions(name).items()}


def main():
    arguments = parser(__doc__, seeds=range(100, 102))
    arguments.add_argument("--rigs", nargs="+", choices=RIGS, default=list(RIGS))
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    best = list(in_parallel(yardsticks, [(name,) for name in options.rigs], options.jobs))
    jobs = [(name, seed, options.output) for name in options.rigs for seed in options.seeds]
    results, models = in_parallel(one_seed, jobs, options.jobs), []
    print_header("Rig", "Link", "÷ LQG", "Total", "Messages", "LQG's", "Late error", "LQG's")
    for name, by_way in zip(options.rigs, best, strict=True):
        scores, *found = zip(*(next(results) for _ in options.seeds), strict=True)
        models.append((name, *found))
        for way, lqg in by_way.items():
            totals, messages, late = np.transpose([each[way] for each in scores])
            cells = f"{np.median(totals):.2f}", f"{np.median(messages):.0f}", f"{lqg.messages:.0f}"
            print_row(name, way, spread(totals / lqg.total, ".2f"), *cells, f"{max(late):.3f}", f"{lqg.late_error:.3f}")

    print_header("Rig", "Order", "Found", "Dead time", "Found", "Seconds", "GB")
    for name, observers, seconds, memory in models:
        orders, delays = (spread([getattr(each, key) for each in observers], "g") for key in ("order", "dead_time"))
        effort = f"{max(seconds):.0f}", f"{max(memory):.1f}"
        print_row(name, len(RIGS[name].rest), orders, RIGS[name].dead_time, delays, *effort)


if __name__ == "__main__":
    main()
