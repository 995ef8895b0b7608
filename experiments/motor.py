"""gym-electric-motor's DC motor, which trips at 210 A. It needs ``pip install gym-electric-motor``."""

from dataclasses import replace

import gym_electric_motor as gem
import numpy as np

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, quietly

TASK = stc.Task([(0, 200), (-210, 210)], [(-1, 1)], setpoint=[100, 0], state_limits=[(-np.inf, np.inf), (-200, 200)])
# The default cost also charges for the current, so it trades a slower approach for less of it.
TASKS = {"the speed": replace(TASK, cost=stc.SaturatingCost(np.diag([1e-4, 0]))), "both states": TASK}


def one_seed(cost, seed):
    env = gem.make("Cont-SC-PermExDc-v0", visualization=[])
    scale = env.unwrapped.limits
    plant = stc.plants.from_gymnasium(env, to_state=lambda observation: (observation[0] * scale)[[0, 2]])
    with quietly():
        learner = stc.Learner(TASKS[cost], seed=seed).learn(plant, steps=500, progress=False)
    run = stc.simulate(plant, learner.controller, steps=2000, seed=seed)
    trips = sum(entry["stopped"] is not None for entry in learner.history)
    return trips, len(run.inputs), f"{run.states[:, 1].abs().max():.1f}", f"{run.states[-1, 0]:.2f}", run.messages


def main():
    options = parser(__doc__, seeds=range(100, 103)).parse_args()
    print_header(
        "Cost on", "Seed", "Trips while learning", "Steps without a trip", "Peak current", "Final speed", "Messages"
    )
    jobs = [(cost, seed) for cost in TASKS for seed in options.seeds]
    for job, cells in zip(jobs, in_parallel(one_seed, jobs, options.jobs), strict=True):
        print_row(*job, *cells)


if __name__ == "__main__":
    main()
