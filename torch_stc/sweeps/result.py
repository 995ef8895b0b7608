"""What a sweep returns."""

from __future__ import annotations

import statistics
from typing import TYPE_CHECKING, Any

from .._core.frames import data_frame
from ..control import Controller
from ..learner import Learner
from ..plotting.results import plot_front
from .job import Point

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Sweep:
    """What ``sweep`` returns.

    Attributes:
        records: One dict per price and seed, in that order: ``message_cost``, ``seed``, ``messages``,
            ``state_cost``, ``total``, ``late_error``, ``transitions``, ``warnings`` and ``error``. ``total`` is
            ``Trajectory.total``. A failed run has NaN for its measures, and its reason in ``error``.
        periodic: One dict per period, with the ``hold``, and the median ``messages`` and ``state_cost`` of
            periodic LQR on the learned models.
    """

    def __init__(self, contents: dict[Point, dict[str, Any]], options: dict[str, Any], code: dict[str, Any]) -> None:
        self._contents, self._options, self._code = contents, options, code
        self.records: list[dict[str, Any]] = [content["sweep"]["record"] for content in contents.values()]
        runs = [run for content in contents.values() for run in content["sweep"]["periodic"]]
        self.periodic: list[dict[str, Any]] = [
            {"hold": hold}
            | {
                name: statistics.median(run[name] for run in runs if run["hold"] == hold)
                for name in ("messages", "state_cost")
            }
            for hold in sorted({run["hold"] for run in runs})
        ]

    def learner(self, message_cost: float, seed: int) -> Learner:
        """Return the learner behind one point, with its model and data, ready to learn on."""
        content = self._contents.get((float(message_cost), seed))
        if content is None:
            raise ValueError(f"this sweep has no point {(message_cost, seed)}; it has {list(self._contents)}")
        if error := content["sweep"]["record"]["error"]:
            raise ValueError(f"the run at price {message_cost:g} and seed {seed} failed: {error}")
        return Learner.unpack(content, self._options.get("device"), self._options.get("planner"), self._code)

    def controller(self, message_cost: float, seed: int) -> Controller:
        """Return the controller behind one point."""
        return self.learner(message_cost, seed).controller

    def plot(self) -> Figure:
        """Draw messages against state cost, with the spread over seeds and the periodic front."""
        return plot_front(self.records, self.periodic)

    def to_pandas(self) -> DataFrame:
        """Return ``records`` as a table. It needs pandas."""
        return data_frame(self.records)

    def __repr__(self) -> str:
        failed = sum(record["error"] is not None for record in self.records)
        return f"Sweep({len(self.records)} runs, {failed} failed)"
