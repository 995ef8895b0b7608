"""What a controller answers to a message."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..estimation.silence import Window

OK, SENSOR_FAULT, DRIFT = "ok", "sensor_fault", "drift"


class Order(NamedTuple):
    """An input, and what ends its hold."""

    input: Tensor  # (p,)
    hold: int
    window: Window | None = None  # None if the node watches nothing
    status: str = OK
    min_hold: int = 1  # the steps before which the window does not wake it

    def ends(self, steps: int, reading: Tensor) -> bool:
        """Return whether the node sends when it has held for so many steps, and reads ``(m,)``."""
        wakes = self.window is not None and steps >= self.min_hold and bool(self.window.outside(reading).any())
        return wakes or steps >= self.hold
