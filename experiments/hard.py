"""Plants that are hard to identify, from data alone and from rough equations, beside LQG on their true equations."""

import numpy as np
import torch

import torch_stc as stc

from .scoreboard import LOWER, Benchmark, Column, Table
from .support.common import quietly
from .support.families import HARD_FAMILIES, saddle, saddle_parameters, saddle_rate
from .support.random_plants import HardCase
from .verdicts import hard_lqg, is_ours
from .zoo import FAILURE

# The share by which each parameter of the equations is off.
ERROR = 0.15
OVERALL = Table(
    "hard",
    "Learned from",
    Column("Cases", ".0f", summary=sum),
    Column("Median ÷ LQG", better=LOWER, summary=np.median),
    Column("Above 1.25", ".0f", LOWER, summary=sum),
    Column("Above 1.5", ".0f", LOWER, summary=sum),
    Column("Of those, in silence", ".0f", LOWER, summary=sum),
)
EACH = Table("hard cases", "Case", Column("÷ LQG"), Column("Warned or reported", ".0f"))


def rough_equations(case):
    """Return a saddle's step by the midpoint rule, in its own units, with each parameter too high or too low."""
    signs = np.random.default_rng([case.seed, 1]).choice([-1, 1], 2)
    rate = saddle_rate(*(saddle_parameters(np.random.default_rng(case.seed)) * (1 + ERROR * signs)).tolist())

    def step(state, input):
        x = torch.stack([(state[..., 0] - case.middle) / case.half, state[..., 1]])
        u = ((input - case.input_middle) / case.input_half).movedim(-1, 0)
        x = x + torch.stack(rate(x + torch.stack(rate(x, u, [0])) / 2, u, [0]))
        return torch.stack([case.in_own_units(x[0]), x[1]], -1)

    return step


def from_equations(case):
    options = {"prior_mean": rough_equations(case), "hidden_bounds": [(-1, 1)]}
    learner = stc.Learner(case.task(), observer=True, seed=case.seed, **options)
    return learner.learn(case, episodes=2, steps=100, progress=False)


WAYS = {"data alone": HardCase.learner, "rough equations": from_equations}


def one_case(trial):
    """A refusal counts as a failure that is told."""
    case, (best, _) = HardCase(trial.seed), trial.rival(hard_lqg, trial.seed)
    with quietly() as warnings:
        try:
            runs, statuses = case.score(WAYS[trial.case](case).controller)
            ratio, told = runs.totals.mean() / best, bool(statuses)
        except ValueError:
            ratio, told = np.inf, True
    told |= any(map(is_ours, warnings))
    yield OVERALL.row(trial.case, 1, ratio, ratio > 1.25, ratio > FAILURE, ratio > FAILURE and not told)
    yield EACH.row(f"{case.name}; {trial.case}", ratio, told)


BENCHMARKS = [
    Benchmark(one_case, ["data alone"], seeds=range(20)),
    Benchmark(one_case, ["rough equations"], seeds=range(HARD_FAMILIES.index(saddle), 40, len(HARD_FAMILIES))),
]
