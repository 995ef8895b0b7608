"""The default planner on the paper's pendulum: two prices, fewer episodes, and process noise."""

import numpy as np

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, spread
from .support.yardsticks import NOISE_SEEDS, best_periodic, measure, true_linearisation

# name: (the task's changes, the noise, the episode counts to report)
SETTINGS = {
    "`max_hold` 10, price 0.3": ({"message_cost": 0.3}, 0.0, (5, 10)),
    "`max_hold` 30, price 0.1": ({"message_cost": 0.1, "max_hold": 30}, 0.0, (10,)),
    "`max_hold` 10, price 0.3, noise 0.01": ({"message_cost": 0.3}, 0.01, (10,)),
}


def one_seed(changes, noise, counts, seed):
    plant = stc.plants.Pendulum(noise=noise)
    learner, results = stc.Learner(plant.task(**changes), seed=seed), []
    for count in counts:
        learner.learn(plant, episodes=count - len(learner.history), progress=False)
        results.append(measure(plant, learner.controller, learner.task, 100, NOISE_SEEDS if noise else (0,)))
    return results


def main():
    options = parser(__doc__, seeds=range(100, 110)).parse_args()
    print_header("Setting", "Episodes", "Messages", "State cost", "Late error", "Total", "Best periodic total")
    for name, (changes, noise, counts) in SETTINGS.items():
        plant = stc.plants.Pendulum(noise=noise)
        task = plant.task(**changes)
        true = true_linearisation(stc.plants.Pendulum(), task)
        periodic = best_periodic(plant, true, task, 100, NOISE_SEEDS if noise else (0,))[1]["total"]
        results = in_parallel(one_seed, [(changes, noise, counts, seed) for seed in options.seeds], options.jobs)
        for count, rows in zip(counts, np.array(list(results)).T, strict=True):
            forms = {"messages": ".3g", "state_cost": ".2f", "late_error": ".4f", "total": ".2f"}
            cells = (spread([row[key] for row in rows], form) for key, form in forms.items())
            print_row(name, count, *cells, f"{periodic:.2f}")


if __name__ == "__main__":
    main()
