"""Whatever decides, in the one form that the closed loop calls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor

from .._core.tensors import CPU, as_count, as_tensor
from ..control import Controller
from ..task import Task


class Message(NamedTuple):
    """What a plant has to tell."""

    readings: Tensor  # (k, n): every reading since the last message that got through, oldest first
    held: Tensor | None  # (p,): the input that was ordered meanwhile; None in a run's first message


AnyController: TypeAlias = Callable[[Tensor], Any]
Policy: TypeAlias = Callable[[Message], tuple[Tensor, int]]


def check_controller(controller: AnyController, name: str = "controller") -> AnyController:
    if not callable(controller):
        raise TypeError(
            f"{name} must be callable on a state, found {type(controller).__name__}; for a Learner, pass its "
            ".controller"
        )
    return controller


def rides_out_gaps(controller: AnyController) -> bool:
    """Return whether a reading of NaN is, to this controller, only a missing one."""
    return isinstance(controller, Controller) and controller.observer is not None


def as_policy(
    controller: AnyController, task: Task | None, name: str = "controller", *, hears_all: bool = False
) -> Policy:
    """Return the policy of one run.

    Args:
        controller: A ``Controller``, any ``state -> (input, hold)``, or ``state -> input`` for a message at
            every step.
        task: If given, the inputs must have its size.
        name: For errors.
        hears_all: Whether an observer gets the readings between messages even if it is not buffered.
    """
    ask = _asking(check_controller(controller, name), hears_all)

    def policy(message: Message) -> tuple[Tensor, int]:
        decision = ask(message)
        input, hold = decision if isinstance(decision, tuple) and len(decision) == 2 else (decision, 1)
        input = as_tensor(input, f"the input of {name}", device=CPU, finite=False).detach().flatten().clone()
        if task is not None and len(input) != len(task.input_bounds):
            raise ValueError(
                f"{name} returned {len(input)} inputs, but input_bounds describes {len(task.input_bounds)}; "
                "return a list or an array, since a pair is read as (input, hold)"
            )
        return input, as_count(hold, f"the hold of {name}")

    return policy


def _asking(controller: AnyController, hears_all: bool) -> Callable[[Message], Any]:
    if not isinstance(controller, Controller) or not (controller.needs_memory or controller.follows_load):
        return lambda message: controller(message.readings[-1])
    live, observer = controller.start(), controller.observer
    buffered = observer is not None and (observer.buffered or hears_all)

    def ask(message: Message) -> Any:
        readings, held = message
        return live(readings if buffered else readings[-1], elapsed=len(readings), held=held)

    return ask
