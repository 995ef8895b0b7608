"""The record of one run, and the measures taken on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from .task import Task, check_task

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What :func:`simulate` returns. The tensors are on the CPU.

    Attributes:
        states: The start and the state after each step, ``(steps + 1, n)``.
        inputs: The input at each step, ``(steps, p)``.
        holds: The hold that each message asked for, ``(messages,)``. The last may outlast the run.
        stopped: Why the run has fewer steps than were asked for, or None.
        task: The controller's task, if it has one.
    """

    states: Tensor
    inputs: Tensor
    holds: Tensor
    stopped: str | None = None
    task: Task | None = None

    @property
    def messages(self) -> int:
        """The number of transmissions that start within the run."""
        return len(self.holds)

    @property
    def message_steps(self) -> Tensor:
        """The step at which each message was sent, ``(messages,)``."""
        return self.holds.cumsum(0) - self.holds

    def state_cost(self, task: Task | None = None) -> float:
        """Return the task's cost, summed over every step after the start."""
        task = self._task(task)
        return float(task.cost.value(task.error(self.states[1:])).sum())

    def late_error(self, task: Task | None = None) -> float:
        """Return the largest √(eᵀQe) over the last quarter of the run, where e is the error."""
        late = self.states[math.ceil(0.75 * (len(self.states) - 1)) :]
        return float(self._task(task).distance(late).nan_to_num(math.inf, math.inf).max())

    def plot(self, *, state_names: Sequence[str] | None = None, input_names: Sequence[str] | None = None) -> Figure:
        """Draw the states, inputs and holds over time, with the messages marked."""
        from .plotting import plot_runs

        return plot_runs(self, state_names=state_names, input_names=input_names)

    def _task(self, task: Task | None) -> Task:
        task = task or self.task
        if task is None:
            raise ValueError("this run's controller has no task; pass one")
        return check_task(task)

    def __repr__(self) -> str:
        ending = f", stopped because {self.stopped}" if self.stopped else ""
        return f"Trajectory({len(self.inputs)} steps, {self.messages} messages{ending})"
