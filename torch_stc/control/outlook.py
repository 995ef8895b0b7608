"""What runs know of the steps ahead: the schedule of the setpoint, and the forecast of the disturbances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import on_host, on_rows
from .._core.coordinates import wrap
from .._core.rows import Rows, Steps, as_rows
from .._core.tensors import Array
from ..estimation.filter import ABSURD
from ..exceptions import RunWarning, warn
from ..task import Task

# A controller that does not look ahead ends a hold once the schedule has moved by so many half-ranges.
NOTABLE_MOVE = 0.02


class Outlook(NamedTuple):
    """The signals of S plants. One that the user has not given has no rows of its own, and the plan's value."""

    setpoints: Rows
    disturbances: Rows

    def after(self, steps: Steps) -> Outlook:
        return Outlook._make(signal.after(steps) for signal in self)

    def until(self, steps: Steps) -> Outlook:
        """Return only the rows of so many steps."""
        return Outlook._make(signal.until(steps) for signal in self)

    def updated(self, news: Outlook) -> Outlook:
        """Return the outlook with each signal that the ``news`` give."""
        return Outlook._make(
            on_rows(new.counts > 0, lambda _, given: given, old, new) for old, new in zip(self, news, strict=True)
        )

    def at(self, steps: Steps) -> Tensor:
        """Return all signals so many steps on, ``(S, m + d)``."""
        return torch.cat([signal.at(steps) for signal in self], 1)

    def changes(self) -> np.ndarray:
        """Return for which plants some row differs from the first."""
        return self.setpoints.changes() | self.disturbances.changes()

    def steps_until_setpoint_moves(self, task: Task) -> np.ndarray:
        """Return the longest hold ``(S,)`` that the present setpoint is good for."""
        rows = self.setpoints.values[:, : task.max_hold]
        if rows.shape[1] == 1:
            return np.full(len(rows), task.max_hold)
        moves = on_host(wrap(rows - rows[:, :1], task.angles).abs())
        moved = (moves > NOTABLE_MOVE * np.ptp(task.state_bounds.numpy(), axis=1) / 2).any(2)
        return np.where(moved.any(1), np.maximum(moved.argmax(1), task.min_hold), task.max_hold)


def as_forecast(task: Task, value: Array, name: str = "disturbances") -> np.ndarray:
    """Return checked rows ``(s, d)``. What lies far outside the bounds is clipped, since no model holds there."""
    if task.disturbance_bounds is None:
        raise ValueError(f"{name} were given, but the task has none; give it disturbance_bounds, and learn with them")
    (low, high), (_, p, d) = task.disturbance_bounds.numpy().T, task.sizes
    rows = as_rows(value, name, d, f"disturbance_bounds describes {d}").numpy()
    middle, reach = (low + high) / 2, ABSURD * (high - low) / 2
    clipped = rows.clip(middle - reach, middle + reach)
    for index in np.flatnonzero((clipped != rows).any(0)).tolist():
        warn(
            RunWarning(
                f"{task.describe_input(p + index)} lies far outside disturbance_bounds, and was clipped; check its "
                "sensor and its units, or widen the bounds"
            )
        )
    return clipped
