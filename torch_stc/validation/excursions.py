"""How far outside the bounds a reading lies, and whether an episode failed."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._core.coordinates import wrap
from ..task import Task

# In half-ranges from the middle of the bounds. Past the second, a reading is a blow-up or a sensor's error code.
# Past the third it is not even kept.
FAR, ABSURD, OVERFLOW = 2.0, 20.0, 1e9


def excursion(task: Task, state: Tensor) -> Tensor:
    """Return how many half-ranges ``(..., n)`` lies from the middle of the bounds, at most over the states."""
    # Episodes ask at every step, and a ``Box`` is slow to make.
    low, high = task.state_bounds.T
    return (2 * wrap(state - (low + high) / 2, task.angles) / (high - low)).abs().nan_to_num(0).amax(-1)


def failed(entry: dict[str, Any]) -> bool:
    """Return whether an episode of the history ended early for any reason but the plant's time limit or its goal."""
    return entry.get("stopped") is not None and not (entry.get("truncated") or entry.get("succeeded"))
