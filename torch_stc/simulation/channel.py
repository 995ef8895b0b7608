"""The link between a plant and its controller, as a simulation imitates it."""

from __future__ import annotations

from collections import deque

import numpy as np
from torch import Tensor

from ..task import Task


class Channel:
    """Loses messages and delays inputs, as a task says. Without a task it is perfect."""

    def __init__(self, task: Task | None = None, seed: int | None = None) -> None:
        self._loss = 0.0 if task is None else task.loss
        self._on_the_way = deque([] if task is None else [task.idle_input] * task.delay)
        # The plant may draw from the same seed, and its noise must not follow the losses.
        self._random = np.random.default_rng(None if seed is None else [seed, 1])

    def loses(self) -> bool:
        """Return whether the next message is lost."""
        return bool(self._random.random() < self._loss)

    def deliver(self, ordered: Tensor) -> Tensor:
        """Let one step pass under an order, and return the input that acts during it."""
        self._on_the_way.append(ordered)
        return self._on_the_way.popleft()
