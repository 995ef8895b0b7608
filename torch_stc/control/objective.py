"""The task's bounds and costs as a module, in the scaled coordinates that planners and controllers work in."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from .._core import quadrature
from .._core.coordinates import Box, wrap
from .._core.input_levels import snap
from .._core.module import Float64Module
from ..bands import beyond
from ..dynamics import Observer
from ..task import Task

# An input within so many half-ranges of a bound is at it.
AT_A_BOUND = 1e-4
# The most points of a quadrature over a band.
POINTS = 25


class Objective(Float64Module):
    """The task's bounds and costs. A *unit error* is ``(state - setpoint) / half-range``, wrapped.

    With an observer, hidden states follow the task's own. They cost nothing, and count from the middle of their range.
    """

    setpoint: Tensor

    def __init__(self, task: Task, observer: Observer | None = None) -> None:
        super().__init__()
        self.task, self.readings = copy.deepcopy(task), len(task.state_bounds)
        hidden = task.state_bounds[:0] if observer is None else observer.region[self.readings :].cpu()
        self.states, self.inputs = Box(torch.cat([task.state_bounds, hidden])), Box(task.input_bounds)
        self.cost, self.input_cost = copy.deepcopy(task.cost), copy.deepcopy(task.input_cost)
        self._register(setpoint=torch.cat([task.setpoint, hidden.mean(1)]))

    def around(self, setpoint: Tensor) -> Objective:
        """Return the same with errors counted from another setpoint ``(m,)``."""
        moved = copy.deepcopy(self)
        moved.setpoint[: self.readings] = setpoint
        return moved

    def wrapped(self, error: Tensor) -> Tensor:
        return wrap(error, self.task.angles)

    def error(self, state: Tensor) -> Tensor:
        return self.wrapped(state - self.setpoint)

    def unit_error(self, state: Tensor) -> Tensor:
        return self.error(state) / self.states.half_range

    def unit_belief(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.states.half_range
        return self.unit_error(mean), covariance / (scale * scale[:, None])

    def state(self, unit_error: Tensor) -> Tensor:
        return self.setpoint + unit_error * self.states.half_range

    def region(self) -> Tensor:
        """Return the bounds within the limits as unit errors, ``(n, 2)``. A full turn is centred on the setpoint."""
        middle = self.unit_error(self.states.centre)
        region = torch.stack([middle - 1, middle + 1], 1)
        if self.task.state_limits is not None:
            m, centre, scale = self.readings, self.states.centre[:, None], self.states.half_range[:, None]
            limits = (self.task.state_limits.to(middle.device) - centre[:m]) / scale[:m]
            region[:m] = middle[:m, None] + limits.clamp(-1, 1)
        for index in self.task.angles:
            if (region[index, 1] - region[index, 0]) * self.states.half_range[index] >= 1.98 * torch.pi:
                region[index] -= middle[index]
        return region

    def spans_a_turn(self) -> bool:
        """Return whether the region holds most of a turn of some angle, which no linear model describes."""
        widths = self.region().diff()[:, 0] * self.states.half_range
        return any(widths[index] > 1.5 * torch.pi for index in self.task.angles)

    def error_cost(self, error: Tensor) -> Tensor:
        """Return the cost ``(...)`` of a known error ``(..., n)``."""
        return self.cost.value(error[..., : self.readings])

    def state_cost(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the expected cost ``(...)`` of a step that ends in ``(..., n)`` and ``(..., n, n)``."""
        m = self.readings
        return self.cost.expectation(self.error(mean)[..., :m], covariance[..., :m, :m])

    def stage_cost(self, mean: Tensor, covariance: Tensor, input: Tensor) -> Tensor:
        """Return the same with the task's band, plus the cost and the price of inputs that broadcast with it."""
        m, widths, price = self.readings, self.task.widths, self.task.input_price
        of_input = self.effort(input) + (0 if price is None else input @ price.to(input.device))
        if widths is None:
            return self.state_cost(mean, covariance) + of_input
        widths, errors, spread = widths.to(mean.device), self.error(mean)[..., :m], covariance[..., :m, :m]
        return quadrature.expectation(lambda x: self.cost.value(beyond(x, widths)), errors, spread, POINTS) + of_input

    def effort(self, input: Tensor) -> Tensor:
        """Return the cost ``(...)`` of applying ``(..., p)`` for one step."""
        return torch.zeros_like(input[..., 0]) if self.input_cost is None else self.input_cost.value(input)

    def unit_idle_input(self) -> Tensor:
        return self.inputs.to_unit(self.task.idle_input.to(self.setpoint.device))

    def admit(self, unit: Tensor) -> Tensor:
        """Return the allowed unit inputs that are nearest to ``(..., p)``."""
        if self.task.input_levels is None:
            return unit.clamp(-1, 1)
        return self.inputs.to_unit(snap(self.inputs.from_unit(unit.clamp(-1, 1)), self.task.input_levels))

    def extreme_inputs(self) -> Tensor:
        """Return the least and the most allowed unit input, ``(2, p)``."""
        return self.admit(self.setpoint.new_tensor([[-1.0], [1.0]]).expand(-1, len(self.inputs.centre)))

    def sides(self, unit: Tensor) -> Tensor:
        """Return 1 where unit inputs ``(..., p)`` are the most that is allowed, -1 where the least, and else 0."""
        least, most = self.extreme_inputs()
        return (unit >= most - AT_A_BOUND).double() - (unit <= least + AT_A_BOUND).double()

    def level_gaps(self) -> Tensor:
        """Return each input's mean gap between levels, in half-ranges, or 0 if it is continuous. ``(p,)``."""
        levels = self.task.input_levels or (None,) * len(self.inputs.centre)
        gaps = [(each[-1] - each[0]) / (len(each) - 1) if each else 0.0 for each in levels]
        return self.setpoint.new_tensor(gaps) / self.inputs.half_range
