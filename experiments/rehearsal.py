"""How far the model can be trusted: the coverage of its bands, and rehearsals on it beside runs on the true plant."""

import numpy as np

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, quietly
from .support.textbook import EXAMPLES

EPISODES = (1, 3, 10)
# The process noise and the late error that counts as settled. Starts lie within a share of the way to each bound.
NOISE, TOLERANCE, REACH = 0.002, 0.15, 0.5
RUNS = 30


def one_seed(name, seed):
    """Return the rehearsed and the true share that settles after each number of episodes, and the last coverage."""
    case, task = EXAMPLES[name], EXAMPLES[name].task
    bounds, setpoint = task.state_bounds.numpy(), task.setpoint.numpy()[:, None]
    plant, learner = case.plant(noise=NOISE * np.ptp(bounds, axis=1) / 2), stc.Learner(task, seed=seed)
    options = {
        "runs": RUNS,
        "tolerance": TOLERANCE,
        "region": setpoint + REACH * (bounds - setpoint),
        "progress": False,
    }
    shares = []
    for count in EPISODES:
        with quietly():
            learner.learn(plant, episodes=count - len(learner.history), steps=case.steps, progress=False)
        imagined = stc.plants.from_model(learner.model)
        rehearsed, true = (stc.evaluate(each, learner.controller, task, **options) for each in (imagined, plant))
        shares.append((rehearsed.settled_share, true.settled_share))
    return shares, true.coverage.mean().item()


def main():
    options = parser(__doc__, seeds=range(100, 102)).parse_args()
    jobs = [(name, seed) for name in EXAMPLES for seed in options.seeds]
    print_header("Plant", "Seed", *(f"After {count}: rehearsed, true" for count in EPISODES), "Coverage")
    for job, (shares, coverage) in zip(jobs, in_parallel(one_seed, jobs, options.jobs), strict=True):
        print_row(*job, *("{:.2f}, {:.2f}".format(*pair) for pair in shares), f"{coverage:.1%}")


if __name__ == "__main__":
    main()
