"""What every planner offers, and the checks that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from decimal import Decimal
from typing import ClassVar, Protocol, cast, runtime_checkable

from ..control.controller import Controller
from ..dynamics import GPDynamics
from ..task import Task, check_task

MAX_PLAN_BYTES = 3e9


@runtime_checkable
class Planner(Protocol):
    """Anything that turns a model and a task into a controller."""

    def plan(self, model: GPDynamics, task: Task) -> Controller:
        """Return a controller for ``task``, on the model's device."""


class BasePlanner(ABC):
    """What a learner asks of a planner. ``complete`` gives a user's own planner these defaults."""

    # Whether episodes explore by the paper's ε-greedy rule, and not by probes.
    explores_greedily: ClassVar[bool] = False
    # Whether episodes explore with a policy that is quicker to make than a full plan.
    has_initial_policy: ClassVar[bool] = False

    @abstractmethod
    def plan(self, model: GPDynamics, task: Task) -> Controller:
        """Return a controller for ``task``, on the model's device."""

    def check(self, task: Task, *, observer: bool = False) -> None:  # noqa: B027
        """Refuse a task that cannot be planned for, before any plant moves."""

    def initial_policy(self, model: GPDynamics, task: Task, previous: Controller | None) -> Controller:
        """Return a quick controller to explore with, which may build on the ``previous`` one."""
        return self.plan(model, task)

    def finish(self, model: GPDynamics, task: Task, initial: Controller | None) -> Controller:
        """Return the full plan, which may build on the ``initial`` policy of the same model."""
        return self.plan(model, task)


class _Foreign(BasePlanner):
    def __init__(self, planner: Planner) -> None:
        self._planner = planner

    def plan(self, model: GPDynamics, task: Task) -> Controller:
        return self._planner.plan(model, task)


def complete(planner: Planner) -> BasePlanner:
    """Return ``planner`` with the whole contract."""
    if isinstance(planner, type) or not isinstance(planner, Planner):
        raise TypeError(f"planner must be an instance such as GridPlanner(), found {planner!r}")
    ours = isinstance(planner, BasePlanner) and planner.plan.__module__.startswith(__package__)
    return cast(BasePlanner, planner) if ours else _Foreign(planner)


def check_match(model: GPDynamics, task: Task) -> None:
    """Refuse a model that does not describe the task's plant."""
    if not isinstance(model, GPDynamics):
        raise TypeError(f"model must be a GPDynamics, found {type(model).__name__}; see GPDynamics.fit")
    (n, inputs, _), (_, p, d) = model.transitions.sizes, check_task(task).sizes
    if model.observer is not None:
        n, p = len(model.observer.noise), len(model.observer.input_variance)
    elif inputs < p or not d:
        p = inputs
    task.check_sizes((n, p, inputs - p), "the model")
    if extra := set(model.angle_centres) - set(task.angles):
        raise ValueError(f"the model wraps state {min(extra)}, but the task does not; add it to the task's angles")


def check_memory(elements: int, what: str, fix: str) -> None:
    """Refuse a plan that would hold this many float64 numbers, if they pass the limit."""
    if 8 * elements > MAX_PLAN_BYTES:
        raise ValueError(
            f"{what} is too large: it needs {Decimal(8 * elements) / 10**9:.3g} GB of memory, over the limit of "
            f"{MAX_PLAN_BYTES / 1e9:g} GB; {fix}"
        )
