"""What a sweep returns."""

from __future__ import annotations

import statistics
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from pandas import DataFrame

from ..control import Controller
from ..learner import Learner
from ..plants import Plant
from ..plotting.results import plot_front
from .job import Job
from .points import Label, Point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep:
    """What ``sweep`` returns.

    Attributes:
        records: One dict per variant, price and seed, in that order: ``message_cost``, ``seed``, the label of each
            option that varies, ``messages``, ``state_cost``, ``total``, ``late_error``, ``transitions``, ``warnings``
            and ``error``. ``total`` is ``Trajectory.total``. A failed run has NaN for its measures, and its
            reason in ``error``.
        periodic: One dict per period, with the ``hold``, and the median ``messages`` and ``state_cost`` of
            periodic LQR on the learned models.
    """

    def __init__(self, contents: dict[Point, dict[str, Any]], job: Job) -> None:
        # The plant is of no more use, and may not pickle.
        self._contents, self._job = contents, replace(job, plant=cast(Plant, None))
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

    def learner(self, message_cost: float | None = None, seed: int | None = None, **labels: Label) -> Learner:
        """Return the learner behind one point, ready to learn on. What has only one value may be left out."""
        named = {"message_cost": None if message_cost is None else float(message_cost), "seed": seed}
        wanted = {name: value for name, value in named.items() if value is not None} | labels
        points = [point for point in self._contents if wanted.items() <= point.record().items()]
        if len(points) != 1:
            known = "; ".join(map(str, points or self._contents))
            raise ValueError(f"this sweep has {'more than one' if points else 'no'} point {wanted}; it has {known}")
        if error := self._contents[points[0]]["sweep"]["record"]["error"]:
            raise ValueError(f"the run at {points[0]} failed: {error}")
        return self._job.restored(points[0], self._contents[points[0]])

    def controller(self, message_cost: float | None = None, seed: int | None = None, **labels: Label) -> Controller:
        """Return the controller behind one point."""
        return self.learner(message_cost, seed, **labels).controller

    def plot(self) -> Figure:
        """Draw messages against state cost, with the spread over seeds and the periodic front."""
        return plot_front(self.records, self.periodic, list(self._job.variations))

    def to_pandas(self) -> DataFrame:
        """Return ``records`` as a table."""
        return DataFrame(self.records)

    def __repr__(self) -> str:
        failed = sum(record["error"] is not None for record in self.records)
        return f"Sweep({len(self.records)} runs, {failed} failed)"
