"""Notice that a run keeps costing far more than its plan expects, and let it fall back.

A load or a new setpoint makes a few costly holds, and an input at its bound makes many in which it does not move. A
loop that the model misleads keeps moving its input, and still stays far off. It then takes its load to be slow, and
plans with gentle changes of the input.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A hold is costly if it and its message cost so many times what the plan expects of as many steps at rest.
COSTLY = 8.0
# It counts only if the next order moves the input by so many half-ranges.
MOVE = 0.1
# A timer has few holds, so there a move counts once for every so many half-ranges, rounded up.
LARGE_MOVE = 0.6
# A run falls back once those holds outnumber the others, which were not costly, by so many.
LEAD = 20
# A setpoint that has moved by so many half-ranges explains so much of that lead: the pushes that take it there.
NEW_SETPOINT, EXPLAINED = 0.1, 12
# A hold was calm throughout if a window watched it, or if it leaves the input nothing to mend. It then counts once for
# every so many steps.
CALM_STEPS = 4
# It tries its plan again after so many messages.
MESSAGES = 300


class Fallback(NamedTuple):
    """Of S runs."""

    lead: np.ndarray  # (S,): of the costly holds
    left: np.ndarray  # (S,): the messages for which it stays degraded

    @classmethod
    def start(cls, count: int) -> Fallback:
        return cls(np.zeros(count, int), np.zeros(count, int))

    @property
    def degraded(self) -> np.ndarray:
        return self.left > 0

    def after_a_new_setpoint(self, moved: np.ndarray) -> Fallback:
        """Return the state of runs on a timer, whose setpoints have ``moved`` ``(S,)`` so many half-ranges."""
        return self._replace(lead=np.maximum(self.lead - EXPLAINED * (moved > NEW_SETPOINT), -EXPLAINED))

    def after(self, cost: np.ndarray, planned: np.ndarray, move: np.ndarray, steps: np.ndarray, wake: bool) -> Fallback:
        """Return the state after holds with this ``cost`` for a ``planned`` one, and a ``move`` in half-ranges."""
        moves = move > MOVE
        calm = np.maximum((wake | ~moves) * steps // CALM_STEPS, 1)
        weight = moves * (1 if wake else np.ceil(move / LARGE_MOVE).astype(int))
        lead = np.where(cost > COSTLY * planned, np.minimum(self.lead + weight, LEAD), np.maximum(self.lead - calm, 0))
        return Fallback(lead, np.where(lead >= LEAD, MESSAGES, np.maximum(self.left - 1, 0)))
