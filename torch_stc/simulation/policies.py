"""Whatever decides, in the one form that the closed loop calls."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._core.batching import Job, Request, Stage
from .._core.tensors import CPU, as_count, as_tensor
from ..control import Controller
from ..control.live import Live
from ..control.order import Order
from ..estimation.silence import Window
from ..task import Task

# A run of a controller with an observer ends after so many missing readings in a row, unless it can fail safe.
MOST_MISSING = 20
# While it explores, an observer gets so many of the newest readings. Earlier ones would add little but time.
LEARNING_READINGS = 3


class Message(NamedTuple):
    """What a plant has to tell."""

    readings: Tensor  # (k, n): every reading since the last message that got through, oldest first
    held: Tensor | None  # (p,): the input that was ordered meanwhile; None in a run's first message
    disturbances: Tensor | None = None  # (s, d): now and ahead
    setpoint: Tensor | None = None  # (s, n): a schedule from now on


AnyController: TypeAlias = Callable[[Tensor], Any]
Policy: TypeAlias = Callable[[Message], Job[Order]]


def check_controller(controller: AnyController, name: str = "controller") -> AnyController:
    if not callable(controller):
        raise TypeError(
            f"{name} must be callable on a state, found {type(controller).__name__}; for a Learner, pass its "
            ".controller"
        )
    return controller


def task_of(controller: AnyController) -> Task | None:
    """Return the task of a ``Controller``, or of one of its runs."""
    return controller.task if isinstance(controller, Controller | Live) else None


def gap_tolerance(controller: AnyController) -> float:
    """Return how many readings in a row may be NaN, and be to this controller only missing ones."""
    if isinstance(controller, Live) or (isinstance(controller, Controller) and _guards(controller)):
        return math.inf
    return MOST_MISSING if isinstance(controller, Controller) and controller.observer is not None else 0


def _guards(controller: Controller) -> bool:
    """Return whether its task asks for what only a run's memory gives: a window, a safe input or a price of moves."""
    task = controller.objective.task
    return controller.window_rule is not None or task.safe_input is not None or task.move_cost is not None


def as_policy(
    controller: AnyController,
    task: Task | None,
    name: str = "controller",
    *,
    learning: bool = False,
    sparse: bool = False,
    scheduled: bool = False,
) -> Policy:
    """Return the policy of one run.

    Args:
        controller: A ``Controller``, any ``state -> (input, hold)``, or ``state -> input`` for a message at
            every step.
        task: If given, the inputs must have its size.
        name: For errors.
        learning: Whether it explores. An observer then gets some readings between messages, buffered or not.
        sparse: Whether it explores without those.
        scheduled: Whether the run has a schedule, which only a memory keeps.
    """
    ask, live = _asking(check_controller(controller, name), learning, sparse, scheduled)

    def policy(message: Message) -> Job[Order]:
        decision = yield from ask(message)
        input, hold = decision if isinstance(decision, tuple) and len(decision) == 2 else (decision, 1)
        input = as_tensor(input, f"the input of {name}", device=CPU, finite=False).detach().flatten().clone()
        if task is not None and len(input) != len(task.input_bounds):
            raise ValueError(
                f"{name} returned {len(input)} inputs, but input_bounds describes {len(task.input_bounds)}; "
                "return a list or an array, since a pair is read as (input, hold)"
            )
        hold = as_count(hold, f"the hold of {name}")
        if live is None:
            return Order(input, hold)
        window = live.order.window and Window(*(end.cpu() for end in live.order.window))
        return live.order._replace(input=input, hold=hold, window=window)

    return policy


def _asking(
    controller: AnyController, learning: bool, sparse: bool, scheduled: bool
) -> tuple[Callable[[Message], Job[Any]], Live | None]:
    """Return how to get the answer to a message, and the memory that gives it, if there is one."""
    if isinstance(controller, Live):
        return _asking_live(controller, 1), controller
    if isinstance(controller, Controller) and (
        scheduled or controller.needs_memory or controller.follows_load or _guards(controller)
    ):
        # Exploration overrules the orders, and a first model is too rough to judge a sensor by.
        live, observer = Live(controller, fails_safe=not learning, logged_steps=0), controller.observer
        heard = LEARNING_READINGS if learning and observer is not None and not sparse else 1
        return _asking_live(live, None if observer is not None and observer.buffered else heard), live
    return partial(_ask_without_memory, controller), None


def _ask_without_memory(controller: AnyController, message: Message) -> Job[Any]:
    """Only the library's own controllers are known to decide for many states as for each alone."""
    if not isinstance(controller, Controller) or controller.kind is None:
        return controller(message.readings[-1])

    def serve(states: list[Tensor]) -> list[tuple[Tensor, int]]:
        inputs, holds = controller(torch.stack(states))
        return list(zip(inputs, holds.tolist(), strict=True))

    return (yield Request(Stage.DECIDE, id(controller), serve, message.readings[-1]))


def _asking_live(live: Live, count: int | None) -> Callable[[Message], Job[Any]]:
    """Give a run so many of each message's newest readings, or all."""

    def ask(message: Message) -> Job[Any]:
        readings, held, disturbances, setpoint = message
        elapsed = None if held is None else len(readings)
        heard = readings if count is None else readings[-count:]
        return (yield from live.answer(heard, elapsed, setpoint, disturbances, held))[:2]

    return ask
