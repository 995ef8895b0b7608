"""What plants tell their controller."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._core.rows import Rows, stacked
from ..._core.tensors import CPU
from ...bands import widths_around
from ...task import Task
from ..order import Order
from ..outlook import Outlook

LONGEST_SILENCE = 2**53


class Report(NamedTuple):
    """What one plant tells, in arrays or tensors on the host."""

    readings: Any  # (k, m): the newest, oldest first
    held: Any = None  # (s, p): the inputs since the last message. By default those that were ordered
    disturbances: Any = None  # (s, d): a forecast from now on
    setpoints: Any = None  # (s, m): a schedule from now on
    elapsed: int | None = None  # the steps since the last message. By default the hold that was ordered
    bands: Any = None  # (s, m, 2): in place of setpoints
    prices: Any = None  # (s, p): of the inputs, from now on


class Message(NamedTuple):
    """The reports of S plants."""

    readings: Rows
    held: np.ndarray  # (S, s, p)
    elapsed: np.ndarray  # (S,)
    news: Outlook

    @property
    def reading(self) -> torch.Tensor:
        """The newest, ``(S, m)``."""
        return self.readings.at(self.readings.counts - 1)

    @classmethod
    def of(cls, reports: Sequence[Report], last: Order, task: Task, device: torch.device) -> Message:
        """Return them as one batch. What they leave out is as the ``last`` orders said."""
        (m, p, d), elapsed = task.sizes, last.hold.copy()
        pairs = zip((report.held for report in reports), last.inputs, strict=True)
        held = stacked([ordered if given is None else given for given, ordered in pairs], p)[0]
        for plant, report in enumerate(reports):
            if report.elapsed is not None:
                elapsed[plant] = min(report.elapsed, LONGEST_SILENCE)
        readings, _, disturbances, _, _, _, prices = zip(*reports, strict=True)
        setpoints, widths = zip(*(_setpoints_and_widths(report, task) for report in reports), strict=True)
        tables = zip((setpoints, disturbances, widths, prices), (m, d, 2 * m, p), strict=True)
        news = Outlook._make(Rows.of(table, size, device) for table, size in tables)
        # No time has passed before a run's first message.
        return cls(Rows.of(readings, m, device), held, elapsed * (last.hold > 0), news)


def _setpoints_and_widths(report: Report, task: Task) -> tuple[Any, Any]:
    """A setpoint is a band of no width."""
    if report.bands is None:
        return report.setpoints, None if report.setpoints is None else np.zeros((1, 2 * len(task.setpoint)))
    bands = torch.as_tensor(report.bands, device=CPU)
    middles = task.middle(bands)
    return middles, widths_around(middles, bands)
