"""Whatever decides, in the one form that the closed loop calls."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from .._core.rows import stacked
from .._core.tensors import CPU, as_count, as_tensor
from ..control import Controller
from ..control.fleet import Fleet
from ..control.live import Live, runs_of
from ..control.order import Order
from ..control.run import Report, Runtime
from ..task import Task

# A run of a controller with an observer ends after so many missing readings in a row, unless it can fail safe.
MOST_MISSING = 20
# While it explores, an observer gets so many of the newest readings. Earlier ones would add little but time.
LEARNING_READINGS = 3

AnyController: TypeAlias = Callable[[Tensor], Any]
# It answers some plants. A report has every reading since the last that got through, and a run's first has no input.
Policy: TypeAlias = Callable[[np.ndarray, Sequence[Report]], Order]


def check_controller(controller: AnyController, name: str = "controller") -> AnyController:
    if isinstance(controller, Fleet):
        raise TypeError(f"{name} is a fleet, which is for a loop of your own; pass the controller itself")
    if not callable(controller):
        raise TypeError(
            f"{name} must be callable on a state, found {type(controller).__name__}; for a Learner, pass its "
            ".controller"
        )
    return controller


def task_of(controller: AnyController) -> Task | None:
    """Return the task of a ``Controller``, or of one of its runs."""
    owner = runs_of(controller).runtime.controller if isinstance(controller, Live) else controller
    return owner.task if isinstance(owner, Controller) else None


def gap_tolerance(controller: AnyController) -> float:
    """Return how many readings in a row may be NaN, and be to this controller only missing ones."""
    if isinstance(controller, Live) or (isinstance(controller, Controller) and _guards(controller)):
        return math.inf
    return MOST_MISSING if isinstance(controller, Controller) and controller.observer is not None else 0


def _guards(controller: Controller) -> bool:
    """Return whether its task asks for what only a run's memory gives: a window, a safe input or a price of moves."""
    task = controller.objective.task
    return controller.window_rule is not None or task.safe_input is not None or task.move_cost is not None


def _has_own_forward(controller: Controller) -> bool:
    """Return whether a user's subclass or hook has a say in ``controller(state)``."""
    return controller.kind is None or any(vars(controller)[hooks] for hooks in ("_forward_hooks", "_forward_pre_hooks"))


def as_policy(
    controller: AnyController,
    task: Task | None,
    count: int = 1,
    name: str = "controller",
    *,
    learning: bool = False,
    sparse: bool = False,
    scheduled: bool = False,
) -> Policy:
    """Return the policy of some runs.

    Args:
        controller: A ``Controller``, one of its runs, any ``state -> (input, hold)``, or ``state -> input`` for a
            message at every step.
        task: If given, the inputs must have its size.
        count: Of the runs.
        name: For errors.
        learning: Whether it explores. An observer then gets some readings between messages, buffered or not.
        sparse: Whether it explores without those.
        scheduled: Whether the runs have a schedule, which only a memory keeps.
    """
    if isinstance(controller, Controller):
        tracks = scheduled or controller.needs_memory or controller.follows_load or _guards(controller)
        if tracks or not _has_own_forward(controller):
            # Exploration overrules the orders, and a first model is too rough to judge a sensor by.
            runtime = Runtime(controller, tracks=tracks, guards=not learning, tests_drift=not learning, logged_steps=0)
            heard = LEARNING_READINGS if learning and controller.observer is not None and not sparse else 1
            return _checking(Fleet(runtime, count), task, name, heard)
    if isinstance(controller, Live):
        return _checking(runs_of(controller), task, name, 1)
    function = check_controller(controller, name)
    return one_by_one(lambda report: function(report.readings[-1]), task, name)


def as_sent(runtime: Runtime, report: Report, newest: int = 1) -> Report:
    """Return a report as its node sends it: with the newest readings, or with all if it buffers them."""
    observer = runtime.controller.observer
    readings = report.readings if observer is not None and observer.buffered else report.readings[-newest:]
    return report._replace(readings=readings, elapsed=None if report.held is None else len(report.readings))


def _checking(runs: Fleet, task: Task | None, name: str, newest: int) -> Policy:
    """Return the policy of runs on users' plants."""
    own = runs.runtime.task
    if task is not None and own.sizes[:2] != task.sizes[:2]:
        task.check_sizes(own.sizes, name)

    def policy(rows: np.ndarray, reports: Sequence[Report]) -> Order:
        sent = (as_sent(runs.runtime, report, newest) for report in reports)
        if runs.runtime.tracker is None and not own.sizes[2]:
            sent = (report._replace(disturbances=None) for report in sent)
        return runs.answer(rows, [runs.with_checked_forecast(*each) for each in zip(rows, sent, strict=True)])

    return policy


def one_by_one(decide: Callable[[Report], Any], task: Task | None, name: str) -> Policy:
    """Return the policy of a function that gives ``(input, hold)``, or only an input. The input may be rows."""
    size = None if task is None else len(task.input_bounds)

    def checked(decision: Any) -> tuple[np.ndarray, int]:
        nonlocal size
        input, hold = decision if isinstance(decision, tuple) and len(decision) == 2 else (decision, 1)
        given = as_tensor(input, f"the input of {name}", device=CPU, finite=False).numpy(force=True)
        # Only a task tells a column of several inputs from one input's rows in time.
        is_a_column = task is not None and given.shape == (size, 1)
        rows = given if given.ndim == 2 and not is_a_column else given.reshape(1, -1)
        if not rows.size or (given.ndim > 2 and len(given) > 1):
            raise ValueError(f"{name} returned inputs of shape {given.shape}; return (p,), or rows in time, (s, p)")
        size = rows.shape[1] if size is None else size
        if rows.shape[1] != size:
            expected = "it first returned" if task is None else "input_bounds describes"
            raise ValueError(
                f"{name} returned {rows.shape[1]} inputs, but {expected} {size}; return a list or an array, since a "
                "pair is read as (input, hold)"
            )
        return rows, as_count(hold, f"the hold of {name}")

    def policy(rows: np.ndarray, reports: Sequence[Report]) -> Order:
        tables, holds = zip(*(checked(decide(report)) for report in reports), strict=True)
        return Order.on_a_timer(stacked(tables, tables[0].shape[1])[0], np.array(holds))

    return policy
