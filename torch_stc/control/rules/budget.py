"""Under a ``message_budget``: when the next messages may come, and what one is worth.

A run remembers the ages of its last messages. It always keeps enough in hand to go on with its longest hold, so the
cap holds whatever happens. A message's price rises as the spare ones run out, so that they go where they matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...estimation.silence import Window
from ...task import Task
from ..order import Order

LONG_AGO = 2**53


class Budget(NamedTuple):
    """At most so many ``messages`` in any span of ``steps``."""

    messages: int
    steps: int
    longest_hold: int  # that a run can be made to wait
    price: float  # that the plan was made for
    least_price: float
    spread: float = 1.0  # the last message in hand costs so many times that price, and the first as many times less

    @classmethod
    def of(cls, task: Task) -> Budget | None:
        """Return that of a controller which was planned without it."""
        if task.message_budget is None:
            return None
        return cls(*task.message_budget, task.max_hold, task.message_cost, task.message_cost)

    @property
    def period(self) -> int:
        """The shortest hold that can be kept up."""
        return math.ceil(self.steps / self.messages)

    @property
    def most_spare(self) -> int:
        """How many messages may follow one at once, after a calm time."""
        return self.messages - math.ceil(self.steps / self.longest_hold)

    def start(self, count: int) -> np.ndarray:
        """Return the ages ``(S, messages)`` before a run's first message. They come newest first."""
        return np.full((count, self.messages), LONG_AGO)

    def after(self, ages: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Return the ages at a new message."""
        return np.column_stack([0 * elapsed, np.minimum(ages[:, :-1] + elapsed[:, None], LONG_AGO)])

    def earliest(self, ages: np.ndarray) -> np.ndarray:
        """Return in how many steps each of the next messages may come, ``(S, messages)``."""
        freed, in_longest_holds = self.steps - ages[:, ::-1], self.longest_hold * np.arange(self.messages)
        # Each must also leave room for those after it, which cannot wait for more than the longest hold.
        return np.maximum.accumulate((freed - in_longest_holds)[:, ::-1], 1)[:, ::-1] + in_longest_holds

    def prices(self, spare: np.ndarray) -> np.ndarray:
        """Return what a message is worth when so many are in hand, itself included."""
        share = np.clip((spare - 1) / max(self.most_spare, 1), 0, 1)
        return np.maximum(self.price * self.spread ** (1 - 2 * share), self.least_price)

    def surcharges(self) -> np.ndarray:
        """Return what a message costs beyond the planned price, with each number in hand from 0 to all."""
        return self.prices(np.arange(self.messages + 1)) - self.price

    def widening(self, earliest: np.ndarray, min_hold: int) -> np.ndarray:
        """Return the factor ``(S,)`` on a window's margin, which grows with the root of the next message's price."""
        prices = self.prices((earliest <= min_hold).sum(1))
        return np.sqrt(prices / self.price) if self.price else np.ones(len(earliest))

    def kept(self, order: Order, earliest: np.ndarray) -> Order:
        """Return the order with no message before its time.

        A window could send one, so with none in hand it is open. That hold is then as near the period as it may be.
        """
        hold, window = order.hold, order.window
        if window is not None:
            unwatched = earliest[:, 0] > order.min_hold
            window = Window._make(
                np.where(unwatched[:, None, None], *ends) for ends in zip(Window.open(1), window, strict=True)
            )
            hold = np.where(unwatched, np.minimum(hold, self.period), hold)
        return order._replace(hold=np.maximum(hold, np.minimum(earliest[:, 0], self.longest_hold)), window=window)
