"""What a controller answers to the messages of S plants."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimation.silence import Window

OK, SENSOR_FAULT, DRIFT, DEGRADED = range(4)
STATUS_NAMES = ("ok", "sensor_fault", "drift", "degraded")
# No reading can tell these apart.
CAUSES_OF_A_FAULT = "if the reading only repeats, either the sensor or the actuator is stuck, so check both"


class Order(NamedTuple):
    """Inputs, and what ends their holds. It is on the host, as the plants are."""

    input: np.ndarray  # (S, p)
    hold: np.ndarray  # (S,)
    window: Window | None  # (S, m). None if the nodes watch nothing
    status: np.ndarray  # (S,)
    min_hold: np.ndarray  # (S,): the steps before which the window does not wake a node

    @classmethod
    def on_a_timer(cls, input: np.ndarray, hold: np.ndarray) -> Order:
        return cls(input, hold, None, np.full_like(hold, OK), np.ones_like(hold))

    def ends(self, steps: np.ndarray, reading: np.ndarray) -> np.ndarray:
        """Return which nodes send when they have held for so many steps, and read ``(S, m)``."""
        if self.window is None:
            return steps >= self.hold
        return (steps >= self.hold) | ((steps >= self.min_hold) & self.window.outside(reading).any(1))
