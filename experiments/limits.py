"""State limits and a relay, each beside the best that a simpler controller can do on the true plant."""

import itertools

import numpy as np

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, save, spread
from .support.textbook import Case

FREE = (-np.inf, np.inf)
STAGE = stc.Task([(-2, 2), (-1.5, 1.5)], [(-2, 2)], initial_state=[1.8, 0], state_limits=[FREE, (-0.5, 0.5)])
CASES = {
    "stage, speed ±0.5": Case(lambda: stc.plants.from_ode(lambda x, u: [x[1], u[0]], 0.1), STAGE),
    "CartPole, angle ±0.08": Case(
        stc.plants.CartPole,
        stc.plants.CartPole().task(initial_state=[1, 0, 0, 0], state_limits=[FREE, FREE, (-0.08, 0.08), FREE]),
        200,
    ),
    "TwoTanks, first level ≤ 0.34": Case(
        stc.plants.TwoTanks, stc.plants.TwoTanks().task(state_limits=[(-np.inf, 0.34), FREE])
    ),
}
RELAY = stc.Task([(15, 85)], [(0, 100)], initial_state=[20], setpoint=[45], message_cost=0.01, input_levels=[[0, 100]])


def heater():
    return stc.plants.from_numpy(lambda x, u: x + 0.05 * (20 - x + 0.6 * u))


def total(run, task):
    return run.state_cost(task) + task.message_cost * run.messages


def one_run(name, seed):
    """Return the run from the task's start, the worst breach from there and from nearer, and that while learning."""
    case = CASES[name]
    plant, task = case.plant(), case.task
    learner = stc.Learner(task, seed=seed).learn(plant, steps=case.steps, progress=False)
    starts = [task.setpoint + share * (task.initial_state - task.setpoint) for share in (1, 0.7, 0.4, 0.15)]
    runs = [stc.simulate(plant, learner.controller, steps=case.steps, initial_state=start) for start in starts]
    return runs[0], max(run.breach() for run in runs), [entry["breach"] for entry in learner.history]


def relay_run(seed):
    return stc.simulate(heater(), stc.Learner(RELAY, seed=seed).learn(heater(), progress=False).controller)


def best_thermostat():
    """Return the lowest total of on-off control over periods, hystereses and offsets."""

    def run(period, hysteresis, offset):
        power = [100.0]

        def thermostat(x):
            if abs(x[0] - 45 - offset) > hysteresis:
                power[0] = 100.0 * float(x[0] < 45 + offset)
            return power, period

        return stc.simulate(heater(), thermostat, initial_state=RELAY.initial_state)

    settings = itertools.product(range(1, 11), (0, 0.5, 1, 2, 3), (-1, -0.5, 0, 0.5, 1))
    return min(total(run(*setting), RELAY) for setting in settings)


def main():
    options = parser(__doc__, seeds=range(100, 104)).parse_args()
    print_header("Plant and limit", "Total", "Messages", "Late error", "Breach", "Breach in episodes 1–2", "In 3–10")
    for place, name in enumerate(CASES):
        jobs = [(name, seed) for seed in options.seeds]
        runs, breaches, learning = zip(*in_parallel(one_run, jobs, options.jobs), strict=True)
        print_row(
            name,
            spread([total(run, run.task) for run in runs], ".2f"),
            spread([run.messages for run in runs], ".3g"),
            spread([run.late_error() for run in runs], ".3f"),
            *(f"{np.max(part):.2%}" for part in (breaches, *np.split(np.array(learning), [2], axis=1))),
        )
        if not place:
            save(runs[0].plot(state_names=["position", "speed"], input_names=["force"]), options.output, "limits")
    totals = [total(run, RELAY) for run in in_parallel(relay_run, [(seed,) for seed in options.seeds], options.jobs)]
    print(f"\nThe relay's total is {spread(totals, '.2f')}, and the best thermostat's {best_thermostat():.2f}.")


if __name__ == "__main__":
    main()
