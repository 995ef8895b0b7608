"""Plants from research papers, with their equations in torch. ``error`` scales some of their parameters."""

from functools import partial

import numpy as np
import torch

import torch_stc as stc

from .textbook import Case, ode


def runge_kutta(derivative, dt, x, u):
    first = derivative(x, u)
    second = derivative(x + dt / 2 * first, u)
    third = derivative(x + dt / 2 * second, u)
    return x + dt / 6 * (first + 2 * second + 2 * third + derivative(x + dt * third, u))


def pendulum(x, u, error=1.0):
    angle, rate = x.unbind(-1)
    return x + 0.2 * torch.stack([rate, error * angle.sin() - rate / error + error * u[..., 0]], -1)


def cart_pole(x, u, error=1.0):
    pole, total, half_length = 0.1 * error, 1.1 * error, 0.5 / error

    def derivative(x, u):
        _, speed, angle, rate = x.unbind(-1)
        push = (u[..., 0] + pole * half_length * rate**2 * angle.sin()) / total
        spin = (9.8 * angle.sin() - angle.cos() * push) / (half_length * (4 / 3 - pole * angle.cos() ** 2 / total))
        return torch.stack([speed, push - pole * half_length * spin * angle.cos() / total, rate, spin], -1)

    return runge_kutta(derivative, 0.05, x, u)


def two_tanks(x, u, error=1.0):
    def derivative(x, u):
        first, second = (0.01 * error * x.clamp_min(0).sqrt()).unbind(-1)
        return torch.stack([u[..., 0] / 600 / error - first, first - second], -1)

    return runge_kutta(derivative, 5.0, x, u)


def nominal(equations):
    """Return them with parameters that are 10% off."""
    return partial(equations, error=1.1)


def quadrotor_rates(x, thrust, torques, mass=0.5, inertia=(2.3e-3, 2.3e-3, 4e-3)):
    """The state is the position, the velocity, Euler's angles (roll, pitch, yaw) and the body's rates."""
    (s1, s2, s3), (c1, c2, c3), rates = np.sin(x[6:9]), np.cos(x[6:9]), x[9:]
    up, turn = np.array([c3 * s2 * c1 + s3 * s1, s3 * s2 * c1 - c3 * s1, c2 * c1]), rates[1] * s1 + rates[2] * c1
    angles = [rates[0] + turn * s2 / c2, rates[1] * c1 - rates[2] * s1, turn / c2]
    spin = torques - (rates * inertia)[[2, 0, 1]] * rates[[1, 2, 0]] + (rates * inertia)[[1, 2, 0]] * rates[[2, 0, 1]]
    return np.concatenate([x[3:6], thrust / mass * up - [0, 0, 9.81], angles, spin / inertia])


def by_rotors(x, u):
    torques = np.array([0.17 * (u[1] - u[3]), 0.17 * (u[2] - u[0]), 0.016 * (u[0] - u[1] + u[2] - u[3])])
    return quadrotor_rates(x, u.sum(), torques)


def by_torques(x, u):
    return quadrotor_rates(x, u[0], u[1:])


def moore_greitzer(x, u):
    """The surge of a jet engine's compressor."""
    return [-x[1] - 1.5 * x[0] ** 2 - 0.5 * x[0] ** 3, x[0] - u[0]]


HOVER = [(-2, 2)] * 6 + [(-0.6, 0.6)] * 3 + [(-3, 3)] * 3
OFF_HOVER = [0.5, -0.5, 0.3, 0, 0, 0, 0.1, -0.1, 0.2, 0, 0, 0]
HARD = {
    "quadrotor, by torques": ode(by_torques, 0.05, HOVER, [(0, 10), *[(-0.05, 0.05)] * 3], OFF_HOVER),
    "quadrotor, by rotors": ode(by_rotors, 0.02, HOVER, [(0, 2.5)] * 4, OFF_HOVER, steps=200),
    "Moore–Greitzer": ode(moore_greitzer, 0.05, [(-2, 2)] * 2, [(-6, 6)], [-1.5, 1]),
}


def weak_pendulum():
    """Its torque holds it only within 0.52 rad."""
    plant = stc.plants.Pendulum
    return Case(plant, plant().task(input_bounds=[(-0.5, 0.5)], initial_state=[0.3, 0]))
