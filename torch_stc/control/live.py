"""One run of a controller on one plant: it remembers the estimate, the input and the setpoint between messages."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from .._core.tensors import Array, as_count, as_vector, as_vectors
from ..dynamics.first_order import FirstOrderMatcher
from ..estimation import Estimator
from ..estimation.prediction import LATE
from .objective import Objective
from .situation import Situation, TargetShift

# After a silence this many steps beyond ``max_hold``, nothing useful is left of a belief, so it starts afresh.
MOST_LATE = 1000


class Decider(Protocol):
    """What a run needs of its ``Controller``."""

    objective: Objective
    matcher: FirstOrderMatcher | None

    def order(self, situation: Situation) -> tuple[Tensor, Tensor]: ...
    def estimator(self) -> Estimator: ...
    def first_situation(self, reading: Tensor) -> Situation: ...
    def target_shift(self, setpoint: Tensor) -> TargetShift: ...


class Live:
    """What ``Controller.start`` returns: the filter, the inputs on their way, and the setpoint of one run."""

    def __init__(self, controller: Decider) -> None:
        self._controller, self._task = controller, controller.objective.task
        self._device = controller.objective.setpoint.device
        self._setpoint = self._task.setpoint
        self._target: TargetShift | None = None
        self._held, self._hold = self._task.idle_input.to(self._device), 0
        self._estimator = None if controller.matcher is None else controller.estimator()

    @torch.no_grad()
    def __call__(
        self,
        reading: Array,
        *,
        elapsed: int | None = None,
        setpoint: Array | None = None,
        held: Array | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the input ``(p,)`` and the integer hold ``()``.

        Args:
            reading: The newest ``(n,)``, or the newest k, oldest first, ``(k, n)``. NaN is a missing reading.
            elapsed: The steps since the last call. By default the hold that it ordered.
            setpoint: A new one, ``(n,)``. It stays until the next.
            held: The input that the plant really had since the last call, if that was not the one ordered.
        """
        n, p = len(self._task.state_bounds), len(self._task.input_bounds)
        expected = f"state_bounds describes {n} states"
        readings = as_vectors(reading, "reading", n, expected, device=self._device, finite=False)
        if readings.ndim > 2 or not readings.numel():
            raise ValueError(f"reading must have shape ({n},) or (k, {n}), found {tuple(readings.shape)}")
        elapsed = self._hold if elapsed is None else as_count(elapsed, "elapsed", least=0)
        if held is not None:
            held = as_vector(held, "held", p, f"input_bounds describes {p} inputs").to(self._device)
        if setpoint is not None:
            self._move_to(self._task.check_setpoint(setpoint))
        # Every argument has passed, so only now does the memory change.
        self._held = self._held if held is None else held

        situation, after_spike = self._follow(readings.reshape(-1, 1, n), elapsed if self._hold else 0)
        if situation.belief.state.isfinite().all():
            input, hold = self._controller.order(situation._replace(target=self._target))
            self._held, self._hold = input[0], self._task.min_hold if after_spike else int(hold)
        else:
            self._hold = self._task.min_hold
        return self._held.clone(), torch.tensor(self._hold, device=self._device)

    def _move_to(self, setpoint: Tensor) -> None:
        if not torch.equal(setpoint, self._setpoint):
            self._target = (
                None if torch.equal(setpoint, self._task.setpoint) else self._controller.target_shift(setpoint)
            )
            self._setpoint = setpoint

    def _follow(self, readings: Tensor, elapsed: int) -> tuple[Situation, bool]:
        """Return the situation after readings ``(k, 1, n)``, and whether the newest was taken for a spike."""
        if self._estimator is None:
            return self._controller.first_situation(readings[-1]), False
        if elapsed > self._task.max_hold + MOST_LATE:
            self._estimator, elapsed = self._controller.estimator(), 0
        estimator = self._estimator
        followed = min(elapsed, self._task.max_hold + LATE)
        estimator.skip(self._held[None], elapsed - followed)
        for age in range(followed - 1, -1, -1):
            estimator.advance(self._held[None])
            if 0 < age < len(readings):
                estimator.filter.read(readings[-1 - age])
        estimator.filter.read(readings[-1])
        belief = estimator.ahead()
        if not (belief.state.isfinite().all() and belief.covariance.isfinite().all()):
            estimator = self._estimator = self._controller.estimator()
            estimator.filter.read(readings[-1])
            belief = estimator.ahead()
        return Situation(belief), bool(estimator.filter.spikes.any())
