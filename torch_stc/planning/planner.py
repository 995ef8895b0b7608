"""What every planner offers, and the checks that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from decimal import Decimal
from typing import ClassVar, Protocol, cast, runtime_checkable

import torch
from torch import Tensor, nn

from .._core.coordinates import Box, spread_over
from .._core.tensors import CPU
from .._core.user_code import Function
from ..control.controller import Controller
from ..dynamics import GPDynamics
from ..dynamics.equations import Equations
from ..task import Task, check_task
from ..transitions import Transitions

MAX_PLAN_BYTES = 3e9
# A model of equations alone takes so many pairs of opposite points for its data.
PAIRS = 64


@runtime_checkable
class Planner(Protocol):
    """Anything that turns a model and a task into a controller."""

    def plan(self, model: GPDynamics, task: Task) -> Controller:
        """Return a controller for ``task``, on the model's device."""


class BasePlanner(ABC):
    """What a learner asks of a planner. ``complete`` gives a user's own planner these defaults."""

    # Whether episodes explore by the paper's ε-greedy rule, and not by probes.
    explores_greedily: ClassVar[bool] = False
    # Whether its ``quick_plan`` takes less effort than a full one.
    has_quick_plan: ClassVar[bool] = False

    @abstractmethod
    def plan(self, model: GPDynamics, task: Task) -> Controller:
        """Return a controller for ``task``, on the model's device."""

    def check(self, task: Task, *, observer: bool = False) -> None:  # noqa: B027
        """Refuse a task that cannot be planned for, before any plant moves."""

    def quick_plan(self, model: GPDynamics, task: Task, previous: Controller | None) -> Controller:
        """Return the controller for an episode, which may build on the ``previous`` one."""
        return self.plan(model, task)

    def finish(self, model: GPDynamics, task: Task, quick: Controller | None) -> Controller:
        """Return the full plan, which may build on the ``quick`` one for the same model."""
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


def as_model(model: GPDynamics | Function, task: Task) -> GPDynamics:
    """Return a model that describes the task's plant. Equations become one that is sure of them."""
    if callable(model) and not isinstance(model, GPDynamics):
        tensors = [*model.parameters(), *model.buffers()] if isinstance(model, nn.Module) else []
        return model_of_equations(model, check_task(task), tensors[0].device if tensors else CPU)
    check_match(model, task)
    return model


@torch.no_grad()
def model_of_equations(
    function: Function, task: Task, device: torch.device, hidden: Tensor | None = None
) -> GPDynamics:
    """Return a model whose data are the equations' own, at the setpoint and all over the bounds and ``hidden`` ones."""
    bounds = task.state_bounds if hidden is None else torch.cat([task.state_bounds, hidden])
    n, box = len(bounds), Box(torch.cat([bounds, task.model_input_bounds]))
    units = spread_over(box.low.new_tensor([[-1, 1]] * len(box.low)), PAIRS, skip=100)
    rest = torch.cat([task.setpoint, box.centre[len(task.setpoint) :]])
    points = torch.cat([rest[None], box.from_unit(torch.cat([units, -units]))]).to(device)
    equations = Equations.tried(function, points, box.half_range.to(device), n, task.angles)
    data = Transitions(points[:, :n], points[:, n:], points[:, :n] + equations(points))
    return GPDynamics.fit(data, prior_mean=equations.code.function or function, angles=task.angle_centres)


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


def start_of(model: GPDynamics, task: Task) -> Tensor:
    """Return the state that runs start from, as far as it is known."""
    state = model.transitions.states[0].clone() if model.observer is None else model.observer.start.clone()
    if task.initial_state is not None:
        state[: len(task.initial_state)] = task.initial_state
    return state
