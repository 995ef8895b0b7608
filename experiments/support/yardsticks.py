"""The best that the classical controllers do when they know the true plant."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

import torch_stc as stc

NOISE_SEEDS = range(20)
INPUT_WEIGHTS = (0.0, 0.001, 0.01, 0.1, 1.0, 10.0)


class Measures(NamedTuple):
    total: float
    messages: float
    state_cost: float
    late_error: float


def true_linearisation(plant, task):
    """Return (A, B) and the resting input of a noise-free plant, by central differences."""
    setpoint, (low, high) = task.setpoint.numpy(), task.input_bounds.numpy().T
    n, scale = len(setpoint), np.concatenate([np.ptp(task.state_bounds.numpy(), axis=1), high - low])

    def step(point):
        plant.reset(point[:n])
        return np.asarray(plant.step(point[n:]))

    def drift(input):
        return (step(np.concatenate([setpoint, input])) - setpoint) / scale[:n]

    rest = least_squares(drift, (low + high) / 2, x_scale=high - low, diff_step=1e-5, gtol=1e-15).x
    point = np.concatenate([setpoint, rest])
    jacobian = np.column_stack([(step(point + h) - step(point - h)) / (2 * h.max()) for h in np.diag(1e-4 * scale)])
    return (jacobian[:, :n], jacobian[:, n:]), rest


def measure(plant, controller, task, steps, seeds=(0,)):
    """Return the mean measures of runs from the task's start. One that stops early has an infinite total."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stc.RunWarning)
        runs = [stc.simulate(plant, controller, steps=steps, seed=seed) for seed in seeds]
    messages, cost = np.mean([run.messages for run in runs]), np.mean([run.state_cost() for run in runs])
    mean_total = np.inf if any(run.stopped for run in runs) else cost + task.message_cost * messages
    return Measures(mean_total, messages, cost, np.mean([run.late_error() for run in runs]))


def best_periodic(plant, linearisation, task, steps, seeds=(0,)):
    """Return the LQR with the lowest total over all fixed holds and a few input weights, and its measures."""
    model, rest = linearisation
    controllers = [
        stc.baselines.periodic_lqr(model, task, hold=hold, input_weight=weight, resting_input=rest)
        for hold in range(task.min_hold, task.max_hold + 1)
        for weight in INPUT_WEIGHTS
    ]
    return _best(plant, controllers, task, steps, seeds)


def best_self_triggered(plant, linearisation, task, steps, seeds=(0,)):
    """Return the same for the self-triggered LQR."""
    model, rest = linearisation
    controllers = [
        stc.baselines.self_triggered_lqr(model, task, input_weight=weight, resting_input=rest)
        for weight in INPUT_WEIGHTS
    ]
    return _best(plant, controllers, task, steps, seeds)


def _best(plant, controllers, task, steps, seeds):
    results = [(controller, measure(plant, controller, task, steps, seeds)) for controller in controllers]
    return min(results, key=lambda result: result[1].total)
