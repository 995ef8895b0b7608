"""Copy a simulated plant, so that many runs can go side by side."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._core.tensors import CPU
from ..task import Task
from .adapters import FunctionPlant
from .examples import BatchReactor, CartPole, Pendulum, TwoTanks
from .posterior import PosteriorPlant
from .protocol import Plant
from .room import Room

# A subclass may do anything, so these are exact types. The first kind replaces its state at each reset.
SHALLOW, DEEP = (FunctionPlant, PosteriorPlant), (BatchReactor, CartPole, Pendulum, Room, TwoTanks)
# After one other input, a function is watched for so many steps.
LONGEST_MEMORY = 20


def copier(plant: Plant, simulated: bool | None, start: Tensor, task: Task) -> Callable[[], Plant] | None:
    """Return what makes copies of a plant, or None unless it is known or said to be ``simulated``."""
    if simulated is not None and not simulated:
        return None
    if type(plant) is FunctionPlant and not simulated and _remembers(copy.copy(plant), start, task):
        return None
    if type(plant) in SHALLOW:
        return partial(copy.copy, plant)
    return partial(_copied, plant) if simulated or type(plant) in DEEP else None


def _remembers(plant: Plant, start: Tensor, task: Task) -> bool:
    """Return whether a function's answer to one state and input changes. Its copies would share what it keeps."""
    low, high = task.input_bounds.T
    farther_bound = torch.where(task.idle_input < (low + high) / 2, high, low)

    def answer(input: Tensor) -> Tensor:
        plant.reset(start)
        return torch.as_tensor(plant.step(task.admit(input)), device=CPU).nan_to_num()

    first, _ = answer(task.idle_input), answer(farther_bound)
    return any(not torch.equal(answer(task.idle_input), first) for _ in range(LONGEST_MEMORY))


def _copied(plant: Plant) -> Plant:
    if not hasattr(plant, "reseed") and any(
        hasattr(member, "random") for member in getattr(plant, "__dict__", {}).values()
    ):
        raise TypeError("copies of this plant would all draw the same noise; give it a method reseed(seed)")
    try:
        return copy.deepcopy(plant)
    except (TypeError, RuntimeError) as error:
        raise TypeError(
            f"simulated=True needs a plant that copy.deepcopy can copy, and this one fails: {error}"
        ) from error
