"""The yardstick for rigs: periodic LQG that knows the true plant, noise and dead time, and estimates the load."""

import itertools
from collections import deque

import numpy as np
from scipy.linalg import block_diag

import torch_stc as stc

from .hardware import INPUT_NOISE, SCORED_SEEDS, half_ranges, score
from .yardsticks import true_linearisation

HOLDS, INPUT_WEIGHTS, DRIFTS = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20), (1e-3, 1e-1), (1e-3, 1e-2, 5e-2)
FINALISTS = 9


class PeriodicLQG:
    """``drift`` is how far the load is expected to drift in a step, in half-ranges.

    With ``delta`` it is send-on-delta: the node sends once a reading has moved by so many half-ranges, or else after
    ``heartbeat`` steps. The gain is still that of ``hold``.
    """

    def __init__(self, rig, hold, input_weight, drift, delta=np.inf, heartbeat=None):
        self.rig, self.hold = rig, heartbeat or hold
        self.delta = delta * half_ranges([sensor.bounds for sensor in rig.sensors])
        task, n, p = _full_state_task(rig), len(rig.rest), len(rig.input_bounds)
        (A, B), _ = true_linearisation(stc.plants.from_numpy(rig.step), task)
        options = {"hold": hold, "input_weight": input_weight, "resting_input": rig.resting_input}
        nudged = stc.baselines.periodic_lqr((A, B), task, **options)(rig.rest + 1e-6 * np.eye(n + 1, n))[0].numpy()
        self.gain = (nudged[:-1] - nudged[-1]).T / 1e-6

        # The filter's state is the error from rest, then the load.
        self.flow, self.push = np.block([[A, B], [np.eye(p, n + p, n)]]), np.vstack([B, np.zeros((p, p))])
        variances = np.diag(half_ranges(rig.input_bounds) ** 2)
        self.kicks = block_diag(INPUT_NOISE**2 * B @ variances @ B.T, drift**2 * variances)

    def start(self):
        return _Run(self)


class _Run:
    def __init__(self, design):
        self.design, rig = design, design.rig
        away = np.pad(np.subtract(rig.start, rig.rest), (0, len(rig.load)))
        self.mean, self.covariance = 0.0 * away, design.kicks + np.outer(away, away)
        self.held = np.zeros(len(rig.load))
        self.on_the_way = deque([self.held] * rig.dead_time)

    def __call__(self, reading, *, elapsed):
        design, rig, readings = self.design, self.design.rig, np.atleast_2d(reading)
        for age in reversed(range(elapsed)):
            self.on_the_way.append(self.held)
            self.mean = design.flow @ self.mean + design.push @ self.on_the_way.popleft()
            self.covariance = design.flow @ self.covariance @ design.flow.T + design.kicks
            if 0 < age < len(readings):
                self._correct(readings[-1 - age])
        self._correct(readings[-1])
        ahead = self.mean
        for input in self.on_the_way:
            ahead = design.flow @ ahead + design.push @ input
        error, load = np.split(ahead, [len(rig.rest)])
        input = np.clip(rig.resting_input + design.gain @ error - load, *np.transpose(rig.input_bounds))
        self.held = input - rig.resting_input
        self.window = readings[-1] - design.delta, readings[-1] + design.delta
        return input, design.hold

    def _correct(self, reading):
        rig = self.design.rig
        for sensor, value in zip(rig.sensors, reading - rig.sensed(rig.rest), strict=True):
            column = self.covariance[:, sensor.state]
            variance = column[sensor.state] + sensor.noise**2 + sensor.resolution**2 / 12
            self.mean = self.mean + column * (value - self.mean[sensor.state]) / variance
            self.covariance = self.covariance - np.outer(column, column) / variance
        # Over a long run on an unstable plant, what rounding leaves unsymmetric would grow.
        self.covariance = (self.covariance + self.covariance.T) / 2


def _full_state_task(rig):
    """Return the rig's task over all states, of which the hidden ones are free."""
    scale, weights = np.abs(np.subtract(rig.start, rig.rest)) + 1.0, np.zeros(len(rig.rest))
    for sensor in rig.sensors:
        scale[sensor.state] = np.ptp(sensor.bounds) / 2
        weights[sensor.state] = scale[sensor.state] ** -2
    bounds = np.column_stack([rig.rest - scale, rig.rest + scale])
    cost = stc.SaturatingCost(np.diag(weights))
    return stc.Task(bounds, rig.input_bounds, setpoint=rig.rest, cost=cost, max_hold=rig.max_hold)


def best_lqg(rig, **conditions):
    """Return the best score over holds, input weights and drifts. ``conditions`` are those of ``score``."""
    settings = itertools.product([hold for hold in HOLDS if hold <= rig.max_hold], INPUT_WEIGHTS, DRIFTS)
    designs = [PeriodicLQG(rig, *setting) for setting in settings]
    with np.errstate(all="ignore"):
        designs.sort(key=lambda design: score(rig, design, **conditions, seeds=SCORED_SEEDS[:2]))
        return min(score(rig, design, **conditions) for design in designs[:FINALISTS])
