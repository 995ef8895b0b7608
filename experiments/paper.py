"""The paper's pendulum: its claims and figures under ``GridPlanner``, and the default planner beside them."""

import numpy as np
import torch

import torch_stc as stc

from .scoreboard import HIGHER, LOWER, Benchmark, Column, Table
from .support.yardsticks import NOISE_SEEDS, Measures, best_periodic, measure, true_linearisation

GAMMAS = (0.0, 0.01, 0.02, 0.03)
NAMES = {"state_names": ["angle", "rate"]}
SETTLED = 0.35
# The task's changes, the noise and the episodes.
SETTINGS = {
    "`max_hold` 10, price 0.3, 5 episodes": ({"message_cost": 0.3}, 0.0, 5),
    "`max_hold` 10, price 0.3": ({"message_cost": 0.3}, 0.0, 10),
    "`max_hold` 30, price 0.1": ({"message_cost": 0.1, "max_hold": 30}, 0.0, 10),
    "`max_hold` 10, price 0.3, noise 0.01": ({"message_cost": 0.3}, 0.01, 10),
}
BY_DEFAULT = Table(
    "pendulum",
    "Setting",
    Column("Total", better=LOWER),
    Column("Messages", ".3g"),
    Column("State cost"),
    Column("Late error", ".4f"),
    Column("Best periodic total"),
)
CLAIMS = Table("claims", "The paper's claim", Column("Seeds on which it holds", ".0f", HIGHER, summary=sum))
PRICES = Table(
    "prices",
    "γ",
    Column("Messages", ".0f", LOWER, 0.1),
    Column("Late error", better=LOWER, least=0.05),
    Column("Messages, as printed", ".0f"),
    Column("Late error, as printed"),
)


def learn(seed, *, gamma=0.0, max_hold=10, episodes=10, **options):
    plant = stc.plants.Pendulum()
    task = plant.task(message_cost=gamma * max_hold, max_hold=max_hold)
    learner = stc.Learner(task, planner=stc.GridPlanner(**options), seed=seed)
    return learner.learn(plant, episodes=episodes, progress=False)


def run(learner, start=None):
    return stc.simulate(stc.plants.Pendulum(), learner.controller, initial_state=start)


def runs_of(seed):
    learners = [learn(seed, gamma=gamma) for gamma in GAMMAS]
    learner = learners[0]
    starts = learner.task.initial_state.numpy() + np.random.default_rng(seed).uniform(-0.3, 0.3, (10, 2))
    return {
        "history": learner.history,
        "every step": run(learn(seed, max_hold=1)),
        "starts": [run(learner, start) for start in starts],
        "gammas": [run(each) for each in learners],
    }


def claims(trial):
    result = runs_of(trial.seed)
    ours, printed = result["gammas"], [run(learn(trial.seed, gamma=gamma, charge_next_hold=True)) for gamma in GAMMAS]
    yield CLAIMS.row("Episode 1 diverges", bool(result["history"][0]["stopped"]))
    yield CLAIMS.row("Episode 10 stabilises", ours[0].late_error() <= SETTLED)
    yield CLAIMS.row("The holds are aperiodic", len(ours[0].holds.unique()) > 1)
    yield CLAIMS.row("M = 1 needs 100 messages", result["every step"].messages == 100)
    yield CLAIMS.row("M = 1 converges faster", result["every step"].state_cost() < ours[0].state_cost())
    yield CLAIMS.row("Nearby starts are stabilised", all(each.late_error() <= SETTLED for each in result["starts"]))
    for way, (free, cheap, _, dear) in (("", ours), (", as printed", printed)):
        yield CLAIMS.row("γ = 0.03 sends fewer messages than γ = 0" + way, dear.messages < free.messages)
        yield CLAIMS.row("γ = 0.03 sends fewer than γ = 0.01" + way, dear.messages < cheap.messages)
        yield CLAIMS.row("γ = 0.03 ends farther out than γ = 0.01" + way, dear.late_error() > cheap.late_error())
    for gamma, first, second in zip(GAMMAS, ours, printed, strict=True):
        yield PRICES.row(f"{gamma:g}", first.messages, first.late_error(), second.messages, second.late_error())


def setting(name):
    """Return its plant, its task and the seeds of its runs."""
    changes, noise, _ = SETTINGS[name]
    plant = stc.plants.Pendulum(noise=noise)
    return plant, plant.task(**changes), NOISE_SEEDS if noise else (0,)


def periodic_pendulum(name):
    plant, task, seeds = setting(name)
    return best_periodic(plant, true_linearisation(stc.plants.Pendulum(), task), task, 100, seeds)[1]


def by_default(trial):
    plant, task, seeds = setting(trial.case)
    learner = stc.Learner(task, seed=trial.seed).learn(plant, episodes=SETTINGS[trial.case][2], progress=False)
    periodic = Measures(*trial.rival(periodic_pendulum, trial.case))
    yield BY_DEFAULT.row(trial.case, *measure(plant, learner.controller, task, 100, seeds), periodic.total)


BENCHMARKS = [Benchmark(claims, ["the paper's claims"], seeds=range(100, 103)), Benchmark(by_default, list(SETTINGS))]


def first_episode(seed):
    """Return the first episode itself: no model yet, a hold of one step, and ε-greedy inputs."""
    data = learn(seed, episodes=1).transitions
    return stc.Trajectory(torch.cat([data.states[:1], data.next_states]), data.inputs, torch.ones(len(data), dtype=int))


def pictures(trial):
    result, seed = runs_of(trial.seed), trial.seed
    final, learner = result["gammas"][0], learn(seed)
    episodes = {"episode 1": first_episode(seed), "after episode 10": final}
    holds = {"M = 10": final, "M = 1": result["every step"]}
    gammas = {f"γ = {gamma:g}": run for gamma, run in zip(GAMMAS, result["gammas"], strict=True)}
    figures = {
        "episodes": stc.plotting.plot_runs(episodes, **NAMES),
        "episodes_phase": stc.plotting.plot_phase(episodes, **NAMES),
        "holds": final.plot(**NAMES),
        "max_hold": stc.plotting.plot_runs(holds, **NAMES),
        "starts": stc.plotting.plot_phase(result["starts"], **NAMES),
        "gamma": stc.plotting.plot_runs(gammas, **NAMES),
        "gamma_phase": stc.plotting.plot_phase(gammas, **NAMES),
        "learning": learner.plot(),
        "maps": stc.plotting.plot_maps(learner.controller, **NAMES),
    }
    for name, figure in figures.items():
        yield f"paper_{name}", figure
