"""Gymnasium's Pendulum-v1, swing-up and balance, scored by the environment's own rewards."""

import gymnasium
import numpy as np

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, spread

TASK = stc.Task(
    state_bounds=[(-np.pi, np.pi), (-8, 8)],
    input_bounds=[(-2, 2)],
    angles=[0],
    cost=stc.QuadraticCost(np.diag([1, 0.1])),
    message_cost=0.3,
)


def to_state(observation):
    cos, sin, rate = observation
    return [np.arctan2(sin, cos), rate]


def learn(seed, episodes):
    plant = stc.plants.from_gymnasium(gymnasium.make("Pendulum-v1"), to_state=to_state)
    return stc.Learner(TASK, seed=seed).learn(plant, episodes=episodes, steps=200, progress=False)


def score(controller):
    """Return the mean return and the mean number of messages over reset seeds 0 to 19."""
    env = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make("Pendulum-v1"))
    plant = stc.plants.from_gymnasium(env, to_state=to_state)
    runs = [stc.simulate(plant, controller, steps=200, seed=seed) for seed in range(20)]
    return np.mean(env.return_queue), np.mean([run.messages for run in runs])


def one_seed(seed, episodes):
    learner = learn(seed, episodes)
    return len(learner.transitions), *score(learner.controller)


def main():
    arguments = parser(__doc__, seeds=range(100, 104))
    arguments.add_argument("--episodes", type=int, nargs="+", default=[1, 10])
    options = arguments.parse_args()
    print_header("Episodes", "Transitions", "Mean return", "Mean messages")
    for episodes in options.episodes:
        results = in_parallel(one_seed, [(seed, episodes) for seed in options.seeds], options.jobs)
        transitions, returns, messages = zip(*results, strict=True)
        print_row(episodes, spread(transitions, ".0f"), spread(returns, ".0f"), spread(messages, ".1f"))


if __name__ == "__main__":
    main()
