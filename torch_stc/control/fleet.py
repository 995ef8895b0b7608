"""The runs of one controller on many plants. Users, ``Live``, the closed loop and the service all call this."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import archive
from .._core.batches import put, take
from .._core.tensors import Array
from ..estimation.silence import Window
from .by_plant import as_plants, as_reports
from .order import STATUS_NAMES, Order
from .outlook import as_forecast
from .run import Message, Report, RunState, Runtime, step, storage

MOST_PLANTS = 100_000


class Fleet:
    """What ``Controller.start(plants=S)`` returns. It decides as S separate runs do, and far more quickly."""

    def __init__(self, runtime: Runtime, count: int) -> None:
        self.runtime, self.state = runtime, runtime.start(count)

    def __len__(self) -> int:
        return len(self.state.order.hold)

    @property
    def window(self) -> tuple[Tensor, Tensor]:
        """Every plant's thresholds ``(low, high)``, each ``(S, n)``, or ``(S, s, n)`` with pieces."""
        order = self.state.order.aligned()
        low, high = order.window or Window.open(*order.inputs.shape[:2], self.runtime.task.sizes[0])
        return self._shown(low), self._shown(high)

    @property
    def status(self) -> list[str]:
        """Every plant's, as ``Live.status``."""
        return [STATUS_NAMES[status] for status in self.state.order.status.tolist()]

    def __call__(
        self,
        readings: Array,
        which: Array | None = None,
        elapsed: Array | None = None,
        *,
        setpoint: Array | None = None,
        band: Array | None = None,
        input_price: Array | None = None,
        disturbances: Array | None = None,
        held: Array | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the inputs ``(k, p)``, or ``(k, s, p)`` with pieces, and the integer holds ``(k,)`` of k plants.

        The arguments are those of ``Live``, with an axis of plants in front. So a setpoint is ``(k, n)``, and a
        schedule ``(k, s, n)``. One setpoint ``(n,)`` or one schedule ``(1, s, n)`` serves them all, and likewise for
        the others.

        Args:
            readings: ``(k, n)``, or each plant's newest j, ``(k, j, n)``.
            which: The plants' indices ``(k,)``, or a mask ``(S,)``. By default all.
            elapsed: ``(k,)``, or one number for all.
            setpoint: As above.
            band: Likewise.
            input_price: Likewise.
            disturbances: Likewise.
            held: Likewise.
        """
        plants, task = as_plants(which, len(self)), self.runtime.task
        reports = as_reports(task, len(plants), readings, elapsed, setpoint, band, input_price, disturbances, held)
        if disturbances is None:
            self._check_forecasts(plants)
        return self.shown(self.answer(plants, reports) if reports else take(self.state.order, plants))

    def state_dict(self, which: Array | None = None) -> dict[str, Any]:
        """Return all that the runs remember, or those of some plants. One plant's also loads into a ``Live``."""
        return archive.enveloped("run", storage.pack(self.runtime, self.runs(as_plants(which, len(self)))))

    def load_state_dict(self, state: dict[str, Any], which: Array | None = None) -> None:
        """Let all plants or some go on exactly from the ``state_dict`` of as many runs of the same controller.

        Raises:
            ValueError: If it is damaged, or of a controller with another model or task. The runs then stay as they are.
        """
        plants = as_plants(which, len(self))

        def build(content: dict[str, Any]) -> None:
            if not storage.is_of(self.runtime, content):
                raise ValueError(
                    "the state is of another controller's run; load it into a run of that one, and use start(after=)"
                )
            saved = storage.unpack(self.runtime, content)
            if (count := len(saved.order.hold)) != len(plants):
                raise ValueError(f"the state is of {count} plants, and not of {len(plants)}; use start(plants={count})")
            self._keep(plants, saved)

        archive.opened(state, "the state", ("run",), build)

    # What follows is for the library's other parts.

    def answer(self, plants: np.ndarray, reports: Sequence[Report]) -> Order:
        """Answer a checked report of each of some plants."""
        runs = self.runs(plants)
        message = Message.of(reports, runs.order, self.runtime.task, self.runtime.device)
        return self._advance(plants, runs, message).order

    def runs(self, plants: np.ndarray) -> RunState:
        return self.state if self._are_all(plants) else take(self.state, plants)

    def with_checked_forecast(self, plant: int, report: Report) -> Report:
        """Return a report whose forecast, as a user or a plant gave it, has passed its checks."""
        if report.disturbances is not None:
            return report._replace(disturbances=as_forecast(self.runtime.task, report.disturbances))
        self._check_forecasts(plant)
        return report

    def shown(self, order: Order) -> tuple[Tensor, Tensor]:
        """Return its inputs and holds as users see them."""
        return self._shown(order.aligned().inputs), torch.from_numpy(order.hold.copy()).to(self.runtime.device)

    def _check_forecasts(self, plants: np.ndarray | int) -> None:
        """Refuse to go on without disturbances, if some of these plants have never been given theirs."""
        if self.runtime.task.sizes[2] and not self.state.outlook.disturbances.counts[plants].all():
            raise ValueError("the task has disturbance_bounds, so the first call needs disturbances=")

    def _advance(self, plants: np.ndarray, runs: RunState, message: Message) -> RunState:
        """Take the one step for the runs of some plants, and return their new state."""
        state, _ = step(self.runtime, runs, message)
        self._keep(plants, state)
        return state

    def _shown(self, table: np.ndarray) -> Tensor:
        rows = table[:, 0] if self.runtime.task.segments == 1 else table
        return torch.from_numpy(rows.copy()).to(self.runtime.device)

    def _keep(self, plants: np.ndarray, state: RunState) -> None:
        self.state = state if self._are_all(plants) else put(self.state, plants, state)

    def _are_all(self, plants: np.ndarray) -> bool:
        return len(plants) == len(self) and bool((plants[1:] > plants[:-1]).all())
