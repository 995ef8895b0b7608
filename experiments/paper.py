"""Redraw the figures of the paper's simulation section, and set its claims beside our results."""

import numpy as np
import torch

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, save, spread

GAMMAS = (0.0, 0.01, 0.02, 0.03)
NAMES = {"state_names": ["angle", "rate"]}
SETTLED = 0.35


def learn(seed, *, gamma=0.0, max_hold=10, episodes=10, **options):
    plant = stc.plants.Pendulum()
    task = plant.task(message_cost=gamma * max_hold, max_hold=max_hold)
    learner = stc.Learner(task, planner=stc.GridPlanner(**options), seed=seed)
    return learner.learn(plant, episodes=episodes, progress=False)


def run(learner, start=None):
    return stc.simulate(stc.plants.Pendulum(), learner.controller, initial_state=start)


def one_seed(seed):
    learners = [learn(seed, gamma=gamma) for gamma in GAMMAS]
    learner = learners[0]
    starts = learner.task.initial_state.numpy() + np.random.default_rng(seed).uniform(-0.3, 0.3, (10, 2))
    return {
        "history": learner.history,
        "every step": run(learn(seed, max_hold=1)),
        "starts": [run(learner, start) for start in starts],
        "gammas": [run(each) for each in learners],
        "printed": [run(learn(seed, gamma=gamma, charge_next_hold=True)) for gamma in GAMMAS],
    }


def print_claims(results):
    def count(test):
        return f"{sum(bool(test(result)) for result in results)} of {len(results)} seeds"

    final = [result["gammas"][0] for result in results]
    print_header("The paper's claim", "Ours")
    print_row("Episode 1 diverges", count(lambda r: r["history"][0]["stopped"]))
    print_row(
        "Episode 10 stabilises",
        f"late error at most {SETTLED} in {count(lambda r: r['gammas'][0].late_error() <= SETTLED)}: "
        + spread([run.late_error() for run in final], ".2f"),
    )
    print_row("The holds are aperiodic", count(lambda r: len(r["gammas"][0].holds.unique()) > 1))
    print_row("M = 10 needs 27 messages", spread([run.messages for run in final], ".0f"))
    print_row("M = 1 needs 100", spread([r["every step"].messages for r in results], ".0f"))
    print_row(
        "M = 1 converges faster",
        "lower state cost in " + count(lambda r: r["every step"].state_cost() < r["gammas"][0].state_cost()),
    )
    settled = [run.late_error() <= SETTLED for result in results for run in result["starts"]]
    print_row("Nearby starts are stabilised", f"{sum(settled)} of {len(settled)} starts, within ±0.3 of the first")
    for claim, test in (
        ("γ = 0.03 sends fewer messages than γ = 0", lambda runs: runs[-1].messages < runs[0].messages),
        ("γ = 0.03 sends fewer than γ = 0.01", lambda runs: runs[-1].messages < runs[1].messages),
        (
            "γ = 0.03 ends farther from the origin than γ = 0.01",
            lambda runs: runs[-1].late_error() > runs[1].late_error(),
        ),
    ):
        ours, printed = (count(lambda r, key=key, test=test: test(r[key])) for key in ("gammas", "printed"))
        print_row(claim, f"{ours}; as printed, {printed}")

    print_header("γ", "Messages", "Late error", "Messages, as printed", "Late error, as printed")
    for index, gamma in enumerate(GAMMAS):
        cells = []
        for key in ("gammas", "printed"):
            runs = [result[key][index] for result in results]
            cells += [spread([run.messages for run in runs], ".0f"), spread([run.late_error() for run in runs], ".2f")]
        print_row(gamma, *cells)
    print()


def first_episode(seed):
    """Return the first episode itself: no model yet, a hold of one step, and ε-greedy inputs."""
    data = learn(seed, episodes=1).transitions
    return stc.Trajectory(torch.cat([data.states[:1], data.next_states]), data.inputs, torch.ones(len(data), dtype=int))


def draw(result, seed, folder):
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
        save(figure, folder, f"paper_{name}")


def main():
    options = parser(__doc__, seeds=range(100, 110)).parse_args()
    results = list(in_parallel(one_seed, [(seed,) for seed in options.seeds], options.jobs))
    print_claims(results)
    draw(results[0], options.seeds[0], options.output)


if __name__ == "__main__":
    main()
