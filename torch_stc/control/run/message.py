"""What plants tell their controller."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._core.rows import Rows
from ...task import Task
from ..order import Order
from ..outlook import Outlook

LONGEST_SILENCE = 2**53


class Report(NamedTuple):
    """What one plant tells, in arrays or tensors on the host."""

    readings: Any  # (k, m): the newest, oldest first
    held: Any = None  # (p,): the input since the last message. By default the one that was ordered
    disturbances: Any = None  # (s, d): a forecast from now on
    setpoints: Any = None  # (s, m): a schedule from now on
    elapsed: int | None = None  # the steps since the last message. By default the hold that was ordered


class Message(NamedTuple):
    """The reports of S plants."""

    readings: Rows
    held: np.ndarray  # (S, p)
    elapsed: np.ndarray  # (S,)
    news: Outlook

    @property
    def reading(self) -> torch.Tensor:
        """The newest, ``(S, m)``."""
        return self.readings.at(self.readings.counts - 1)

    @classmethod
    def of(cls, reports: Sequence[Report], last: Order, task: Task, device: torch.device) -> Message:
        """Return them as one batch. What they leave out is as the ``last`` orders said."""
        (m, _, d), held, elapsed = task.sizes, last.input.copy(), last.hold.copy()
        for plant, report in enumerate(reports):
            if report.held is not None:
                held[plant] = report.held
            if report.elapsed is not None:
                elapsed[plant] = min(report.elapsed, LONGEST_SILENCE)
        readings, _, disturbances, setpoints, _ = zip(*reports, strict=True)
        news = Outlook(Rows.of(setpoints, m, device), Rows.of(disturbances, d, device))
        # No time has passed before a run's first message.
        return cls(Rows.of(readings, m, device), held, elapsed * (last.hold > 0), news)
