"""Both planners and both baselines on the example plants, or the default planner on other sets of plants."""

import sys
import time

import numpy as np
from matplotlib import pyplot

import torch_stc as stc

from .support.common import in_parallel, parser, peak_gigabytes, print_header, print_row, quietly, save, spread
from .support.textbook import EXAMPLES, NOISY, OTHERS, SENSED
from .support.yardsticks import NOISE_SEEDS, best_periodic, best_self_triggered, measure, true_linearisation

SETS = {"examples": EXAMPLES | NOISY, "textbook": OTHERS, "sensors": SENSED}
CASES = {name: case for cases in SETS.values() for name, case in cases.items()}
LEARNERS = {"default planner": {}, "GridPlanner": {"planner": stc.GridPlanner()}, "observer": {"observer": True}}
METHODS = {
    "examples": ["periodic LQR", "self-triggered LQR", "default planner", "GridPlanner"],
    "textbook": ["periodic LQR", "default planner"],
    "sensors": ["periodic LQR", "default planner", "observer"],
}
BASELINES = {"periodic LQR": best_periodic, "self-triggered LQR": best_self_triggered}


def one_run(name, method, seed, episodes):
    """Return the measures of one method, or None if its grid does not fit."""
    case = CASES[name]
    plant, seeds = case.plant(), NOISE_SEEDS if case.noise_free else (0,)
    if method in BASELINES:
        true = true_linearisation((case.noise_free or case.plant)(), case.task)
        return BASELINES[method](plant, true, case.task, case.steps, seeds)[1]
    try:
        learner = stc.Learner(case.task, seed=seed, **LEARNERS[method])
    except ValueError:
        return None
    start = time.perf_counter()
    with quietly() as warnings:
        learner.learn(plant, episodes=episodes, steps=case.steps, progress=False)
    for warning in warnings:
        print(f"{name}, {method}, seed {seed}: {warning.message}", file=sys.stderr)
    effort = {"seconds": time.perf_counter() - start, "transitions": len(learner.transitions)}
    return measure(plant, learner.controller, case.task, case.steps, seeds) | effort | {"memory": peak_gigabytes()}


def print_method(name, method, rows, periodic):
    cells = [spread([row["total"] / periodic for row in rows], ".2f")]
    for key, form in (("total", ".2f"), ("messages", ".3g"), ("state_cost", ".2f"), ("late_error", ".3f")):
        cells.append(format(np.median([row[key] for row in rows]), form))
    for key in ("transitions", "seconds"):
        cells.append(f"{np.median([row[key] for row in rows]):.0f}" if key in rows[0] else "–")
    print_row(name, method, *cells)


def draw(results, methods):
    figure, panel = pyplot.subplots(figsize=(8, 1.4 + 0.2 * len(methods) * len(results)), layout="constrained")
    edge = 1.6  # A run that lost its plant would flatten everything else.
    for index, method in enumerate(methods):
        label = method + " (true model)" * (method in BASELINES)
        for place, by_method in enumerate(results.values()):
            if method in by_method:
                ratios = [row["total"] / by_method["periodic LQR"][0]["total"] for row in by_method[method]]
                height = place + 0.8 * ((index + 0.5) / len(methods) - 0.5)
                least, median, most = np.minimum([min(ratios), np.median(ratios), max(ratios)], 2 * edge)
                panel.barh(height, median, 0.72 / len(methods), color=f"C{index}", label=label)
                panel.plot([least, most], [height] * 2, "k|-", linewidth=1, markersize=4)
                if most > edge:
                    panel.text(edge, height, f" to {max(ratios):.1f}", verticalalignment="center")
                label = None
    panel.axvline(1, color="black", linewidth=0.8)
    panel.set_xlim(0, edge)
    panel.set_yticks(range(len(results)), list(results))
    panel.invert_yaxis()
    panel.set_xlabel("total cost ÷ best periodic LQR's (lower is better; median and range over seeds)")
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def main():
    arguments = parser(__doc__, seeds=range(100, 103))
    arguments.add_argument("--episodes", type=int, default=20)
    arguments.add_argument("--plants", choices=SETS, default="examples")
    options = arguments.parse_args()
    names, methods = list(SETS[options.plants]), METHODS[options.plants]
    seeds = {method: [0] if method in BASELINES else options.seeds for method in methods}
    runs = [(name, method, seed, options.episodes) for name in names for method in methods for seed in seeds[method]]
    measured, results = in_parallel(one_run, runs, options.jobs), {name: {} for name in names}
    columns = ("÷ periodic", "Total", "Messages", "State cost", "Late error", "Transitions", "Seconds")
    print_header("Plant", "Controller", *columns)
    for name in names:
        for method in methods:
            rows = [next(measured) for _ in seeds[method]]
            if None not in rows:
                results[name][method] = rows
                print_method(name, method, rows, results[name]["periodic LQR"][0]["total"])
    learned = [row for by_method in results.values() for row in by_method["default planner"]]
    longest, memory = (max(row[key] for row in learned) for key in ("seconds", "memory"))
    print(f"\nThe longest run took {longest:.0f} s, and the largest process {memory:.1f} GB.")
    save(draw(results, methods), options.output, f"compare_{options.plants}")


if __name__ == "__main__":
    main()
