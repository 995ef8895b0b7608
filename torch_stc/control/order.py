"""What a controller answers to the messages of S plants."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.batches import alike
from .._core.pieces import rows_after
from ..estimation.silence import Window

OK, SENSOR_FAULT, DRIFT, DEGRADED = range(4)
STATUS_NAMES = ("ok", "sensor_fault", "drift", "degraded")
# No reading can tell these apart.
CAUSES_OF_A_FAULT = "if the reading only repeats, either the sensor or the actuator is stuck, so check both"


class Order(NamedTuple):
    """Inputs, and what ends their holds. It is on the host, as the plants are.

    Input row k acts k steps after the message, and window row k is for the reading that follows. The last rows last.
    """

    inputs: np.ndarray  # (S, s, p)
    hold: np.ndarray  # (S,)
    window: Window | None  # (S, s, m). None if the nodes watch nothing
    status: np.ndarray  # (S,)
    min_hold: np.ndarray  # (S,): the steps before which the window does not wake a node

    @classmethod
    def on_a_timer(cls, inputs: np.ndarray, hold: np.ndarray) -> Order:
        return cls(inputs, hold, None, np.full_like(hold, OK), np.ones_like(hold))

    def holding(self, input: np.ndarray) -> Order:
        """Return it with one input ``(S, p)`` throughout."""
        return self._replace(inputs=input[:, None])

    def after(self, steps: np.ndarray) -> Order:
        """Return it with the rows that are left some steps later."""
        window = self.window and Window._make(rows_after(end, steps) for end in self.window)
        return self._replace(inputs=rows_after(self.inputs, steps), window=window)

    def aligned(self) -> Order:
        """Return it with equally many rows of inputs and of windows."""
        inputs, *window = alike([self.inputs, *(self.window or ())])
        return self._replace(inputs=inputs, window=self.window and Window._make(window))

    def ends(self, steps: int, reading: np.ndarray) -> np.ndarray:
        """Return which nodes send when they have held for so many steps, and read ``(S, m)``."""
        if self.window is None:
            return steps >= self.hold
        return (steps >= self.hold) | ((steps >= self.min_hold) & self.window.at(steps).outside(reading).any(1))
