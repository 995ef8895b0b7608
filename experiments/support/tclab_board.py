"""The tclab package's heater simulator, read by one thermistor, and a tuned PI."""

import contextlib
import io
import itertools
import random
from dataclasses import replace

import numpy as np

import torch_stc as stc

TASK = stc.Task([(20, 80)], [(0, 100)], initial_state=[21], setpoint=[50], max_hold=20)
STEPS, RUNS = 200, range(5)
NAMES = {"state_names": ["T1 (°C)"], "input_names": ["Q1 (%)"]}


class Heater:
    """T1 from Q1, every 5 s."""

    def reseed(self, seed):
        random.seed(seed)  # tclab draws its noise from this generator

    def reset(self, state=None):
        import tclab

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
    """Return a run, and its mean error in the second half, overshoot, messages and total."""
    run = stc.simulate(Heater(), controller, steps=STEPS, seed=seed)
    errors = run.states[1:, 0].numpy() - 50
    total = run.state_cost(TASK) + TASK.message_cost * run.messages
    return run, (np.abs(errors[STEPS // 2 :]).mean(), errors.max(), run.messages, total)


def tuned_pi():
    """Return the PI at the longest hold that has the least total, tuned on the simulator itself."""
    settings = itertools.product(np.geomspace(0.5, 8, 9), np.geomspace(10, 80, 7), [TASK.max_hold])
    return min(settings, key=lambda setting: np.mean([one_run(pi_controller(*setting), seed)[1][-1] for seed in RUNS]))


def learn_tclab(max_hold, seed):
    learner = stc.Learner(replace(TASK, max_hold=max_hold), observer=True, seed=seed)
    return learner.learn(Heater(), episodes=3, steps=STEPS, progress=False)
