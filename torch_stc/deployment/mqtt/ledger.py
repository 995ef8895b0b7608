"""Count a plain device's commands against a ``message_budget``. The run counts only its decisions."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...control.rules.budget import LONG_AGO, Budget


@dataclass
class Ledger:
    """Without a budget, it allows everything."""

    sent_at: list[int] = field(default_factory=list)  # the steps of the last commands, newest first

    def __post_init__(self) -> None:
        self.budget: Budget | None = None

    def note(self, step: int) -> None:
        if self.budget is not None:
            self.sent_at = [step, *self.sent_at][: self.budget.messages]

    def may_send(self, step: int) -> bool:
        return self.budget is None or bool(self.budget.earliest(self._ages(self.budget, step)[None])[0, 0] <= 0)

    def may_guess(self, step: int) -> bool:
        """Return whether over half of the budget is in hand. The rest is kept for commands that are surely needed."""
        budget = self.budget
        return budget is None or bool(2 * (self._ages(budget, step) < budget.steps).sum() < budget.messages)

    def _ages(self, budget: Budget, step: int) -> np.ndarray:
        ages = [step - sent_at for sent_at in self.sent_at if sent_at <= step]
        return np.array([*ages, *[LONG_AGO] * budget.messages][: budget.messages])
