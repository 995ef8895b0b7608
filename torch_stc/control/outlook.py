"""What runs know of the steps ahead: the setpoint and its band, the inputs' prices, and the disturbances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import all_on_host, on_host, on_rows
from .._core.coordinates import wrap
from .._core.rows import Rows, Steps, as_rows
from .._core.tensors import Array
from ..estimation.filter import ABSURD
from ..exceptions import RunWarning, warn
from ..task import Task

# A controller that does not look ahead ends a hold once the schedule has moved by so many half-ranges, or a
# price has changed by this share.
NOTABLE_MOVE, NOTABLE_CHANGE = 0.02, 0.25


class Outlook(NamedTuple):
    """The signals of S plants. One that the user has not given has no rows of its own, and the plan's value."""

    setpoints: Rows
    disturbances: Rows
    widths: Rows  # of the band around each setpoint
    prices: Rows

    @classmethod
    def planned(cls, task: Task, typical_disturbance: Tensor, count: int) -> Outlook:
        """Return that of so many plants which have been given nothing."""
        (m, p, _), zeros = task.sizes, task.setpoint.new_zeros
        widths = zeros(2 * m) if task.widths is None else task.widths
        rows = task.setpoint, typical_disturbance, widths, zeros(p) if task.input_price is None else task.input_price
        return cls._make(Rows.default(row.to(typical_disturbance.device), count) for row in rows)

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
        """Return the setpoints and the disturbances so many steps on, ``(S, m + d)``."""
        return torch.cat([self.setpoints.at(steps), self.disturbances.at(steps)], 1)

    def changes(self) -> np.ndarray:
        """Return for which plants some row differs from the first."""
        return np.asarray(np.any([signal.changes() for signal in self], 0))

    def is_economic(self) -> np.ndarray:
        """Return which plants have a band of some width, or a price, in any row."""
        widths, prices = all_on_host(self.widths.values, self.prices.values)
        return np.asarray(widths.any((1, 2)) | prices.any((1, 2)))

    def steps_until_schedule_moves(self, task: Task) -> np.ndarray:
        """Return the longest hold ``(S,)`` that the present setpoint, band and prices are good for."""
        signals = self.setpoints, self.widths, self.prices
        count = min(max(signal.values.shape[1] for signal in signals), task.max_hold)
        if count == 1:
            return np.full(len(self.setpoints.counts), task.max_hold)
        setpoints, widths, prices = (signal.span(0, count) for signal in signals)
        moves = torch.cat([wrap(setpoints - setpoints[:, :1], task.angles), (widths - widths[:, :1]).nan_to_num(0)], 2)
        moved = (on_host(moves.abs()) > NOTABLE_MOVE * np.tile(np.ptp(task.state_bounds.numpy(), axis=1) / 2, 3)).any(2)
        moved |= on_host((prices - prices[:, :1]).abs() > NOTABLE_CHANGE * prices[:, :1].abs()).any(2)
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
