"""The closed loop: one run of a policy on a plant, with every value checked on its way."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._core.coordinates import Box, as_bounds, wrap_around
from .._core.tensors import CPU, Array, as_count, as_tensor
from ..plants import Plant
from ..task import Task
from ..trajectory import Trajectory

AnyController: TypeAlias = Callable[[Tensor], Any]
Policy: TypeAlias = Callable[[Tensor], tuple[Tensor, int]]
Limit: TypeAlias = Callable[[list[Tensor]], bool]

DIVERGED = "the state was no longer finite"
FINISHED = "the plant ended the run"
UNSAFE = "the state left safety_limits"


class Loop:
    """A run in progress. What it has measured stays readable after an exception.

    Args:
        plant: The plant.
        task: If given, states and inputs are checked against its sizes, and inputs are clipped to its bounds.
        limits: Maps a reason for ending the run to a test of the states so far.
    """

    def __init__(self, plant: Plant, task: Task | None, limits: dict[str, Limit]) -> None:
        self.plant, self.task, self.limits = plant, task, limits
        self.states: list[Tensor] = []
        self.inputs: list[Tensor] = []
        self.holds: list[int] = []
        self.stopped: str | None = None

    def run(self, policy: Policy, steps: int, initial_state: Tensor | None, seed: int | None) -> None:
        try:
            if seed is not None and hasattr(self.plant, "reseed"):
                self.plant.reseed(seed)
            start = self.plant.reset(None if initial_state is None else initial_state.clone())
            state = self._measure(start, "reset")
            if not state.isfinite().all():
                raise ValueError(f"the plant's reset returned {state.tolist()}, which is not finite")
            self._arrive(state)
            while self.stopped is None and len(self.inputs) < steps:
                input, hold = policy(self.states[-1].clone())
                self.holds.append(hold)
                self._hold(self._admit(input), min(hold, steps - len(self.inputs)))
            if self.stopped == FINISHED and len(self.inputs) == steps:
                self.stopped = None
        finally:
            if hasattr(self.plant, "end_episode"):
                self.plant.end_episode()

    def trajectory(self) -> Trajectory:
        """Return the run so far. The plant must have been reset."""
        states = torch.stack(self.states)
        p = 0 if self.task is None else len(self.task.input_bounds)
        inputs = torch.stack(self.inputs[: len(states) - 1]) if len(states) > 1 else states.new_zeros(0, p)
        holds = torch.tensor(self.holds, dtype=torch.int64, device=CPU)
        return Trajectory(states, inputs, holds, self.stopped, self.task)

    def _hold(self, input: Tensor, steps: int) -> None:
        for _ in range(steps):
            state = self._measure(self.plant.step(input.clone()), "step")
            if not state.isfinite().all():
                self.stopped = DIVERGED
                return
            self.inputs.append(input)
            self._arrive(state)
            if self.stopped is None and getattr(self.plant, "finished", False):
                self.stopped = FINISHED
            if self.stopped is not None:
                return

    def _arrive(self, state: Tensor) -> None:
        self.states.append(state)
        self.stopped = next((reason for reason, crossed in self.limits.items() if crossed(self.states)), None)

    def _measure(self, value: Array, method: str) -> Tensor:
        name = f"the state that the plant's {method} returned"
        state = as_tensor(value, name, device=CPU, finite=False).detach().flatten().clone()
        size = len(self.task.state_bounds) if self.task else len((self.states or [state])[0])
        if len(state) != size:
            raise ValueError(f"{name} has {len(state)} entries, but {size} were expected")
        return state

    def _admit(self, input: Tensor) -> Tensor:
        if not input.isfinite().all():
            raise ValueError(f"the controller returned the input {input.tolist()}; it was not sent to the plant")
        return input if self.task is None else input.clamp(*self.task.input_bounds.T)


def as_policy(controller: AnyController, task: Task | None, name: str = "controller") -> Policy:
    """Adapt any ``state -> (input, hold)``, or ``state -> input`` for a message at every step."""
    if not callable(controller):
        raise TypeError(
            f"{name} must be callable on a state, found {type(controller).__name__}; for a Learner, pass its "
            ".controller"
        )

    def policy(state: Tensor) -> tuple[Tensor, int]:
        decision = controller(state)
        input, hold = decision if isinstance(decision, tuple) and len(decision) == 2 else (decision, 1)
        input = as_tensor(input, f"the input of {name}", device=CPU, finite=False).detach().flatten().clone()
        if task is not None and len(input) != len(task.input_bounds):
            raise ValueError(
                f"{name} returned {len(input)} inputs, but input_bounds describes {len(task.input_bounds)}; "
                "return a list or an array, since a pair is read as (input, hold)"
            )
        return input, as_count(hold, f"the hold of {name}")

    return policy


def safety(limits: Array | None, task: Task | None, start: Tensor | None) -> dict[str, Limit]:
    """Return the test for users' ``safety_limits``, having checked them against the start."""
    if limits is None:
        return {}
    bounds = as_bounds(limits, "safety_limits", finite=False)
    angles, centre = () if task is None else task.angles, Box(bounds).centre.nan_to_num(0, 0, 0)

    def outside(state: Tensor) -> bool:
        if len(state) != len(bounds):
            raise ValueError(f"safety_limits describes {len(bounds)} states, but the plant has {len(state)}")
        state = wrap_around(state, centre, angles)
        return bool(((state < bounds[:, 0]) | (state > bounds[:, 1])).any())

    if task is not None:
        outside(task.setpoint)  # checks the size
    if start is not None and outside(start):
        raise ValueError(f"the start {start.tolist()} is outside safety_limits; move it or widen them")
    return {UNSAFE: lambda states: outside(states[-1])}
