"""A task as a module, so that planners and controllers have it on their device."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from .._core.coordinates import Box, wrap
from .._core.tensors import Float64Module
from ..task import Task


class Objective(Float64Module):
    """The task's bounds and costs. A *unit error* is ``(state - setpoint) / half-range``, wrapped."""

    setpoint: Tensor

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task = task
        self.states, self.inputs = Box(task.state_bounds), Box(task.input_bounds)
        self.cost, self.input_cost = copy.deepcopy(task.cost), copy.deepcopy(task.input_cost)
        self._register(setpoint=task.setpoint)

    def error(self, state: Tensor) -> Tensor:
        return wrap(state - self.setpoint, self.task.angles)

    def unit_error(self, state: Tensor) -> Tensor:
        return self.error(state) / self.states.half_range

    def unit_belief(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.states.half_range
        return self.unit_error(mean), covariance / (scale * scale[:, None])

    def state(self, unit_error: Tensor) -> Tensor:
        return self.setpoint + unit_error * self.states.half_range

    def region(self) -> Tensor:
        """Return the state bounds as unit errors, ``(n, 2)``. A full turn is centred on the setpoint."""
        middle = self.unit_error(self.states.centre)
        for index in self.task.angles:
            if self.states.half_range[index] >= 0.99 * torch.pi:
                middle[index] = 0
        return torch.stack([middle - 1, middle + 1], 1)

    def state_cost(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the expected cost ``(...)`` of a step that ends in ``(..., n)`` and ``(..., n, n)``."""
        return self.cost.expectation(self.error(mean), covariance)

    def effort(self, input: Tensor) -> Tensor:
        """Return the cost ``(...)`` of applying ``(..., p)`` for one step."""
        return torch.zeros_like(input[..., 0]) if self.input_cost is None else self.input_cost.value(input)
