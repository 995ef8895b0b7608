"""What the library asks of a plant."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from torch import Tensor

from .._core.rows import as_rows
from .._core.tensors import Array


@runtime_checkable
class Plant(Protocol):
    """A simulator or a rig. It receives float64 CPU tensors, and may return any kind of array.

    Six more members are used if they exist:

    - ``reseed(seed)`` is called before a seeded run, for plants that draw random numbers.
    - ``finished`` is read after each step. If it is true, the run ends.
    - ``truncated``, if true then, says that time ran out and nothing failed.
    - ``succeeded``, if true then, says that the plant has reached its goal.
    - ``end_episode()`` is called when a run ends for any reason, an exception included.
    - ``disturbances`` is read after the reset and each step, if the task has ``disturbance_bounds``. It is their
      value during the coming step ``(d,)``, or a forecast ``(s, d)`` from that step on, or a method that returns one.
    """

    def reset(self, state: Tensor | None = None) -> Array:
        """Go to ``state``, or to a start of the plant's own choice. Return the measured state, ``(n,)``."""
        ...

    def step(self, input: Tensor) -> Array:
        """Apply ``input``, ``(p,)``, for one sampling period. Return the measured state, ``(n,)``."""
        ...


def offered_disturbances(plant: Plant, count: int) -> Tensor:
    """Return the rows ``(s, d)`` that a plant offers now."""
    offered = getattr(plant, "disturbances", None)
    if offered is None:
        raise TypeError(
            "the task has disturbance_bounds, but the plant offers none; give it a member `disturbances` with their "
            "present value or a forecast"
        )
    rows = offered() if callable(offered) else offered
    return as_rows(rows, "the plant's disturbances", count, f"disturbance_bounds describes {count}")


def check_plant(plant: Plant) -> Plant:
    """Return ``plant``, or name the adapter that it needs."""
    if isinstance(plant, type):
        raise TypeError(f"plant is the class {plant.__name__}; pass an instance, as in {plant.__name__}()")
    if hasattr(plant, "action_space"):
        raise TypeError("plant is a Gymnasium environment; wrap it with plants.from_gymnasium")
    if not isinstance(plant, Plant):
        raise TypeError(
            f"plant must have reset and step methods, found {type(plant).__name__}; wrap it with "
            "plants.from_numpy, from_torch, from_ode or from_control"
        )
    return plant
