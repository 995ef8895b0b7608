"""How far a model can be trusted: its prior mean, the coverage of its bands, and rehearsals beside true runs."""

import numpy as np
import torch

import torch_stc as stc
from torch_stc.validation.coverage import coverage

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support.textbook import EXAMPLES

PRIORS, EPISODES = ("zero", "identity", "linear"), (1, 3, 10)
# The process noise and the late error that counts as settled. Starts lie within a share of the way to each bound.
NOISE, TOLERANCE, REACH, RUNS = 0.002, 0.15, 0.5, 30
PRIOR_MEANS = Table("prior means", "Plant", *(Column(prior, ".0e", LOWER, 0.5, 1e-8, np.median) for prior in PRIORS))
REHEARSALS = Table(
    "rehearsals",
    "Plant and episodes",
    Column("Settle in rehearsal"),
    Column("On the true plant", better=HIGHER, least=0.1),
    Column("Coverage", ".1%", HIGHER, 0.05),
    Column("That of `learner.model`", ".1%", HIGHER, 0.05),
)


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


def prior_means(trial):
    """Yield the root-mean-square errors of one step, in half-ranges."""
    case, errors = EXAMPLES[trial.case], []
    data, test = sample(case, 30, trial.seed), sample(case, 500, 0)
    for prior in PRIORS:
        miss = stc.GPDynamics.fit(data, prior_mean=prior).predict(test.states, test.inputs).mean - test.next_states
        errors.append((miss / case.task.state_bounds.diff()[:, 0] * 2).square().mean().sqrt())
    yield PRIOR_MEANS.row(trial.case, *errors)


def rehearsals(trial):
    case, task = EXAMPLES[trial.case], EXAMPLES[trial.case].task
    bounds, setpoint = task.state_bounds.numpy(), task.setpoint.numpy()[:, None]
    plant, learner = case.plant(noise=NOISE * np.ptp(bounds, axis=1) / 2), stc.Learner(task, seed=trial.seed)
    region = setpoint + REACH * (bounds - setpoint)
    options = {"runs": RUNS, "tolerance": TOLERANCE, "region": region, "progress": False}
    for count in EPISODES:
        learner.learn(plant, episodes=count - len(learner.history), steps=case.steps, progress=False)
        imagined = stc.plants.from_model(learner.model)
        rehearsed, true = (stc.evaluate(each, learner.controller, task, **options) for each in (imagined, plant))
        shares = rehearsed.settled_share, true.settled_share, true.coverage.mean()
        yield REHEARSALS.row(f"{trial.case}, {count}", *shares, coverage(learner.model, true.runs, task).mean())


BENCHMARKS = [Benchmark(prior_means, list(EXAMPLES), seeds=range(1, 6)), Benchmark(rehearsals, list(EXAMPLES))]
