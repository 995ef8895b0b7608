"""What the user wants from the controller."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._core.coordinates import Box, as_angles, as_bounds, wrap, wrap_around
from ._core.tensors import CPU, Array, as_count, as_number, as_vector, as_vectors
from .costs import COSTS, Cost, SaturatingCost, WeightedCost, pack_cost, unpack_cost


@dataclass(frozen=True, init=False, eq=False)
class Task:
    """A control problem, in the plant's own units. ``dataclasses.replace`` makes a changed copy.

    Args:
        state_bounds: (low, high) per state: the region to plan for. It is not a constraint.
        input_bounds: (low, high) per input. No input leaves them.
        initial_state: Where episodes start, ``(n,)``. By default the plant chooses.
        setpoint: The state to reach, ``(n,)``. By default the origin.
        cost: Charged on ``x - setpoint`` at every step. By default it saturates, with
            Q = diag(1 / half-range²).
        input_cost: Charged on the input itself at every step.
        message_cost: The price of one message, in units of ``cost``.
        max_hold: The longest silence, in plant steps.
        min_hold: The shortest. Equal to ``max_hold``, it gives a periodic controller.
        angles: The indices of the states that wrap at ±π.
    """

    state_bounds: Tensor
    input_bounds: Tensor
    initial_state: Tensor | None
    setpoint: Tensor
    cost: Cost
    input_cost: Cost | None
    message_cost: float
    max_hold: int
    min_hold: int
    angles: tuple[int, ...]

    def __init__(
        self,
        state_bounds: Array,
        input_bounds: Array,
        *,
        initial_state: Array | None = None,
        setpoint: Array | None = None,
        cost: Cost | None = None,
        input_cost: Cost | None = None,
        message_cost: float = 0.1,
        max_hold: int = 10,
        min_hold: int = 1,
        angles: Iterable[int] = (),
    ) -> None:
        fields = vars(self)
        fields["state_bounds"] = as_bounds(state_bounds, "state_bounds")
        fields["input_bounds"] = as_bounds(input_bounds, "input_bounds")
        n, p = len(self.state_bounds), len(self.input_bounds)
        fields["angles"] = as_angles(angles, n)
        fields["initial_state"] = None if initial_state is None else self._inside(initial_state, "initial_state")
        fields["setpoint"] = (
            self._inside([0.0] * n, "setpoint", "the default setpoint is the origin, so pass your own")
            if setpoint is None
            else self._inside(setpoint, "setpoint")
        )
        if cost is None:
            cost = SaturatingCost(self._default_weight())
        fields["cost"] = _checked_cost(cost, "cost", n, f"state_bounds describes {n} states")
        fields["input_cost"] = (
            None
            if input_cost is None
            else _checked_cost(input_cost, "input_cost", p, f"input_bounds describes {p} inputs")
        )
        fields["message_cost"] = as_number(message_cost, "message_cost")
        fields["max_hold"] = as_count(max_hold, "max_hold")
        fields["min_hold"] = as_count(min_hold, "min_hold")
        if self.min_hold > self.max_hold:
            raise ValueError(f"min_hold is {min_hold}, but must not exceed max_hold, which is {max_hold}")

    def error(self, state: Array) -> Tensor:
        """Return ``state - setpoint`` with the angles wrapped, ``(..., n)``."""
        n = len(self.setpoint)
        state = as_vectors(state, "state", n, f"state_bounds describes {n} states", finite=False)
        return wrap(state - self.setpoint.to(state.device), self.angles)

    def distance(self, state: Tensor) -> Tensor:
        """Return √(eᵀQe), ``(...)``. A polynomial cost has no Q, and borrows the default one."""
        error = self.error(state)
        weight = self.cost.Q if isinstance(self.cost, WeightedCost) else self._default_weight()
        return (error @ weight.to(error.device) * error).sum(-1).clamp_min(0).sqrt()

    def check_sizes(self, found: tuple[int, int], name: str) -> None:
        sizes = len(self.state_bounds), len(self.input_bounds)
        if found != sizes:
            raise ValueError("{} has {} states and {} inputs, but the task has {} and {}".format(name, *found, *sizes))

    def _default_weight(self) -> Tensor:
        return torch.diag(Box(self.state_bounds).half_range ** -2)

    def _inside(self, value: Array, name: str, fix: str = "move it or widen the bounds") -> Tensor:
        box, n = Box(self.state_bounds), len(self.state_bounds)
        state = as_vector(value, name, n, f"state_bounds describes {n} states")
        unit = box.to_unit(wrap_around(state, box.centre, self.angles))
        # The slack admits a point on a bound that went through float32.
        for index in (unit.abs() > 1 + 1e-6).nonzero()[:, 0].tolist():
            low, high = self.state_bounds[index].tolist()
            raise ValueError(f"{name}[{index}] is {state[index]:g}, outside state_bounds ({low:g}, {high:g}); {fix}")
        return state

    def pack(self) -> dict[str, Any]:
        return vars(self) | {"cost": pack_cost(self.cost), "input_cost": pack_cost(self.input_cost)}

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> Task:
        costs: dict[str, Any] = {name: unpack_cost(packed[name]) for name in ("cost", "input_cost")}
        return cls(**packed | costs)


def _checked_cost(cost: Cost, name: str, size: int, expected: str) -> Cost:
    if type(cost) not in COSTS.values():
        raise TypeError(
            f"{name} must be a SaturatingCost, QuadraticCost or PolynomialCost, found {type(cost).__name__}; "
            "wrap a matrix as QuadraticCost(Q)"
        )
    if cost.size != size:
        raise ValueError(f"{name} takes {cost.size} entries, but {expected}")
    return copy.deepcopy(cost).to(CPU)


def check_task(task: Task) -> Task:
    """Return ``task``, or say that the arguments are probably in the wrong order."""
    if not isinstance(task, Task):
        raise TypeError(f"task must be a Task, found {type(task).__name__}; check the order of the arguments")
    return task
