"""The runs of S plants under one controller, for callers that keep no state themselves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.batches import put, take
from ..order import Order
from .message import Message, Report
from .runtime import Runtime
from .step import step


class Runs:
    """A ``runtime``, and the ``state`` of its runs."""

    def __init__(self, runtime: Runtime, count: int) -> None:
        self.runtime, self.state = runtime, runtime.start(count)

    def answer(self, plants: np.ndarray, reports: Sequence[Report]) -> Order:
        """Answer a report of each of some plants, which come in rising order."""
        runtime, everyone = self.runtime, len(plants) == len(self.state.order.hold)
        state = self.state if everyone else take(self.state, plants)
        state, order = step(runtime, state, Message.of(reports, state.order, runtime.task, runtime.device))
        self.state = state if everyone else put(self.state, plants, state)
        return order
