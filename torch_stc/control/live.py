"""One run of a controller on one plant, as users call it."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from .._core.rows import as_rows
from .._core.tensors import CPU, Array, as_count, as_vectors
from ..schedule import Schedule
from ..transitions import Transitions
from .fleet import Fleet
from .run import Report, Runtime, log
from .run.runtime import Decider

ONLY_PLANT = np.zeros(1, int)


class Live:
    """What ``Controller.start`` returns: one run's filter, inputs on their way, schedule and forecast."""

    def __init__(self, controller: Decider) -> None:
        self._runs = Fleet(Runtime(controller), 1)

    @property
    def window(self) -> tuple[Tensor, Tensor]:
        """The thresholds ``(low, high)`` of the order just given, each ``(n,)``. ±inf where nothing is watched.

        With ``segments`` above 1 each is ``(s, n)``, and row k is for the reading that follows input row k.
        """
        low, high = self._runs.window
        return low[0], high[0]

    @property
    def status(self) -> str:
        """The first of these that holds, or else ``"ok"``.

        It is ``"sensor_fault"`` while a sensor has failed, ``"drift"`` while the plant has changed, and ``"degraded"``
        while the run has fallen back because it cost far more than planned.
        """
        return self._runs.status[0]

    @property
    def log(self) -> Transitions:
        """The newest 10,000 steps of the run: each reading that came, the inputs that acted, and the disturbances."""
        assert self._runs.state.log is not None
        return log.transitions(self._runs.state.log, self._runs.runtime.task)

    def __call__(
        self,
        reading: Array,
        *,
        elapsed: int | None = None,
        setpoint: Array | None = None,
        band: Array | None = None,
        input_price: Array | None = None,
        disturbances: Array | None = None,
        held: Array | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the input ``(p,)`` and the integer hold ``()``.

        With ``segments`` above 1 the inputs are ``(s, p)``. Row k acts k steps from now, and the last row lasts. The
        rows may pass the hold, for when the next message is lost.

        Args:
            reading: The newest ``(n,)``, or the newest k, oldest first, ``(k, n)``. NaN is a missing reading.
            elapsed: The steps since the last call. By default the hold that it ordered, so give it after an early
                message.
            setpoint: A new one ``(n,)``, or a schedule ``(s, n)``. Row 0 is now, and the last row lasts. The rows
                stay, and move on with time, until new ones come.
            band: In place of a setpoint, ``(n, 2)`` or ``(s, n, 2)``, likewise.
            input_price: ``(p,)``, or a tariff ``(s, p)``, likewise.
            disturbances: Their value now ``(d,)``, or a forecast ``(s, d)``, likewise. The first call needs them.
            held: The input that the plant really had since the last call, if that was not the one ordered. It may
                be rows too.
        """
        n, p, _ = self._runs.runtime.task.sizes
        readings = as_vectors(reading, "reading", n, f"state_bounds describes {n} states", device=CPU, finite=False)
        if readings.ndim > 2 or not readings.numel():
            raise ValueError(f"reading must have shape ({n},) or (k, {n}), found {tuple(readings.shape)}")
        report = Report(
            readings.numpy(force=True).reshape(-1, n),
            None if held is None else as_rows(held, "held", p, f"input_bounds describes {p} inputs").numpy(),
            disturbances,
            elapsed=None if elapsed is None else as_count(elapsed, "elapsed", least=0),
            **Schedule.checked(self._runs.runtime.task, setpoint, band, input_price)._asdict(),
        )
        order = self._runs.answer(ONLY_PLANT, [self._runs.with_checked_forecast(0, report)])
        inputs, hold = self._runs.shown(order)
        return inputs[0], hold[0]

    def state_dict(self) -> dict[str, Any]:
        """Return all that the run remembers, as tensors and plain data that ``torch.load`` reads by default."""
        return self._runs.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on exactly from the ``state_dict`` of a run of the same controller.

        Raises:
            ValueError: If it is damaged, or of a controller with another model or task. This run then stays as it is.
        """
        self._runs.load_state_dict(state)


def runs_of(started: Live | Fleet) -> Fleet:
    """Return what the library's other parts need of it."""
    return started._runs if isinstance(started, Live) else started  # noqa: SLF001
