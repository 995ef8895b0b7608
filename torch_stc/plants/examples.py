"""Four small plants to try things on, each with its usual task."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .._core.tensors import Array, as_vector
from ..costs import SaturatingCost
from ..task import Task
from .adapters import FunctionPlant
from .continuous import integrate


class Example(FunctionPlant):
    """What the example plants share."""

    _task: ClassVar[dict[str, Any]]
    _dt: ClassVar[float]

    def __init__(self, *, noise: Array = 0.0, seed: int | None = None) -> None:
        """Make the plant.

        Args:
            noise: The standard deviation of the Gaussian noise added to the state at each step: one number,
                or one per state.
            seed: For the noise. A learner or a seeded simulation sets its own.
        """
        super().__init__(self._advance, self._task["initial_state"])
        self._noise = as_vector(noise, "noise").numpy()
        n = len(self._task["state_bounds"])
        if len(self._noise) not in (1, n) or (self._noise < 0).any():
            raise ValueError(f"noise must be one standard deviation or {n}, none negative, found {noise!r}")
        self._random = np.random.default_rng(seed)
        self.description = f"{type(self).__name__}(noise={self._noise.tolist()})"

    def task(self, **changes: Any) -> Task:
        """Return this plant's usual task, with any arguments of ``Task`` changed."""
        return Task(**self._task | changes)

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def reset(self, state: Array | None = None) -> Tensor:
        return super().reset(None if state is None else self._checked(state, "state"))

    def _checked(self, vector: Array, name: str) -> Tensor:
        size = len(self._task[f"{name}_bounds"])
        return as_vector(vector, name, size, f"{type(self).__name__} takes {size}")

    def _advance(self, state: Tensor, input: Tensor) -> np.ndarray:
        input = input if len(input) == len(self._task["input_bounds"]) else self._checked(input, "input")
        state_after = self._next(state.numpy(), input.numpy())
        return state_after + self._noise * self._random.standard_normal(len(state))

    def _next(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return integrate(self._derivative, self._dt, x, u)

    def _derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Pendulum(Example):
    """The paper's inverted pendulum, (angle, rate): x' = x + 0.2 (x₁, sin x₀ − x₁ + u)."""

    _dt = 0.2
    _task: ClassVar[dict[str, Any]] = {
        "state_bounds": [(-1.5, 1.5), (-1.5, 1.5)],
        "input_bounds": [(-1.5, 1.5)],
        "initial_state": [1.0, 0.2],
        "cost": SaturatingCost(np.eye(2)),
    }

    def _next(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x + self._dt * np.array([x[1], np.sin(x[0]) - x[1] + u[0]])


class CartPole(Example):
    """A pole of 0.1 kg and 1 m on a frictionless cart of 1 kg, pushed in newtons every 0.05 s.

    The state is (position, speed, angle, rate).
    """

    _dt = 0.05
    _task: ClassVar[dict[str, Any]] = {
        "state_bounds": [(-1.5, 1.5), (-2, 2), (-0.4, 0.4), (-2, 2)],
        "input_bounds": [(-10, 10)],
        "initial_state": [0.5, 0, 0.15, 0],
    }

    def _derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        pole, total, half_length, gravity = 0.1, 1.1, 0.5, 9.8
        (_, speed, angle, rate), force = x.tolist(), u.item()
        sin, cos = (math.sin(angle), math.cos(angle)) if math.isfinite(angle) else (math.nan, math.nan)
        push = (force + pole * half_length * rate**2 * sin) / total
        spin = (gravity * sin - cos * push) / (half_length * (4 / 3 - pole * cos**2 / total))
        return np.array([speed, push - pole * half_length * spin * cos / total, rate, spin])


class BatchReactor(Example):
    """The unstable linear batch reactor of the networked-control literature: 4 states, 2 inputs, every 0.05."""

    _dt = 0.05
    _task: ClassVar[dict[str, Any]] = {
        "state_bounds": [(-2, 2)] * 4,
        "input_bounds": [(-4, 4)] * 2,
        "initial_state": [1, -0.5, 0.5, 0.5],
    }
    _A = np.array(
        [
            [1.38, -0.208, 6.715, -5.676],
            [-0.581, -4.29, 0, 0.675],
            [1.067, 4.273, -6.654, 5.893],
            [0.048, 4.273, 1.343, -2.104],
        ]
    )
    _B = np.array([[0, 0], [5.679, 0], [1.136, -3.146], [1.136, 0]])

    def _derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._A @ x + self._B @ u


class TwoTanks(Example):
    """A pump fills one tank, which drains through another. The state is the two levels, every 5 s."""

    _dt = 5.0
    _task: ClassVar[dict[str, Any]] = {
        "state_bounds": [(0.05, 0.6)] * 2,
        "input_bounds": [(0, 6)],
        "initial_state": [0.1, 0.1],
        "setpoint": [0.3, 0.3],
    }

    def _derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        first, second = 0.01 * np.sqrt(x.clip(0))
        return np.array([u[0] / 600 - first, first - second])
