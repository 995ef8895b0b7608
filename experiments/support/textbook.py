"""The example plants, and more from textbooks in awkward units, to check that the defaults carry over."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import torch_stc as stc


class Case(NamedTuple):
    plant: Callable[[], stc.Plant]
    task: stc.Task
    steps: int = 100
    noise_free: Callable[[], stc.Plant] | None = None  # for a noisy plant: its twin, to linearise


def example(kind, steps=100):
    return Case(kind, kind().task(), steps)


def ode(f, dt, states, inputs, start, setpoint=None, steps=100):
    task = stc.Task(states, inputs, initial_state=start, setpoint=setpoint)
    return Case(lambda: stc.plants.from_ode(f, dt), task, steps)


class NoisySensors:
    """A plant whose every reading is off by Gaussian noise, and which ignores inputs within a dead zone."""

    def __init__(self, plant, noise, dead_zone=0.0):
        self.plant, self.noise, self.dead_zone, self.random = plant, noise, dead_zone, np.random.default_rng(0)

    def reseed(self, seed):
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        return self.random.normal(self.plant.reset(state).numpy(), self.noise)

    def step(self, input):
        input = np.asarray(input)
        acting = input - input.clip(-self.dead_zone, self.dead_zone)
        return self.random.normal(self.plant.step(acting).numpy(), self.noise)


def sensed(case, share, dead_share=0.0):
    """Give a case's plant noise and a dead zone, as shares of the half-ranges."""
    noise = share * np.ptp(case.task.state_bounds.numpy(), axis=1) / 2
    dead_zone = dead_share * np.ptp(case.task.input_bounds.numpy(), axis=1) / 2
    return case._replace(plant=lambda: NoisySensors(case.plant(), noise, dead_zone), noise_free=case.plant)


def stirred_tank(x, u):
    """An exothermic reactor: mol/l and K, cooled by a jacket in K. Its middle equilibrium is unstable."""
    reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 5e4 / 239 * reaction + 5e4 / 23900 * (u[0] - x[1])]


def levitation(x, u):
    """A ball under a magnet: the gap in mm and its rate in mm/s, with the current in mA."""
    return [x[1], 9810 * (1 - (u[0] / 800 * 12 / x[0]) ** 2)]


def ball_and_beam(x, u):
    """Position in mm, its rate, the beam's angle in degrees and its rate, driven by the beam's acceleration."""
    return [x[1], 5 / 7 * (x[0] * np.radians(x[3]) ** 2 - 9810 * np.sin(np.radians(x[2]))), x[3], u[0]]


def four_tanks(x, u):
    """The quadruple tank in its non-minimum-phase setting: levels in cm, pumps in V."""
    out = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * np.maximum(x, 0))
    a, b = 3.14 * u[0], 3.29 * u[1]
    flows = [out[2] + 0.43 * a, out[3] + 0.34 * b, 0.66 * b, 0.57 * a] - out
    return flows / np.array([28, 32, 28, 32])


def motor(x, u):
    """A loaded DC servo: degrees, rpm and mA, driven in V."""
    speed, current = x[1] * np.pi / 30, x[2] / 1000
    torque = 0.05 * current - 1e-4 * speed - 0.02
    return [6 * x[1], torque / 2e-4 * 30 / np.pi, 1000 * (u[0] - 2 * current - 0.05 * speed) / 0.01]


def van_der_pol(x, u):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]]


def double_integrator(x, u):
    """A stage in µm and µm/s, pushed in N."""
    return [x[1], 2e4 * u[0]]


def crane(x, u):
    """A gantry's position in m and speed, and its load's swing in mrad and rate, driven in m/s²."""
    return [x[1], u[0], x[3], -1000 * (9.81 * np.sin(x[2] / 1000) + u[0] * np.cos(x[2] / 1000)) / 3]


def oven(x, u):
    """One state: a radiating furnace in K, heated in W."""
    return [(u[0] - 2e-9 * (x[0] ** 4 - 293.0**4)) / 500]


def three_masses(x, u):
    """Six states and two inputs: undamped masses in a row between walls, pushed at both ends."""
    force = np.diff(np.concatenate([[0], x[:3], [0]]), 2) - 0.3 * x[:3] ** 3 + [u[0], 0, u[1]]
    return np.concatenate([x[3:], force])


def wheel_pendulum(x, u):
    """A pendulum balanced by a reaction wheel: degrees, degrees per second and the wheel's rpm, driven in mNm."""
    return [x[1], np.degrees(60 * np.sin(np.radians(x[0])) - 0.2 * u[0]), u[0] * 30 / np.pi * 10]


def boost_converter(x, u):
    """An averaged boost converter in A and V, from 12 V, driven by its duty cycle. Time is in seconds."""
    return [(12 - (1 - u[0]) * x[1]) / 1e-3, ((1 - u[0]) * x[0] - x[1] / 20) / 220e-6]


def aircraft_pitch(x, u):
    """Angle of attack, pitch rate and pitch in rad, driven by the elevator."""
    return [-0.313 * x[0] + 56.7 * x[1] + 0.232 * u[0], -0.0139 * x[0] - 0.426 * x[1] + 0.0203 * u[0], 56.7 * x[1]]


def flexible_joint(x, u):
    """A link under gravity on a springy joint: the link's angle and rate, then the motor's, held off the vertical."""
    spring = 30 * (x[2] - x[0])
    return [x[1], spring - 9.81 * np.sin(x[0]) - 0.1 * x[1], x[3], (u[0] - spring - 0.2 * x[3]) / 0.5]


def lorenz(x, u):
    """The chaotic Lorenz system, to be held at one of its unstable equilibria."""
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1] + u[0], x[0] * x[1] - 8 / 3 * x[2]]


def bioreactor(x, u):
    """Biomass and substrate in g/l with inhibited growth, driven by the dilution rate per hour."""
    growth = 0.53 * x[1] / (0.12 + x[1] + 0.4545 * x[1] ** 2)
    return [(growth - u[0]) * x[0], u[0] * (4 - x[1]) - growth * x[0] / 0.4]


EXAMPLES = {
    "Pendulum": example(stc.plants.Pendulum),
    "CartPole": example(stc.plants.CartPole, 200),
    "BatchReactor": example(stc.plants.BatchReactor),
    "TwoTanks": example(stc.plants.TwoTanks),
}
NOISY = {
    "Pendulum, noise 0.02": EXAMPLES["Pendulum"]._replace(
        plant=lambda: stc.plants.Pendulum(noise=0.02), noise_free=stc.plants.Pendulum
    ),
}
SENSED = {
    f"{name}, sensors {share:.1%}": sensed(EXAMPLES[name], share)
    for name in ("Pendulum", "CartPole")
    for share in (0.01, 0.03)
} | {f"{name}, sensors 0.1%, dead zone 10%": sensed(EXAMPLES[name], 0.001, 0.1) for name in ("Pendulum", "CartPole")}
OTHERS = {
    "oven": ode(oven, 10, [(500, 1100)], [(0, 4000)], [550], [900]),
    "stirred-tank": ode(stirred_tank, 0.03, [(0.2, 0.8), (335, 365)], [(270, 330)], [0.6, 344], [0.5, 350]),
    "levitation": ode(levitation, 0.004, [(6, 18), (-200, 200)], [(0, 1800)], [14.5, 0], [12, 0]),
    "van-der-pol": ode(van_der_pol, 0.1, [(-3, 3), (-3, 3)], [(-2, 2)], [2, 0]),
    "stage": ode(double_integrator, 0.01, [(-500, 500), (-4000, 4000)], [(-1, 2)], [400, 0]),
    "motor": ode(motor, 0.01, [(0, 360), (-600, 600), (-4000, 4000)], [(-8, 8)], [30, 0, 0], [200, 0, 400]),
    "ball-and-beam": ode(
        ball_and_beam, 0.05, [(-400, 400), (-600, 600), (-15, 15), (-60, 60)], [(-300, 300)], [250, 0, 0, 0]
    ),
    "crane": ode(crane, 0.1, [(0, 10), (-2, 2), (-200, 200), (-400, 400)], [(-1, 1)], [2, 0, 0, 0], [7, 0, 0, 0], 150),
    "four-tanks": ode(
        four_tanks,
        10,
        [(5, 20), (5, 20), (1, 9), (1, 9)],
        [(0, 6)] * 2,
        [8, 17, 3, 7],
        [12.44, 13.17, 4.73, 4.99],
    ),
    "three-masses": ode(three_masses, 0.2, [(-1.5, 1.5)] * 6, [(-1, 1)] * 2, [1, 0, -0.5, 0, 0.5, 0]),
    "wheel-pendulum": ode(wheel_pendulum, 0.02, [(-20, 20), (-150, 150), (-3000, 3000)], [(-100, 100)], [8, 0, 0]),
    "boost-converter": ode(boost_converter, 1e-4, [(0, 6), (10, 35)], [(0.05, 0.9)], [0.6, 12], [2.4, 24]),
    "aircraft-pitch": ode(
        aircraft_pitch, 0.1, [(-0.4, 0.4), (-0.02, 0.02), (-0.1, 0.5)], [(-0.4, 0.4)], [0, 0, 0], [0, 0, 0.2]
    ),
    "flexible-joint": ode(
        flexible_joint, 0.05, [(-0.5, 1.5), (-4, 4)] * 2, [(-15, 15)], [0, 0, 0, 0], [0.8, 0, 1.0346, 0]
    ),
    "lorenz": ode(lorenz, 0.02, [(-5, 20), (-5, 25), (10, 45)], [(-60, 60)], [3, 5, 20], [72**0.5, 72**0.5, 27]),
    "bioreactor": ode(bioreactor, 0.2, [(0.5, 1.5), (0.5, 2.8)], [(0, 0.6)], [0.75, 2.0], [0.9951, 1.5122]),
}
