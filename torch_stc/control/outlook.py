"""What a run knows of the steps ahead: the schedule of its setpoint, and the forecast of its disturbances."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.coordinates import Box, wrap
from .._core.rows import after, as_rows
from .._core.tensors import Array
from ..estimation.filter import ABSURD
from ..exceptions import RunWarning, warn
from ..task import Task

# A controller that does not look ahead ends a hold once the schedule has moved by so many half-ranges.
NOTABLE_MOVE = 0.02


class Outlook(NamedTuple):
    """Row 0 of each is now, and the last row lasts."""

    setpoints: Tensor  # (s, m)
    disturbances: Tensor  # (s', d)

    def after(self, steps: int) -> Outlook:
        return Outlook(after(self.setpoints, steps), after(self.disturbances, steps))

    def until(self, steps: int) -> Outlook:
        """Return only the rows of so many steps."""
        return Outlook(self.setpoints[:steps], self.disturbances[:steps])

    @property
    def changes(self) -> bool:
        """Whether any row differs from the first."""
        return any(len(rows) > 1 and bool((rows != rows[0]).any()) for rows in self)

    def steps_until_setpoint_moves(self, task: Task) -> int:
        """Return the longest hold that the present setpoint is good for."""
        rows = self.setpoints[: task.max_hold].cpu()
        moves = wrap(rows - rows[0], task.angles).abs() / Box(task.state_bounds).half_range
        moved = (moves > NOTABLE_MOVE).any(1).nonzero()
        return max(int(moved[0]), task.min_hold) if len(moved) else task.max_hold


def as_forecast(task: Task, value: Array, name: str = "disturbances") -> Tensor:
    """Return checked rows ``(s, d)``. What lies far outside the bounds is clipped, since no model holds there."""
    if task.disturbance_bounds is None:
        raise ValueError(f"{name} were given, but the task has none; give it disturbance_bounds, and learn with them")
    box, (_, p, d) = Box(task.disturbance_bounds), task.sizes
    rows = as_rows(value, name, d, f"disturbance_bounds describes {d}")
    clipped = torch.clamp(rows, box.centre - ABSURD * box.half_range, box.centre + ABSURD * box.half_range)
    for index in (clipped != rows).any(0).nonzero()[:, 0].tolist():
        warn(
            RunWarning(
                f"{task.describe_input(p + index)} lies far outside disturbance_bounds, and was clipped; check its "
                "sensor and its units, or widen the bounds"
            )
        )
    return clipped
