"""What a user wants of a run from step to step, where that is not the task's own."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ._core.rows import as_rows, first_rows
from ._core.tensors import Array
from .task import Task


class Schedule(NamedTuple):
    """Rows for now and the steps ahead, of which the last lasts. What is None stays as it was."""

    setpoints: Tensor | None = None  # (s, n)
    bands: Tensor | None = None  # (s, n, 2): in place of setpoints
    prices: Tensor | None = None  # (s, p)

    @classmethod
    def checked(cls, task: Task, setpoint: Array | None, band: Array | None, input_price: Array | None) -> Schedule:
        """Return the arguments of these names, on the CPU."""
        check_one_aim(setpoint, band)
        p = len(task.input_bounds)
        return cls(
            None if setpoint is None else task.check_schedule(setpoint),
            None if band is None else task.check_bands(band),
            None
            if input_price is None
            else as_rows(input_price, "input_price", p, f"input_bounds describes {p} inputs"),
        )

    @property
    def is_given(self) -> bool:
        return any(rows is not None for rows in self)

    def over(self, steps: int) -> Schedule:
        """Return a row for the start and for each state of a run, and a price for each of its steps."""
        counts = steps + 1, steps + 1, steps
        return Schedule._make(
            None if rows is None else first_rows(rows, count) for rows, count in zip(self, counts, strict=True)
        )

    def check_covers(self, steps: int) -> None:
        """Refuse rows that end before a log does."""
        for name, rows in zip(("setpoint", "band", "input_price"), self, strict=True):
            if rows is not None and 1 < len(rows) < steps:
                raise ValueError(
                    f"{name} has {len(rows)} rows, but the log has {steps} steps; give one, or one for each"
                )

    def after(self, steps: int) -> Schedule:
        """Return it as it stands so many steps on."""
        return Schedule._make(None if rows is None else rows[min(steps, len(rows) - 1) :] for rows in self)

    def misses(self, task: Task, readings: Tensor) -> Tensor:
        """Return those of the readings ``(..., T, n)`` after each step of a run."""
        setpoints, bands, _ = self.after(1).over(readings.shape[-2] - 1)
        return task.miss(readings, setpoints, bands)


def check_one_aim(setpoint: Array | None, band: Array | None) -> None:
    if setpoint is not None and band is not None:
        raise ValueError("give either setpoint or band; a setpoint is a band whose low and high are the same")
