"""What a learning episode yields: where it must end, which transitions count, and its history entry."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.coordinates import Box, wrap_around
from ..task import Task
from ..trajectory import Trajectory
from ..transitions import Transitions

ESCAPED = "the state went far outside state_bounds"
# In half-ranges from the middle of the bounds. A state past the second is a blow-up or a sensor fault, and would
# spoil the model everywhere.
FAR, ABSURD = 2.0, 20.0


def excursion(task: Task, state: Tensor) -> Tensor:
    """Return how many half-ranges ``(..., n)`` lies from the middle of the bounds, at most over the states."""
    box = Box(task.state_bounds)
    return box.to_unit(wrap_around(state, box.centre, task.angles)).abs().amax(-1)


def escaped(task: Task, states: list[Tensor]) -> bool:
    """Return whether a run is far outside the bounds and still leaving. One step out and back is no escape."""
    distances = excursion(task, torch.stack(states[-2:])).tolist()
    return distances[-1] > ABSURD or FAR < distances[0] < distances[-1]


def transmitted(run: Trajectory, task: Task, *, buffered: bool) -> Transitions:
    """Return the transitions that reached the controller: those of one-step holds, or all if buffered."""
    known = run.holds.eq(1).repeat_interleave(run.holds)[: len(run.inputs)] | buffered
    rows = torch.nonzero(known & (excursion(task, run.states[1:]) <= ABSURD))[:, 0]
    return Transitions(run.states[rows], run.inputs[rows], run.states[rows + 1])


def summary(run: Trajectory) -> dict[str, Any]:
    return {
        "steps": len(run.inputs),
        "messages": run.messages,
        "state_cost": run.state_cost(),
        "late_error": run.late_error(),
        "stopped": run.stopped,
    }
