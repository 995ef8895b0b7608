"""Which prior mean predicts best: the measurement behind the default."""

import numpy as np
import torch

import torch_stc as stc

from .support.common import print_header, print_row
from .support.textbook import EXAMPLES

PRIORS = ("zero", "identity", "linear")


def sample(case, count, seed):
    """Return transitions from states and inputs that are uniform within their bounds."""
    random, plant = np.random.default_rng(seed), case.plant()
    bounds = case.task.state_bounds.numpy(), case.task.input_bounds.numpy()
    states, inputs = (random.uniform(*pairs.T, (count, len(pairs))) for pairs in bounds)
    reached = []
    for state, input in zip(states, inputs, strict=True):
        plant.reset(state)
        reached.append(plant.step(input))
    return stc.Transitions(states, inputs, torch.stack(reached))


def error(case, model, test):
    """Return the root-mean-square error of one step, in half-ranges."""
    miss = model.predict(test.states, test.inputs).mean - test.next_states
    return float((miss / case.task.state_bounds.diff()[:, 0] * 2).square().mean().sqrt())


def main():
    print_header("Plant", *PRIORS)
    for name, case in EXAMPLES.items():
        test, sets = sample(case, 500, 0), [sample(case, 30, seed) for seed in range(1, 6)]
        errors = ([error(case, stc.GPDynamics.fit(data, prior_mean=prior), test) for data in sets] for prior in PRIORS)
        print_row(name, *(f"{np.median(row):.0e}" for row in errors))


if __name__ == "__main__":
    main()
