"""What a learning episode yields: where it must end, which transitions count, and its history entry."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.coordinates import Box
from .._core.tensors import CPU, Array, as_tensor
from ..task import Task
from ..trajectory import Trajectory
from ..transitions import Transitions, series
from ..validation.excursions import ABSURD, FAR, OVERFLOW, excursion

ESCAPED = "the state went far outside state_bounds"
# An error code that lasts longer than this ends the episode.
MOST_ABSURD = 5
# In half-ranges. It leaves room for the probes.
SHORT_OF_FAR = 0.9 * FAR


def escaped(task: Task, states: Tensor) -> bool:
    """Return whether a run is far outside the bounds and still leaving. A jump out and back is no escape."""
    *earlier, latest = excursion(task, states[-MOST_ABSURD - 1 :]).tolist()
    if latest > OVERFLOW or not earlier:
        return latest > ABSURD
    return FAR < earlier[-1] < latest or min(*earlier, latest) > ABSURD


def within_endings(task: Task, safety_limits: Array | None) -> Task:
    """Return the task with ``state_limits`` that also keep a run from where an episode would end."""
    box = Box(task.state_bounds)
    limits = box.from_unit(SHORT_OF_FAR * box.low.new_tensor([[-1.0], [1.0]])).T
    limits[list(task.angles)] = limits.new_tensor([-torch.inf, torch.inf])
    for others in (task.state_limits, safety_limits):
        if others is not None:
            narrower = limits.clamp(*as_tensor(others, "safety_limits", device=CPU, finite=False).T[..., None])
            has_the_setpoint = (narrower[:, 0] <= task.setpoint) & (task.setpoint <= narrower[:, 1])
            limits = torch.where(has_the_setpoint[:, None], narrower, limits)
    return replace(task, state_limits=limits)


def transmitted(run: Trajectory, task: Task, *, buffered: bool, sparse: bool = False) -> Transitions:
    """Return the steps that reached the controller: all if buffered, and else those of one-step holds.

    If ``sparse``, all steps count, with only the readings that messages brought.
    """
    read = run.states.isfinite().all(1) & (excursion(task, run.states) <= OVERFLOW)
    if sparse and not buffered:
        read &= torch.zeros_like(read).index_fill(0, run.message_steps, True)
    readings = run.states.masked_fill(~read[:, None], torch.nan)
    if buffered or sparse:
        return Transitions.unpack(series.steps_of(readings, run.inputs, run.disturbances))
    known = run.holds.eq(1).repeat_interleave(run.holds)[: len(run.inputs)]
    steps = torch.nonzero(known & read[:-1] & read[1:])[:, 0]
    return Transitions(readings[steps], run.inputs[steps], readings[steps + 1], disturbances=run.disturbances[steps])


def summary(run: Trajectory) -> dict[str, Any]:
    entry = {
        "steps": len(run.inputs),
        "messages": run.messages,
        "state_cost": run.state_cost(),
        "late_error": run.late_error(),
        "stopped": run.stopped,
    }
    if run.truncated:
        entry["truncated"] = True
    if run.succeeded:
        entry["succeeded"] = True
    if run.task is not None and run.task.state_limits is not None:
        entry["breach"] = run.breach()
    return entry
