"""What every planner offers, and the checks that they share."""

from __future__ import annotations

from decimal import Decimal
from typing import Protocol

from ..dynamics import GPDynamics
from ..task import Task, check_task
from .controller import Controller

MAX_PLAN_BYTES = 3e9


class Planner(Protocol):
    """Anything that turns a model and a task into a controller."""

    def plan(self, model: GPDynamics, task: Task) -> Controller: ...


def check_match(model: GPDynamics, task: Task) -> None:
    """Refuse a model that does not describe the task's plant."""
    if not isinstance(model, GPDynamics):
        raise TypeError(f"model must be a GPDynamics, found {type(model).__name__}; see GPDynamics.fit")
    check_task(task)._check_sizes(model._transitions, "the model")
    if extra := set(model._angles) - set(task.angles):
        raise ValueError(f"the model wraps state {min(extra)}, but the task does not; add it to the task's angles")


def check_memory(elements: int, what: str, fix: str) -> None:
    """Refuse a plan that would hold this many float64 numbers, if they pass the limit."""
    if 8 * elements > MAX_PLAN_BYTES:
        raise ValueError(
            f"{what} is too large: it needs {Decimal(8 * elements) / 10**9:.3g} GB of memory, over the limit of "
            f"{MAX_PLAN_BYTES / 1e9:g} GB; {fix}"
        )
