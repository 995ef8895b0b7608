import itertools

import numpy as np
import pytest

from torch_stc.control.policies.lookahead import message_times

STEPS, LONGEST = 7, 4


def problem(seed):
    """One state that is pushed about, in w = (error, 1, input). The inputs stay far from their bounds."""
    steps = np.tile(np.eye(3), (STEPS, 1, 1))
    steps[:, 0] = np.column_stack([[0.9] * STEPS, np.random.default_rng(seed).normal(0, 0.1, STEPS), [1] * STEPS])
    return message_times.HeldProblem(steps, np.diag([1.0, 0, 0]), np.zeros((2, 2)), np.full(LONGEST, 0.01), [None])


def least_total(held, times):
    """By least squares on the input of each message."""

    def errors(inputs):
        error, path = 0.0, []
        for k, step in enumerate(held.steps):
            error = step[0] @ [error, 1, inputs[np.searchsorted(times, k, "right") - 1]]
            path.append(error)
        return np.array(path)

    free = errors(np.zeros(len(times)))
    slopes = np.column_stack([errors(unit) - free for unit in np.eye(len(times))])
    return np.sum(errors(np.linalg.lstsq(slopes, -free, rcond=None)[0]) ** 2) + 0.01 * len(times)


@pytest.mark.parametrize("seed", range(5))
def test_the_plan_costs_what_it_says_and_is_near_the_best_of_all_times(seed):
    held, start = problem(seed), np.array([0.0, 1])
    plan = message_times.solve(held, np.tile(start, (STEPS, 1)))
    for _ in range(2):
        plan = message_times.solve(held, message_times.simulate(held, plan, start)[:, :2])
    times = [0]
    while times[-1] + plan.holds[times[-1]] < STEPS:
        times.append(times[-1] + plan.holds[times[-1]])
    every = [[0, *later] for count in range(STEPS) for later in itertools.combinations(range(1, STEPS), count)]
    best = min(least_total(held, each) for each in every if np.diff([*each, STEPS]).max() <= LONGEST)
    assert plan.first_totals.min() == pytest.approx(least_total(held, times))
    assert plan.first_totals.min() <= 1.1 * best
