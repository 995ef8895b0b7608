"""Simulated rigs that report only some states, late, through noise and a converter, and how a run on one is scored."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import torch_stc as stc

from . import textbook

SCORED_SEEDS = range(8)
# White noise on every input, in half-ranges.
INPUT_NOISE = 0.005
# A run is given up at this error, in half-ranges.
LOST = 20.0
STEPS_PER_JUMP = 400


class Sensor(NamedTuple):
    state: int
    bounds: tuple[float, float]
    noise: float
    resolution: float


class Rig(NamedTuple):
    step: Callable  # from a state and an input to the next state
    sensors: list[Sensor]
    input_bounds: list[tuple[float, float]]
    start: list[float]
    rest: list[float]
    resting_input: list[float]
    load: list[float]  # adds to the input from a third of a scored run on, and never while learning
    dead_time: int = 0
    max_hold: int = 10
    steps: int = 150
    episodes: int = 10

    def sensed(self, state):
        return np.array([state[sensor.state] for sensor in self.sensors], dtype=float)

    def task(self, **changes):
        own = {"initial_state": self.sensed(self.start), "setpoint": self.sensed(self.rest), "max_hold": self.max_hold}
        return stc.Task([sensor.bounds for sensor in self.sensors], self.input_bounds, **own | changes)


class Running:
    """A rig as a plant. It always starts at the rig's own start. ``outputs`` keeps the readings without their noise.

    ``loads`` has a row for each step, which adds to the input.
    """

    def __init__(self, rig, seed=0, loads=None):
        self.rig, self.loads = rig, loads
        self.reseed(seed)

    def reseed(self, seed):
        self._random = np.random.default_rng(seed)

    def reset(self, state=None):
        self._state, self.outputs = np.array(self.rig.start, dtype=float), []
        self._on_the_way = deque([self.rig.resting_input] * self.rig.dead_time)
        return self._reading()

    def step(self, input):
        rig = self.rig
        self._on_the_way.append(np.array(input.tolist()))
        acting = self._random.normal(self._on_the_way.popleft(), INPUT_NOISE * half_ranges(rig.input_bounds))
        if self.loads is not None:
            acting += self.loads[len(self.outputs)]
        self._state = np.asarray(rig.step(self._state, acting))
        self.outputs.append(rig.sensed(self._state))
        return self._reading()

    def _reading(self):
        noisy = [(self._random.normal(self._state[each.state], each.noise), each) for each in self.rig.sensors]
        return np.array([each.resolution * np.rint(value / each.resolution) for value, each in noisy])


class Score(NamedTuple):
    total: float
    messages: float
    late_error: float  # the root mean square over the last fifth, in half-ranges


def one_load(rig, seed):
    """Return the loads of a run that meets the rig's own a third of the way in."""
    return np.outer(np.arange(rig.steps) >= rig.steps // 3, rig.load)


def jumping_loads(rig, seed):
    """Return loads that begin at zero, and are drawn anew within ± the rig's own at random steps."""
    random = np.random.default_rng(2000 + seed)
    jumps = np.flatnonzero(random.random(rig.steps) < 1 / STEPS_PER_JUMP)
    loads, shares = np.zeros((rig.steps, len(rig.load))), random.uniform(-1, 1, (len(jumps) + 1, len(rig.load)))
    for step, share in zip(jumps, shares[1:], strict=True):
        loads[step:] = share * rig.load
    return loads


def score(rig, controller, *, buffered=False, loss=0.0, seeds=SCORED_SEEDS, loads=one_load):
    """Return the means over some runs, judged on the true outputs. ``controller`` is anything with ``start()``."""
    runs = [serve(Running(rig, seed, loads(rig, seed)), controller.start(), buffered, loss, seed) for seed in seeds]
    late_errors = [np.sqrt(np.mean(run.errors[-(rig.steps // 5) :] ** 2)) for run in runs]
    return Score(
        np.mean([run.costs.sum() for run in runs]), np.mean([len(run.sent) for run in runs]), np.mean(late_errors)
    )


class Served(NamedTuple):
    """One run. All but ``sent`` have a row for each step."""

    errors: np.ndarray  # in half-ranges
    costs: np.ndarray  # of the error and the messages
    outputs: np.ndarray
    windows: np.ndarray  # (steps, 2, m)
    sent: list[int]  # the steps of the messages


def serve(plant, live, buffered=False, loss=0.0, seed=0):
    """Run a rig under a ``live``, as a node does that obeys holds and windows."""
    rig, link, task = plant.rig, np.random.default_rng([seed, 1]), plant.rig.task()
    setpoint, scale = task.setpoint.numpy(), half_ranges(task.state_bounds.numpy())
    errors, unsent, due, sent, windows = np.full(rig.steps, LOST), [plant.reset()], 0, [], []
    for step in range(rig.steps):
        sent += [step] * (step >= due)
        if step == 0 or (step >= due and link.random() >= loss):
            input, hold = live(np.array(unsent if buffered else unsent[-1]), elapsed=len(unsent) if step else 0)
            unsent, due, (low, high) = [], step + int(hold), (np.array(end.tolist()) for end in live.window)
        unsent.append(plant.step(input))
        windows.append((low, high))
        if np.any((unsent[-1] < low) | (unsent[-1] > high)):
            due = min(due, step + 1)
        error = np.linalg.norm((plant.outputs[-1] - setpoint) / scale)
        if not error < LOST:
            break
        errors[step] = error
    costs = -np.expm1(-(errors**2) / 2) + task.message_cost * np.bincount(sent, minlength=rig.steps)
    return Served(errors, costs, np.array(plant.outputs), np.array(windows), sent)


def half_ranges(bounds):
    return np.ptp(bounds, axis=1) / 2


class Sampled(NamedTuple):
    """A derivative as a step, by Kutta's 3/8 rule on thirds of it. Scoring takes too many steps for ``from_ode``."""

    f: Callable
    dt: float

    def __call__(self, x, u):
        h = self.dt / 3
        for _ in range(3):
            slopes = np.zeros((4, len(x)))
            for stage, weights in enumerate(([0, 0, 0, 0], [1 / 3, 0, 0, 0], [-1 / 3, 1, 0, 0], [1, -1, 1, 0])):
                slopes[stage] = self.f(x + h * np.dot(weights, slopes), u)
            x = x + h * np.dot([1, 3, 3, 1], slopes) / 8
        return x


def block_heater(x, u):
    """A block and the thermistor that lags behind it, in °C, heated in percent."""
    block, thermistor = x
    return [(0.6 * u[0] - (block - 21)) / 140, (block - thermistor) / 25]


def servo(x, u):
    """A shaft in rad, with viscous and dry friction, driven in V."""
    speed = x[1]
    return [speed, 40 * u[0] - 4 * speed - 6 * np.tanh(speed)]


def tanks(x, u):
    """``plants.TwoTanks``."""
    upper, lower = np.sqrt(x.clip(0)) / 100
    return [u[0] / 600 - upper, upper - lower]


def pendulum_step(x, u):
    """``plants.Pendulum``."""
    angle, rate = x
    return [angle + rate / 5, rate + (np.sin(angle) - rate + u[0]) / 5]


def cart_pole(x, u):
    """``plants.CartPole``."""
    coupling, sin = 0.05 * np.cos(x[2]), np.sin(x[2])
    on_cart, on_pole, determinant = u[0] + 0.05 * sin * x[3] ** 2, 0.49 * sin, 1.1 / 30 - coupling**2
    cart, pole = on_cart / 30 - coupling * on_pole, 1.1 * on_pole - coupling * on_cart
    return [x[1], cart / determinant, x[3], pole / determinant]


def pipe(x, u):
    """The outlet of a long heated pipe and its sensor, in °C, from the opening of a valve that is not linear."""
    return [(15 + 60 * np.tanh(1.2 * u[0]) - x[0]) / 12, (x[0] - x[1]) / 4]


def spring(x, u):
    """A lightly damped mass on a hardening spring, in mm, pushed in N."""
    return [x[1], 400 * u[0] - 40 * x[0] - 0.1 * x[0] ** 3 - 0.8 * x[1]]


def two_zones(x, u):
    """Two heaters in W and the two rooms that they warm, in °C. The rooms share a wall."""
    heaters, rooms = x[:2], x[2:]
    return [*((u / 40 - (heaters - rooms)) / 5), *((heaters - rooms) / 60 + (rooms[::-1] - rooms) / 50 - rooms / 60)]


def inverse_response(x, u):
    """A slow lag less a quick one, so that the reading first moves the wrong way."""
    reading, quick = x
    return [(2 * u[0] - reading - quick) / 25 - (u[0] - quick) / 4, (u[0] - quick) / 4]


INVERSE = Rig(
    Sampled(inverse_response, 1), [Sensor(0, (-1, 1), 0.01, 0.002)], [(-1.5, 1.5)],
    start=[-0.7, -0.7], rest=[0, 0], resting_input=[0], load=[0.3], steps=200,
)  # fmt: skip
RIGS = {
    "heater": Rig(
        Sampled(block_heater, 5), [Sensor(1, (20, 80), 0.1, 0.32)], [(0, 100)],
        start=[21, 21], rest=[50, 50], resting_input=[29 / 0.6], load=[-15], dead_time=3, max_hold=20, steps=240,
    ),
    "servo": Rig(
        Sampled(servo, 0.02), [Sensor(0, (-3, 3), 0.002, np.pi / 256)], [(-6, 6)],
        start=[2.5, 0], rest=[0, 0], resting_input=[0], load=[0.5], dead_time=1, max_hold=20,
    ),
    "tanks": Rig(
        Sampled(tanks, 5), [Sensor(1, (0.05, 0.6), 0.005, 0.001)], [(0, 6)],
        start=[0.1, 0.1], rest=[0.3, 0.3], resting_input=[10.8**0.5], load=[-0.6], max_hold=20, steps=240,
    ),
    "pendulum": Rig(
        pendulum_step, [Sensor(0, (-1.5, 1.5), 0.03, 0.006)], [(-1.5, 1.5)],
        start=[1, 0], rest=[0, 0], resting_input=[0], load=[0.1],
    ),
    "cart-pole": Rig(
        Sampled(cart_pole, 0.05), [Sensor(0, (-1.5, 1.5), 0.002, 0.001), Sensor(2, (-0.4, 0.4), 0.002, 0.0015)],
        [(-10, 10)], start=[0.5, 0, 0.1, 0], rest=[0] * 4, resting_input=[0], load=[0.3], steps=200, episodes=20,
    ),
    "pipe": Rig(
        Sampled(pipe, 1), [Sensor(1, (15, 65), 0.2, 0.1)], [(0, 1)],
        start=[20, 20], rest=[45, 45], resting_input=[np.arctanh(0.5) / 1.2], load=[-0.1], dead_time=8, max_hold=20,
        steps=200,
    ),
    "spring": Rig(
        Sampled(spring, 0.05), [Sensor(0, (-20, 20), 0.1, 0.05)], [(-3, 3)],
        start=[-10, 0], rest=[6, 0], resting_input=[0.654], load=[0.3], dead_time=1,
    ),
    "levitation": Rig(
        Sampled(textbook.levitation, 0.004), [Sensor(0, (6, 18), 0.02, 0.01)], [(0, 1800)],
        start=[14, 0], rest=[12, 0], resting_input=[800], load=[30],
    ),
    "two zones": Rig(
        Sampled(two_zones, 2), [Sensor(2, (5, 30), 0.1, 0.1), Sensor(3, (5, 30), 0.1, 0.1)], [(0, 1500)] * 2,
        start=[8] * 4, rest=[45.6, 32.4, 21, 18], resting_input=[984, 576], load=[-150, 0], dead_time=2,
        max_hold=20, steps=200,
    ),
}  # fmt: skip
