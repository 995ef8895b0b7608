"""What the closed loop has seen of S runs."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..control.order import DEGRADED, DRIFT, SENSOR_FAULT, Order
from ..plants.batch import Ending
from ..schedule import Schedule
from ..task import Task
from ..trajectory import Trajectory

FIRST_LENGTH = 256


class Record:
    """Tables ``(S, steps, ...)``. Each is made when it is first written, and they grow as the runs go on.

    Attributes:
        steps: How many each run has taken, ``(S,)``.
    """

    def __init__(self, readings: np.ndarray) -> None:
        self.steps, self._length = np.zeros(len(readings), int), FIRST_LENGTH
        self._tables: dict[str, np.ndarray] = {}
        self.write(np.arange(len(readings)), readings=readings)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._tables[name]

    def write(self, rows: np.ndarray, steps: np.ndarray | None = None, **values: np.ndarray) -> None:
        """Note some runs' values at some ``steps``, by default the present ones."""
        steps = self.steps[rows] if steps is None else steps
        for name, value in values.items():
            if name not in self._tables:
                self._tables[name] = np.zeros((len(self.steps), self._length, *value.shape[1:]), value.dtype)
            self._tables[name][rows, steps] = value

    def write_messages(self, rows: np.ndarray, order: Order, lost: np.ndarray) -> None:
        """Note the orders that are in force after messages at the present steps."""
        self.write(rows, holds=order.hold, cut=0 * order.hold, lost=lost, status=order.status)

    def advance(self, rows: np.ndarray, readings: np.ndarray) -> None:
        self.steps[rows] += 1
        if self.steps.max() == self._length:
            self._tables = {
                name: np.concatenate([table, np.zeros_like(table)], 1) for name, table in self._tables.items()
            }
            self._length *= 2
        self.write(rows, readings=readings)

    def trajectory(
        self, row: int, task: Task | None, schedule: Schedule, stopped: str | None, ending: Ending
    ) -> Trajectory:
        steps, (_, p, d) = self.steps[row], (0, 0, 0) if task is None else task.sizes
        sent = np.flatnonzero(self["holds"][row]) if "holds" in self._tables else np.zeros(0, int)

        def column(name: str, entries: np.ndarray | slice, *shape: int, kind: type = float) -> Tensor:
            table = self[name][row] if name in self._tables else np.zeros((self._length, *shape), kind)
            return torch.from_numpy(table[entries]).clone()

        status, (setpoints, bands, prices) = column("status", sent, kind=int), schedule.over(steps)
        return Trajectory(
            column("readings", slice(steps + 1)),
            column("inputs", slice(steps), p),
            column("holds", sent, kind=int),
            stopped,
            task,
            lost=column("lost", sent, kind=bool),
            truncated=ending.truncated,
            succeeded=ending.succeeded,
            cut=column("cut", sent, kind=int),
            windows=column("thresholds", sent) if "thresholds" in self._tables else None,
            thresholds=column("thresholds", slice(steps)) if "thresholds" in self._tables else None,
            faults=status == SENSOR_FAULT,
            drifts=status == DRIFT,
            degraded=status == DEGRADED,
            disturbances=column("disturbances", slice(steps), d),
            setpoints=setpoints,
            bands=bands,
            input_prices=prices,
        )
