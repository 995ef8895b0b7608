"""Plants side by side, as the closed loop drives them. Every value that a plant returns is checked."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import CPU, Array, as_tensor
from ..exceptions import RunWarning, warn
from .environments import Environment
from .protocol import Plant, offered_disturbances


class Ending(NamedTuple):
    """Why a plant has ended its run, if that was no failure."""

    truncated: bool = False
    succeeded: bool = False


class Plants(Protocol):
    """S plants, each with its own clock. ``rows`` names some of them, and arrays have an entry for each of those."""

    def reset(self) -> np.ndarray:
        """Return the first readings ``(S, m)``."""

    def step(self, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Apply inputs ``(R, p)`` for a step, and return the readings ``(R, m)``."""

    def applied(self, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return what will really be applied of inputs ``(R, p)``."""

    def forecast(self, row: int, size: int) -> Tensor | None:
        """Return the disturbances ``(s, d)`` that one offers now, or None for the model's typical ones."""

    def finished(self, rows: np.ndarray) -> np.ndarray:
        """Return which have ended their runs."""

    def ending(self, row: int) -> Ending:
        """Return why one has done so."""

    def close(self) -> None:
        """End the runs, for any reason."""


class Separate:
    """Users' plants, which are stepped one after another.

    Args:
        plants: S of them.
        starts: Where each is to start, or None for its own choice.
        seeds: For each, if any.
        size: How many readings they must return, if that is known.
    """

    def __init__(
        self, plants: Sequence[Plant], starts: Sequence[Tensor | None], seeds: Sequence[int | None], size: int | None
    ) -> None:
        self._plants, self._starts, self._seeds, self._size = plants, starts, seeds, size
        self._clipped, self._endings = False, ExitStack()

    def reset(self) -> np.ndarray:
        readings = []
        for plant, start, seed in zip(self._plants, self._starts, self._seeds, strict=True):
            if hasattr(plant, "end_episode"):
                self._endings.callback(plant.end_episode)
            if seed is not None and hasattr(plant, "reseed"):
                plant.reseed(seed)
            readings.append(self._measured(plant.reset(None if start is None else start.clone()), "reset"))
        return np.array(readings)

    def step(self, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        pairs = zip(rows.tolist(), inputs, strict=True)
        return np.array(
            [self._measured(self._plants[row].step(torch.from_numpy(input).clone()), "step") for row, input in pairs]
        )

    def applied(self, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        if not isinstance(plant := self._plants[0], Environment):
            return inputs
        applied = np.array([plant.applied(input).numpy() for input in torch.from_numpy(inputs)])
        # An action space in float32 rounds its bounds.
        if not self._clipped and not np.allclose(applied, inputs, rtol=1e-6, atol=0):
            self._clipped = True
            warn(
                RunWarning(
                    "the environment's action space clips or rounds some inputs, so the changed ones were recorded; "
                    + plant.fix
                )
            )
        return applied

    def forecast(self, row: int, size: int) -> Tensor:
        return offered_disturbances(self._plants[row], size)

    def finished(self, rows: np.ndarray) -> np.ndarray:
        return np.array([bool(getattr(self._plants[row], "finished", False)) for row in rows.tolist()], bool)

    def ending(self, row: int) -> Ending:
        return Ending._make(bool(getattr(self._plants[row], name, False)) for name in Ending._fields)

    def close(self) -> None:
        self._endings.close()

    def _measured(self, value: Array, method: str) -> np.ndarray:
        name = f"the state that the plant's {method} returned"
        reading = as_tensor(value, name, device=CPU, finite=False).numpy(force=True).flatten()
        self._size = len(reading) if self._size is None else self._size
        if len(reading) != self._size:
            raise ValueError(f"{name} has {len(reading)} entries, but {self._size} were expected")
        return reading
