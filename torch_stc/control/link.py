"""What a lossy link does to a hold: it runs on until a message gets through."""

from __future__ import annotations

from typing import NamedTuple

from ..task import Task

# Longer runs of lost messages than this rare are counted with the longest that is kept.
RARE = 0.01
MOST_OVERRUN = 8


class Link(NamedTuple):
    """The odds of each overrun, and what a hold costs in messages."""

    odds: tuple[float, ...]  # entry g is the chance that a hold lasts g steps longer than it was ordered
    price: float  # of the messages that it takes to get one through, and of the move that it orders
    move: float  # the part of that which the move costs

    @classmethod
    def of(cls, task: Task, most_overrun: int = MOST_OVERRUN) -> Link:
        longest = next((g for g in range(most_overrun) if task.loss ** (g + 1) < RARE), most_overrun)
        odds = [(1 - task.loss) * task.loss**g for g in range(longest)]
        move = 0.0 if task.move_cost is None else float(task.move_cost.sum())
        return cls((*odds, task.loss**longest), task.message_cost / (1 - task.loss) + move, move)

    @property
    def longest(self) -> int:
        """The longest overrun that is planned for."""
        return len(self.odds) - 1

    @property
    def overrun(self) -> float:
        """The mean overrun, in steps."""
        return sum(steps * chance for steps, chance in enumerate(self.odds))
