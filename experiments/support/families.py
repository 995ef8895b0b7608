"""Families of random plants. Time is in steps. The readings are the first states, and span ±1, as the inputs do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Dynamics(NamedTuple):
    rate: Callable  # of change, from the state, the input and the load
    states: int
    readings: int  # and as many inputs
    largest_load: float
    longest_dead_time: int


def between(random, low, high):
    """Return a number that is uniform in its logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def valve(random):
    """Return a flow that rises by 2 over the input's range, and is 0 at input 0."""
    curves = (
        lambda opening: opening,
        lambda opening: opening,
        lambda opening: 8.0 ** (opening - 1),
        lambda opening: np.tanh(1.8 * opening),
        lambda opening: np.maximum(opening - 0.2, 0),
    )
    curve = curves[random.integers(len(curves))]
    return lambda u: 2 * (curve((u + 1) / 2) - curve(0.5)) / (curve(1.0) - curve(0.0))


def lags(random):
    slow, gain, flow, count = between(random, 6, 80), between(random, 1, 2.5), valve(random), random.integers(1, 4)
    taus = [slow * between(random, 0.2, 0.6) for _ in range(count - 1)] + [slow]

    def rate(x, u, load):
        upstream = [*x[1:], gain * (flow(u[0]) + load[0])]
        return [(ahead - now) / tau for now, ahead, tau in zip(x, upstream, taus, strict=True)]

    return Dynamics(rate, count, 1, random.choice([0.25, 1.3]), 8)


def exchanger(random):
    """More flow also makes it quicker."""
    tau, lag, hot = between(random, 15, 80), between(random, 2, 8), between(random, 1.3, 2.5)

    def rate(x, u, load):
        return [(x[1] - x[0]) / lag, ((1 + u[0]) * (hot - x[1]) - hot - x[1] + hot * load[0]) / tau]

    return Dynamics(rate, 2, 1, random.choice([0.25, 1.3]), 5)


def level(random):
    fill, lag, flow = between(random, 15, 80), between(random, 1.5, 8), valve(random)
    return Dynamics(lambda x, u, load: [(x[1] + load[0]) / fill, (flow(u[0]) - x[1]) / lag], 2, 1, 0.2, 4)


def inverse(random):
    tau, gain = between(random, 6, 30), between(random, 1, 2)
    ratio, wrong = between(random, 0.3, 0.8), between(random, 0.5, 2)

    def rate(x, u, load):
        return [(gain * ((1 + wrong) * x[1] - wrong * u[0] + load[0]) - x[0]) / tau, (u[0] - x[1]) / (ratio * tau)]

    return Dynamics(rate, 2, 1, 0.25, 1)


def spring(random):
    w, damping = 2 * np.pi / between(random, 16, 80), between(random, 0.04, 0.6)
    gain, stiffening = between(random, 1, 2), random.uniform(0, 1)

    def rate(x, u, load):
        return [w * x[1], w * (gain * (u[0] + load[0]) - x[0] - stiffening * x[0] ** 3 - 2 * damping * x[1])]

    return Dynamics(rate, 2, 1, 0.25, 2)


def servo(random):
    speed, tau, friction = between(random, 0.04, 0.2), between(random, 3, 15), random.uniform(0, 0.15)

    def rate(x, u, load):
        return [speed * x[1], (u[0] + load[0] - x[1] - friction * np.tanh(15 * x[1])) / tau]

    return Dynamics(rate, 2, 1, 0.2, 2)


def unstable(random):
    w, gain, damping = between(random, 0.03, 0.12), between(random, 1.5, 3), random.uniform(0, 0.8)

    def rate(x, u, load):
        return [w * x[1], w * (np.sin(x[0]) - damping * x[1] + gain * (u[0] + load[0]))]

    return Dynamics(rate, 2, 1, 0.1, 1)


def oscillator(random):
    """Left alone, it settles on a limit cycle."""
    w, growth = 2 * np.pi / between(random, 40, 100), between(random, 0.2, 1)
    gain, size = between(random, 1, 2), random.uniform(0.35, 0.6)

    def rate(x, u, load):
        return [w * x[1], w * (growth * (1 - (x[0] / size) ** 2) * x[1] - x[0] + gain * (u[0] + load[0]))]

    return Dynamics(rate, 2, 1, 0.1, 1)


def coupled(random):
    taus, lag = [between(random, 12, 60) for _ in range(2)], between(random, 2, 6)
    shared, mixed, gain = random.uniform(0, 1), random.uniform(-0.4, 0.4), between(random, 1.3, 2.5)

    def rate(x, u, load):
        heating = [gain * (x[2 + i] + mixed * x[3 - i] + load[i]) for i in (0, 1)]
        rooms = [(heating[i] - x[i] + shared * (x[1 - i] - x[i])) / taus[i] for i in (0, 1)]
        return rooms + [(u[i] - x[2 + i]) / lag for i in (0, 1)]

    return Dynamics(rate, 4, 2, 0.2, 3)


FAMILIES = (lags, exchanger, level, inverse, spring, lags, servo, unstable, oscillator, coupled)


def column(random):
    """Two readings answer two inputs. ``HardCase`` makes the second input some steps later than the first."""
    taus = [between(random, 8, 30) for _ in range(2)]
    gains = random.uniform([[1.2, -0.9], [0.3, -2]], [[2, -0.3], [0.9, -1.2]])

    def rate(x, u, load):
        return [(sum(gains[i, j] * (u[j] + load[j]) for j in (0, 1)) - x[i]) / taus[i] for i in (0, 1)]

    return Dynamics(rate, 2, 2, 0.15, 1)


def saddle(random):
    """It is unstable, and the input's effect depends on both states. Near rest it cannot move the stable mode."""
    return Dynamics(saddle_rate(*saddle_parameters(random)), 2, 1, 0.05, 0)


def saddle_parameters(random):
    return between(random, 0.04, 0.1), random.uniform(0.5, 0.8)


def saddle_rate(w, share):
    def rate(x, u, load):
        push = 2 * (u[0] + load[0])
        return [w * (x[1] + push * (share + (1 - share) * x[0])), w * (x[0] + push * (share - 3 * (1 - share) * x[1]))]

    return rate


def crane(random):
    """The input is the trolley's speed, and only the place of the load is read."""
    w, damping, speed = 2 * np.pi / between(random, 20, 60), between(random, 0.02, 0.15), between(random, 0.02, 0.06)

    def rate(x, u, load):
        return [w * x[1], w * (np.sin(x[2] - x[0]) - 2 * damping * x[1]), speed * (u[0] + load[0])]

    return Dynamics(rate, 3, 1, 0.1, 2)


def soil(random):
    """It integrates below a knee, and drains quickly above it."""
    fill, lag = between(random, 8, 30), between(random, 1.5, 5)
    knee, drain = random.uniform(-0.1, 0.2), between(random, 1, 2)

    def spill(moisture):
        return drain * np.logaddexp(0, 25 * (moisture - knee)) / 25

    def rate(x, u, load):
        return [(x[1] + load[0] - spill(x[0]) + spill(0.0)) / fill, (u[0] - x[1]) / lag]

    return Dynamics(rate, 2, 1, 0.2, 2)


def generator(random):
    """Its hidden current counts by its square, so it answers quickly and strongly at a high input."""
    tau, lag = between(random, 6, 25), between(random, 2, 8)

    def rate(x, u, load):
        return [((1 + x[1]) ** 2 - 1 - x[0]) / tau, (u[0] + load[0] - x[1] - 0.3 * x[0] * (1 + x[1])) / lag]

    return Dynamics(rate, 2, 1, 0.2, 2)


HARD_FAMILIES = (column, saddle, crane, soil, generator)
