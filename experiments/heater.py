"""The tclab package's heater simulator, from one thermistor, beside a tuned PI. It needs ``pip install tclab``."""

import contextlib
import io
import itertools
import random

import numpy as np
import tclab

import torch_stc as stc

from .support.common import in_parallel, parser, print_header, print_row, save, spread

TASK = stc.Task([(20, 80)], [(0, 100)], initial_state=[21], setpoint=[50], max_hold=20)
STEPS, RUNS = 200, range(5)
NAMES = {"state_names": ["T1 (°C)"], "input_names": ["Q1 (%)"]}


class Heater:
    """T1 from Q1, every 5 s."""

    def reseed(self, seed):
        random.seed(seed)  # tclab draws its noise from this generator

    def reset(self, state=None):
        with contextlib.redirect_stdout(io.StringIO()):
            self.lab, self.seconds = tclab.TCLabModel(synced=False), 0
        self.lab.update(0)
        return [self.lab.T1]

    def step(self, input):
        self.lab.Q1(float(input[0]))
        self.seconds += 5
        self.lab.update(self.seconds)
        return [self.lab.T1]


def pi_controller(gain, integral_steps, hold):
    """Return a periodic PI whose integral stops while the power is clipped."""
    integral = 0.0

    def decide(reading):
        nonlocal integral
        error = 50 - float(reading[0])
        advanced = integral + gain * error * hold / integral_steps
        if 0 <= gain * error + advanced <= 100:
            integral = advanced
        return [np.clip(gain * error + integral, 0, 100)], hold

    return decide


def one_run(controller, seed):
    run = stc.simulate(Heater(), controller, steps=STEPS, seed=seed)
    errors = run.states[1:, 0].numpy() - 50
    total = run.state_cost(TASK) + TASK.message_cost * run.messages
    return run, (np.abs(errors[STEPS // 2 :]).mean(), errors.max(), run.messages, total)


def tuned_pi():
    """Return the PI at the longest hold that has the least total, tuned on the simulator itself."""
    settings = itertools.product(np.geomspace(0.5, 8, 9), np.geomspace(10, 80, 7), [TASK.max_hold])
    return min(settings, key=lambda setting: np.mean([one_run(pi_controller(*setting), seed)[1][-1] for seed in RUNS]))


def one_seed(seed, output):
    learner = stc.Learner(TASK, observer=True, seed=seed).learn(Heater(), episodes=3, steps=STEPS, progress=False)
    runs = [one_run(learner.controller, run) for run in RUNS]
    if output is not None:
        powers = np.random.default_rng(seed)
        held_out = stc.simulate(Heater(), lambda _: ([powers.uniform(0, 100)], 20), steps=STEPS, seed=seed)
        log = stc.Transitions(held_out.states[:-1], held_out.inputs, held_out.states[1:])
        save(learner.plot_forecast(log, **NAMES), output, "forecast")
    return runs


def main():
    options = parser(__doc__, seeds=range(100, 106)).parse_args()
    setting = tuned_pi()
    jobs = [(seed, None if place else options.output) for place, seed in enumerate(options.seeds)]
    results = {
        "learned": sum(in_parallel(one_seed, jobs, options.jobs), []),
        "tuned PI": [one_run(pi_controller(*setting), seed) for seed in RUNS],
    }
    print_header("Controller", "Mean error, second half (K)", "Overshoot (K)", "Messages", "Total")
    for name, runs in results.items():
        columns = np.transpose([measures for _, measures in runs])
        print_row(name, *map(spread, columns, (".2f", ".2f", ".0f", ".2f")))
    firsts = {name: runs[0][0] for name, runs in results.items()}
    save(stc.plotting.plot_runs(firsts, **NAMES), options.output, "heater")


if __name__ == "__main__":
    main()
