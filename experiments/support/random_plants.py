"""A plant that is drawn from a seed, with its own sensor, units, options and service, and LQG on its true equations."""

import itertools
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

import torch_stc as stc

from .families import FAMILIES, HARD_FAMILIES, between

STEPS, RUNS, EPISODES, EPISODE_STEPS, LOG_STEPS = 1500, 3, 6, 200, 1500
INPUT_NOISE = 0.005


class Served(NamedTuple):
    """B runs, in half-ranges."""

    totals: np.ndarray  # (B,)
    messages: np.ndarray  # (B,)
    readings: np.ndarray  # (B, steps, m)
    inputs: np.ndarray  # (B, steps, m)


class Case:
    """``reset`` and ``step`` are in the plant's own units. Everything else is in half-ranges."""

    families = FAMILIES

    def __init__(self, seed):
        family, random = self.families[seed % len(self.families)], np.random.default_rng(seed)
        self.rate, self.n, self.m, self.load, longest = family(random)
        self.dead_time, self.noise = int(random.integers(longest + 1)), between(random, 0.002, 0.02)
        self.quantum, self.price = self.noise * between(random, 0.3, 4), between(random, 0.01, 0.2)
        self.max_hold = int(random.choice([25, 60, 150]))
        self.wake, self.from_log = bool(random.random() < 0.6), bool(random.random() < 0.4)
        self.half, self.input_half = between(random, 0.01, 1000), between(random, 0.1, 1000)
        self.middle, self.input_middle = self.half * random.uniform(0, 10), self.input_half * random.choice([0, 1])
        self.seed, self.random = seed, random
        ways = "windows" if self.wake else "timer", "log" if self.from_log else "episodes"
        self.name = f"{seed} {family.__name__}, {', '.join(ways)}"

    def advance(self, x, u, load):
        """Return states ``(n, ...)`` a step later, by two steps of Runge and Kutta's rule."""

        def rate(x):
            return np.array(self.rate(x, u, load))

        for _ in range(2):
            first = rate(x)
            second = rate(x + first / 4)
            third = rate(x + second / 4)
            x = (x + (first + 2 * second + 2 * third + rate(x + third / 2)) / 12).clip(-20, 20)
        return x

    def read(self, x, noise):
        return np.round((x[: self.m] + self.noise * noise) / self.quantum) * self.quantum

    def in_own_units(self, readings):
        return self.middle + self.half * readings

    def reset(self, state=None):
        self.x, self.on_the_way = np.zeros(self.n), deque([np.zeros(self.m)] * self.dead_time)
        self.x[: self.m] = self.random.uniform(-0.4, 0.4, self.m)
        return self.in_own_units(self.read(self.x, self.random.normal(size=self.m)))

    def step(self, input):
        self.on_the_way.append((np.asarray(input, float) - self.input_middle) / self.input_half)
        self.x = self.advance(self.x, self.on_the_way.popleft(), INPUT_NOISE * self.random.normal(size=self.m))
        return self.in_own_units(self.read(self.x, self.random.normal(size=self.m)))

    def service(self, run, steps=STEPS, per_setpoint=500, share=1.0):
        """Return the loads, the setpoints and the sensors' noise, each ``(steps, m)``."""
        random = np.random.default_rng([self.seed, run])

        def jumps(size, period):
            levels = np.r_[np.zeros((1, self.m)), random.uniform(-size, size, (steps, self.m))]
            return levels[np.cumsum(random.random(steps) < 1 / period)]

        loads = jumps(share * self.load, 300) + INPUT_NOISE * random.normal(size=(steps, self.m))
        return loads, jumps(0.3, per_setpoint), random.normal(size=(steps, self.m))

    def serve(self, decide, services):
        """Run B services at once, from rest. A new setpoint is a message.

        ``decide(due, readings, elapsed, setpoints)`` is called at each step with ``(B, ...)``. It returns each run's
        input for this step, its hold, and the thresholds for its next reading.
        """
        loads, setpoints, noise = np.array(services).transpose(1, 2, 3, 0)
        size, record = len(services), []
        x, on_the_way = np.zeros((self.n, size)), deque([np.zeros((self.m, size))] * self.dead_time)
        low, high = np.zeros((2, size, self.m))
        holds, elapsed, messages, costs = np.zeros((4, size))
        for step, setpoint in enumerate(setpoints):
            reading = self.read(x, noise[step]).T
            due = (elapsed >= np.minimum(holds, self.max_hold)) | ((reading < low) | (reading > high)).any(1)
            due |= (setpoint != setpoints[step - 1]).any(0)
            input, holds, low, high = decide(due, reading, elapsed, setpoint.T)
            on_the_way.append(input.clip(-1, 1).T)
            record.append((reading, on_the_way[-1].T))
            x = self.advance(x, on_the_way.popleft(), loads[step])
            elapsed, messages = elapsed * ~due + 1, messages + due
            costs += 1 - np.exp(-0.5 * ((x[: self.m] - setpoint) ** 2).sum(0))
        return Served(costs + self.price * messages, messages, *np.array(record).transpose(1, 2, 0, 3))

    def log(self, spoil=None):
        """Return the log of a gentle controller that is given many new setpoints. ``spoil`` is one of ``SPOILERS``."""
        service = self.service(RUNS, LOG_STEPS, per_setpoint=80, share=min(1, 0.1 / self.load))
        run = self.serve(LQGs(self, [Setting(4, 0.1, 5e-3, np.inf, 4)]), [service])
        readings, inputs = run.readings[0], run.inputs[0]
        if spoil is not None:
            readings, inputs = spoil(readings, inputs, np.random.default_rng(self.seed))
        return stc.Transitions.from_series(self.in_own_units(readings), self.input_middle + self.input_half * inputs)

    def task(self, **options):
        return stc.Task(
            [(self.middle - self.half, self.middle + self.half)] * self.m,
            [(self.input_middle - self.input_half, self.input_middle + self.input_half)] * self.m,
            setpoint=[self.middle] * self.m,
            message_cost=self.price,
            max_hold=self.max_hold,
            wake=self.wake,
            **options,
        )

    def learner(self, **options):
        learner = stc.Learner(self.task(**options), observer=True, seed=self.seed)
        if self.from_log:
            return learner.fit(self.log())
        return learner.learn(self, episodes=EPISODES, steps=EPISODE_STEPS, progress=False)

    def score(self, controller):
        """Return a controller's runs, and each status other than "ok" that they reported."""
        lives, statuses, orders, holds = [controller.start() for _ in range(RUNS)], set(), {}, np.zeros(RUNS)

        def decide(due, readings, elapsed, setpoints):
            for run in np.flatnonzero(due):
                reading, setpoint = self.in_own_units(readings[run]), self.in_own_units(setpoints[run])
                inputs, holds[run] = lives[run](reading, elapsed=int(elapsed[run]), setpoint=setpoint)
                orders[run] = np.stack([np.atleast_2d(part) for part in (inputs, *lives[run].window)], 1)
                statuses.add(lives[run].status)
            ages = (elapsed * ~due).astype(int)
            inputs, *window = np.stack([rows[min(ages[run], len(rows) - 1)] for run, rows in orders.items()], 1)
            window = ((end - self.middle) / self.half for end in window)
            return (inputs - self.input_middle) / self.input_half, holds, *window

        return self.serve(decide, [self.service(run) for run in range(RUNS)]), statuses - {"ok"}

    def yardstick(self, period=None):
        """Return the mean total and messages of the LQG that does best on the scored runs, at any or one ``period``."""
        holds = (
            [period] if period else [hold for hold in (1, 2, 3, 5, 8, 12, 18, 25, 40, 60, 100) if hold <= self.max_hold]
        )
        grid = itertools.product(holds, (1e-3, 0.03, 1), (1e-3, 5e-3, 0.03))
        settings = [Setting(*each, np.inf, each[0]) for each in grid]
        if self.wake and not period:
            grid = itertools.product(holds[2::2], (0.01, 0.5), (3e-3, 0.02, 0.1), (0.02, 0.04, 0.08, 0.16))
            settings += [Setting(*each, heartbeat) for each in grid for heartbeat in {each[0], self.max_hold}]
        return self.best_of(LQGs, settings)

    def best_of(self, kind, settings):
        """Return the mean total and messages of the best of some rivals."""
        with np.errstate(all="ignore"):
            rivals = kind(self, [setting for setting in settings for _ in range(RUNS)])
            runs = self.serve(rivals, [self.service(run) for run in range(RUNS)] * len(settings))
        totals, messages = np.reshape(runs[:2], (2, -1, RUNS)).mean(2)
        return totals.min(), messages[totals.argmin()]


class HardCase(Case):
    """One that is harder to identify. With two inputs, the last states are the second input on its way."""

    families = HARD_FAMILIES

    def __init__(self, seed):
        super().__init__(seed)
        self.later = int(self.random.integers(3, 9)) if self.m > 1 else 0
        self.n += self.later

    def advance(self, x, u, load):
        if not self.later:
            return super().advance(x, u, load)
        x, line = np.split(x, [self.n - self.later])
        return np.concatenate([super().advance(x, [*u[:-1], line[0]], load), line[1:], u[-1:]])


class Setting(NamedTuple):
    hold: int  # that the gain is designed for
    input_weight: float
    drift: float  # of the load
    delta: float  # of send-on-delta
    heartbeat: int


class LQGs:
    """One run for each setting, on the true plant. The state is the plant's, then the inputs on their way."""

    def __init__(self, case, settings):
        n, m, lag = case.n, case.m, case.m * case.dead_time
        self.case, self.size = case, n + lag
        size, nudges = self.size, 0.02 * np.eye(n + m)
        ends = [[case.advance(point[:n], point[n:], np.zeros(m)) for point in side] for side in (nudges, -nudges)]
        slopes = np.subtract(*ends).T / 0.04
        # The map of the state and the held input.
        self.held = np.eye(size + m, k=m)
        self.held[:n], self.held[size:, size:] = np.c_[slopes, np.zeros((n, lag))], np.eye(m)
        # From a setpoint to the state and the input that rest there.
        self.rest = np.linalg.solve(np.r_[slopes - np.eye(n, n + m), np.eye(m, n + m)], np.eye(n + m, m, -n))
        gains = {design: self._gain(*design) for design in {setting[:2] for setting in settings}}
        self.gains = np.array([gains[setting[:2]] for setting in settings])
        _, _, drifts, self.deltas, self.heartbeats = np.array(settings).T

        # For the filter, the last entries are the load.
        self.flow, self.input_gain = self.held.copy(), np.r_[self.held[:size, size:], np.zeros((m, m))]
        self.flow[:size, size:], self.flow[:n, size:] = 0, slopes[:, n:]
        push, of_load = np.r_[slopes[:, n:], np.zeros((lag + m, m))], np.diag(np.arange(size + m) >= size)
        self.noise = INPUT_NOISE**2 * push @ push.T + drifts[:, None, None] ** 2 * of_load
        self.mean, self.covariance = np.zeros((len(settings), size + m)), self.noise.copy()
        self.inputs, self.sent = np.zeros((2, len(settings), m))

    def _gain(self, hold, weight):
        m, size = self.case.m, self.size
        powers = [np.linalg.matrix_power(self.held, steps)[:size] for steps in range(1, hold + 1)]
        W, (A, B) = sum(power[:m].T @ power[:m] for power in powers), np.split(powers[-1], [size], 1)
        R = W[size:, size:] + weight * hold * np.eye(m)
        try:
            P = solve_discrete_are(A, B, W[:size, :size], R, s=W[:size, size:])
        except (ValueError, np.linalg.LinAlgError):
            return np.zeros((m, size))
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + W[size:, :size])

    def __call__(self, due, readings, elapsed, setpoints):
        self.filter(due, readings)
        self.inputs[due], self.sent[due] = self.feedback(due, setpoints), readings[due]
        return self.inputs, self.heartbeats, self.sent - self.deltas[:, None], self.sent + self.deltas[:, None]

    def predicted(self):
        return self.mean @ self.flow.T + self.inputs @ self.input_gain.T

    def filter(self, due, readings):
        case, m, readings = self.case, self.case.m, readings[due]
        self.mean = self.predicted()
        self.covariance = self.flow @ self.covariance @ self.flow.T + self.noise
        mean, covariance = self.mean[due], self.covariance[due]
        variance = covariance[:, :m, :m] + (case.noise**2 + case.quantum**2 / 12) * np.eye(m)
        gain = np.linalg.solve(variance, covariance[:, :m]).swapaxes(1, 2)
        mean = mean + np.einsum("bij,bj->bi", gain, readings - mean[:, :m])
        covariance = covariance - gain @ covariance[:, :m]
        self.mean[due], self.covariance[due] = mean, (covariance + covariance.swapaxes(1, 2)) / 2

    def feedback(self, runs, setpoints):
        case, mean = self.case, self.mean[runs]
        state, input = np.split(setpoints[runs] @ self.rest.T, [case.n], 1)
        input = input - mean[:, self.size :]
        error = mean[:, : self.size] - np.c_[state, np.tile(input, case.dead_time)]
        return np.nan_to_num(input - np.einsum("bij,bj->bi", self.gains[runs], error)).clip(-1, 1)


class PacketLQGs(LQGs):
    """The same with a piece for every step, and a window around the predicted reading."""

    def __call__(self, due, readings, elapsed, setpoints):
        self.filter(due, readings)
        self.inputs = self.feedback(slice(None), setpoints)
        expected = self.predicted()[:, : self.case.m]
        return self.inputs, self.heartbeats, expected - self.deltas[:, None], expected + self.deltas[:, None]
