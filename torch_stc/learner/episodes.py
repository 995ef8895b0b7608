"""What a learning episode yields: where it must end, which transitions count, and its history entry."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..task import Task
from ..trajectory import Trajectory
from ..transitions import Transitions, series
from ..validation.excursions import ABSURD, FAR, OVERFLOW, excursion

ESCAPED = "the state went far outside state_bounds"
# An error code that lasts longer than this ends the episode.
MOST_ABSURD = 5


def escaped(task: Task, states: Tensor) -> bool:
    """Return whether a run is far outside the bounds and still leaving. A jump out and back is no escape."""
    *earlier, latest = excursion(task, states[-MOST_ABSURD - 1 :]).tolist()
    if latest > OVERFLOW or not earlier:
        return latest > ABSURD
    return FAR < earlier[-1] < latest or min(*earlier, latest) > ABSURD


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
    if run.task is not None and run.task.state_limits is not None:
        entry["breach"] = run.breach()
    return entry
