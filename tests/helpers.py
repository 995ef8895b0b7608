"""Data and independent references for the tests."""

import itertools
import os
import shutil

import gpytorch
import numpy as np
import pytest
import torch

import torch_stc as stc
from torch_stc.distillation import imitation

QUICK = stc.MultiscalePlanner(resolution=96)


def program(name):
    """Return the path of a program, or None. Debian keeps servers off a user's PATH."""
    return shutil.which(name) or shutil.which(name, path=os.pathsep.join(["/usr/sbin", "/usr/local/sbin"]))


def needs(*names):
    missing = [name for name in names if not program(name)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {' and '.join(missing)} to be installed")


def uniform(seed, *shape):
    """Return numbers from −1 to 1."""
    return torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, shape))


def pendulum_step(x, u):
    return x + 0.2 * torch.stack([x[..., 1], x[..., 0].sin() - x[..., 1] + u[..., 0]], -1)


def pendulum_data(count, seed=0, noise=0.0):
    x, u = (1.5 * uniform(seed, count, 3)).split([2, 1], 1)
    kicks = torch.from_numpy(np.random.default_rng(seed + 1).normal(0, noise, (count, 2)))
    return stc.Transitions(x, u, pendulum_step(x, u) + kicks)


def linear_data(A, B, count=40, seed=0, reach=1):
    A, B = torch.tensor(A, dtype=torch.float64), torch.tensor(B, dtype=torch.float64)
    x, u = (reach * uniform(seed, count, sum(B.shape))).split(list(B.shape), 1)
    return stc.Transitions(x, u, x @ A.T + u @ B.T)


def random_covariance(seed, n, size, rank=None):
    root = size * uniform(seed, n, n if rank is None else rank)
    return root @ root.T


def hermite_rule(mean, covariance, order):
    """Return Gauss–Hermite points and weights for one Gaussian, which may be singular."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    values, vectors = torch.linalg.eigh(covariance)
    keep = values > 1e-13 * values.max()
    index = np.array(list(itertools.product(range(order), repeat=int(keep.sum()))), dtype=int)
    points = mean + torch.from_numpy(nodes[index]) @ (vectors[:, keep] * values[keep].sqrt()).T
    return points, torch.from_numpy((weights / weights.sum())[index].prod(1))


def covariance_error(found, expected):
    """Return the largest error of an entry ij, relative to √(Σ_ii Σ_jj)."""
    scale = expected.diagonal(dim1=-2, dim2=-1).sqrt()
    return float(((found - expected) / scale[..., None] / scale[..., None, :]).abs().max())


def same_decisions(first, second):
    states = uniform(5, 6, len(first.task.setpoint))
    return all(map(torch.equal, first(states), second(states)))


class Failing(stc.plants.Pendulum):
    """Raises, or returns a fixed state, from a given step on."""

    def __init__(self, after, fault):
        super().__init__()
        self.after, self.fault, self.inputs, self.endings = after, fault, [], 0

    def step(self, input):
        self.inputs.append(input)
        if len(self.inputs) <= self.after:
            return super().step(input)
        if isinstance(self.fault, BaseException):
            raise self.fault
        return self.fault

    def end_episode(self):
        self.endings += 1


class OwnPlanner:
    def plan(self, model, task):
        return stc.baselines.periodic_lqr(model, task, hold=2)


class Oven:
    """A block and a thermistor that lags behind it. The power acts two steps late, and the reading is noisy."""

    NOISE, DEAD_TIME = 0.1, 2

    def __init__(self, load=0.0, since=0):
        self.load, self.since = load, since
        self.reseed(0)

    @staticmethod
    def task(**changes):
        return stc.Task([(15, 85)], [(0, 100)], **{"initial_state": [20], "setpoint": [50]} | changes)

    def reseed(self, seed):
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        self.block = self.sensor = 20.0 if state is None else float(state[0])
        self.on_the_way, self.steps = [0.0] * self.DEAD_TIME, 0
        return [self.random.normal(self.sensor, self.NOISE)]

    def step(self, input):
        self.on_the_way.append(float(input[0]))
        power, self.steps = self.on_the_way.pop(0) + self.load * (self.steps >= self.since), self.steps + 1
        self.block, self.sensor = (
            self.block + 0.08 * (20 - self.block + 0.6 * power),
            self.sensor + 0.25 * (self.block - self.sensor),
        )
        return [self.random.normal(self.sensor, self.NOISE)]


class Faulty:
    """A plant whose one reading is altered from step ``first`` until ``last``. ``true`` keeps the sound readings."""

    def __init__(self, plant, first, last, alter):
        self.plant, self.first, self.last, self.alter, self.reseed = plant, first, last, alter, plant.reseed

    def reset(self, state=None):
        self.true = []
        return self._read(*self.plant.reset(state))

    def step(self, input):
        return self._read(*self.plant.step(input))

    def _read(self, value):
        self.true.append(value)
        return [self.alter(value) if self.first < len(self.true) <= self.last else value]


def total(run):
    return run.state_cost() + run.task.message_cost * run.messages


def as_log(run):
    return stc.Transitions(run.states[:-1], run.inputs, run.states[1:])


def oven_log(steps=400, seed=0):
    random = np.random.default_rng(seed)
    return as_log(
        stc.simulate(Oven(), lambda _: ([random.uniform(0, 100)], random.integers(1, 15)), steps=steps, seed=seed)
    )


def heater_step(x, u):
    return x + 0.05 * (20 - x + 0.6 * u)


def heater_task(**changes):
    given = {"input_bounds": [(0, 100)], "initial_state": [20], "setpoint": [45], "message_cost": 0.01}
    return stc.Task([(15, 85)], **given | changes)


def drive(plant, live, steps, *, start=None, alter=lambda step, reading: reading, **first):
    """Run a ``live`` by hand. Return every reading, and each message's step, input and hold."""
    readings, messages = [np.asarray(plant.reset(start))], []
    while len(readings) <= steps:
        step = len(readings) - 1
        input, hold = live(alter(step, readings[-1]), **({} if step else first))
        messages.append([step, *input.tolist(), int(hold)])
        readings += [np.asarray(plant.step(input)) for _ in range(int(hold))]
    return np.array(readings), np.array(messages)


def heater_log():
    """Return 300 rows of the heater's temperature and power, ten at each power."""
    rows, temperature = [], 20.0
    for power in np.tile(np.repeat([20, 80, 40, 60, 0, 100], 10), 5).tolist():
        rows.append((round(temperature, 2), power))
        temperature = heater_step(temperature, power)
    return rows


class Heater:
    """The heater of ``heater_step``. ``load(step)`` adds to each step of a run, and ``clock`` runs on through all."""

    def __init__(self, *, noise=0.0, swing=0.0, load=lambda step: 0.0, delay=0):
        self.noise, self.swing, self.load, self.delay, self.clock = noise, swing, load, delay, 0
        self.reseed(0)

    def reseed(self, seed):
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        self.temperatures, self.inputs = [20.0 if state is None else float(state[0])], []
        return [self.random.normal(self.temperatures[-1], self.noise)]

    def step(self, input):
        outside = 0.05 * self.swing * np.sin(2 * np.pi * self.clock / 288) + self.load(len(self.inputs))
        self.inputs.append(float(input[0]))
        acting = self.inputs[-1 - self.delay] if len(self.inputs) > self.delay else 0.0
        self.temperatures.append(heater_step(self.temperatures[-1], acting) + outside)
        self.clock += 1
        return [self.random.normal(self.temperatures[-1], self.noise)]


def learned(plant, task, *, episodes=3, seed=0, **options):
    return stc.Learner(task, seed=seed, **options).learn(plant, episodes=episodes, progress=False)


def heater_data(count=60):
    """Return transitions of the heater from all over its bounds."""
    x, u = (50 + uniform(0, count, 2) * torch.tensor([35, 50])).split(1, 1)
    return stc.Transitions(x, u, heater_step(x, u))


class Shed:
    """The heater in air that swings by 10 K over 120 steps. It offers an exact forecast of so many rows."""

    def __init__(self, *, noise=0.0, rows=60):
        self.noise, self.rows = noise, rows
        self.reseed(0)

    @staticmethod
    def task(**changes):
        return heater_task(**{"disturbance_bounds": [(5, 35)], "initial_state": [45], "max_hold": 30} | changes)

    def reseed(self, seed):
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        self.temperature, self.clock = 45.0 if state is None else float(state[0]), int(self.random.integers(120))
        return [self.random.normal(self.temperature, self.noise)]

    def step(self, input):
        self.temperature = heater_step(self.temperature, float(input[0])) + 0.05 * (self.disturbances[0, 0] - 20)
        self.clock += 1
        return [self.random.normal(self.temperature, self.noise)]

    @property
    def disturbances(self):
        return 20 + 10 * np.sin(2 * np.pi * (self.clock + np.arange(self.rows)) / 120)[:, None]


def shed_series(noise=0.0, steps=300):
    """Return the readings, the inputs and the air of a run under random inputs."""
    plant, random = Shed(noise=noise), np.random.default_rng(0)
    reading, rows = plant.reset(), []
    for power in np.repeat(random.uniform(0, 100, steps // 5), 5):
        rows.append([*reading, power, plant.disturbances[0, 0]])
        reading = plant.step([power])
    return np.array(rows).T


def shed_log(noise=0.0, steps=300):
    readings, inputs, air = shed_series(noise, steps)
    return stc.Transitions.from_series(readings, inputs, disturbances=air)


def scheduled_total(learner, runs=8, steps=200):
    """Return its mean total on its own model, while the first setpoint steps and any air swings."""
    task, model, totals = learner.task, learner.model, []
    for seed in range(runs):
        schedule = task.setpoint.repeat(steps, 1)
        wave = torch.sin(torch.arange(steps) * 2 * np.pi / (70 + 10 * seed)).sign()
        schedule[:, 0] += 0.05 * task.state_bounds[0].diff() * wave
        air = {"disturbances": 20 + 10 * np.sin(np.arange(2 * steps) / 20 + seed)[:, None]} if task.sizes[2] else {}
        run = stc.simulate(
            stc.plants.from_model(model, **air), learner.controller, steps=steps, setpoint=schedule, seed=seed
        )
        totals.append(float(run.total()))
    return np.mean(totals)


def nominal_pendulum(x, u):
    """Its numbers are 10% off."""
    return x + 0.2 * torch.stack([x[..., 1], 1.1 * x[..., 0].sin() - 0.9 * x[..., 1] + 1.1 * u[..., 0]], -1)


def matern(size):
    return gpytorch.kernels.MaternKernel(ard_num_dims=size)


def hasty_distilling(patch):
    for name, value in (("ROUNDS", 1), ("SAMPLES_PER_STATE", 100), ("MORE_CHECKS", 0)):
        patch.setattr(imitation, name, value)


CODE_OF_THE_FIXTURES = {
    "prior_mean": nominal_pendulum,
    "kernel": matern,
    "cost": lambda error: (error**2).sum(-1).log1p(),
}
