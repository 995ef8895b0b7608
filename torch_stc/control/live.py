"""One run of a controller on one plant: it remembers the estimate, the input and the setpoint between messages."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from .._core.tensors import Array, as_count, as_vector, as_vectors
from ..dynamics.first_order import FirstOrderMatcher
from ..estimation import Estimator
from ..estimation.health import Health, Symptom
from ..estimation.prediction import LATE
from ..estimation.silence import Window, is_evidence, stretches
from . import fail_safe
from .link import Link
from .objective import Objective
from .order import OK, SENSOR_FAULT, Order
from .situation import Situation, TargetShift
from .window_rule import WindowRule

# After a silence this many steps beyond ``max_hold``, nothing useful is left of a belief, so it starts afresh.
MOST_LATE = 1000


class Decider(Protocol):
    """What a run needs of its ``Controller``."""

    objective: Objective
    matcher: FirstOrderMatcher | None
    window_rule: WindowRule | None
    fails_safe: bool

    def order(self, situation: Situation) -> tuple[Tensor, Tensor]: ...
    def estimator(self) -> Estimator: ...
    def first_situation(self, reading: Tensor) -> Situation: ...
    def target_shift(self, setpoint: Tensor) -> TargetShift: ...


class Live:
    """What ``Controller.start`` returns: the filter, the inputs on their way, and the setpoint of one run."""

    def __init__(self, controller: Decider, *, fails_safe: bool = True) -> None:
        self._controller, self._objective, self._task = controller, controller.objective, controller.objective.task
        self._device = controller.objective.setpoint.device
        self._setpoint = self._task.setpoint
        self._target: TargetShift | None = None
        self._open = Window.open(self._setpoint.to(self._device))
        # The order in force, whole, for the library's other parts.
        self.order = Order(self._task.idle_input.to(self._device), 0, self._open if controller.window_rule else None)
        self._estimator = None if controller.matcher is None else controller.estimator()
        self._fails_safe = fails_safe and controller.fails_safe
        self._health = Health(self._task, self._estimator, withholds=self._fails_safe) if self._estimator else None

    @property
    def window(self) -> tuple[Tensor, Tensor]:
        """The thresholds ``(low, high)`` of the order just given, each ``(n,)``. ±inf where nothing is watched."""
        low, high = self.order.window or self._open
        return low.clone(), high.clone()

    @property
    def status(self) -> str:
        """``"sensor_fault"`` while a sensor has failed, and else ``"ok"``."""
        return self.order.status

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
            elapsed: The steps since the last call. By default the hold that it ordered, so give it after an early
                message.
            setpoint: A new one, ``(n,)``. It stays until the next.
            held: The input that the plant really had since the last call, if that was not the one ordered.
        """
        n, p = len(self._task.state_bounds), len(self._task.input_bounds)
        expected = f"state_bounds describes {n} states"
        readings = as_vectors(reading, "reading", n, expected, device=self._device, finite=False)
        if readings.ndim > 2 or not readings.numel():
            raise ValueError(f"reading must have shape ({n},) or (k, {n}), found {tuple(readings.shape)}")
        elapsed = self.order.hold if elapsed is None else as_count(elapsed, "elapsed", least=0)
        if held is not None:
            held = as_vector(held, "held", p, f"input_bounds describes {p} inputs").to(self._device)
        if setpoint is not None:
            self._move_to(self._task.check_setpoint(setpoint))
        # Every argument has passed, so only now does the memory change.
        readings = readings.reshape(-1, 1, n)
        silence = self._silence(readings, elapsed, held)
        if held is not None:
            self.order = self.order._replace(input=held)
        situation = self._follow(readings, elapsed if self.order.hold else 0, silence)
        order = self._answer(situation._replace(target=self._target), readings[-1, 0])
        self.order = order._replace(min_hold=self._task.min_hold)
        return self.order.input.clone(), torch.tensor(self.order.hold, device=self._device)

    def _move_to(self, setpoint: Tensor) -> None:
        if not torch.equal(setpoint, self._setpoint):
            self._target = (
                None if torch.equal(setpoint, self._task.setpoint) else self._controller.target_shift(setpoint)
            )
            self._setpoint = setpoint

    def _silence(self, readings: Tensor, elapsed: int, held: Tensor | None) -> int:
        """Return for how many steps the readings are known to have stayed inside the window."""
        order = self.order
        lost_order = held is not None and not torch.allclose(held, order.input, rtol=1e-6, atol=0)
        if order.window is None or lost_order or len(readings) > 1:
            return 0
        # A node that is on time with a reading outside may not have been watching.
        if elapsed >= order.hold and order.window.outside(readings[-1]).any():
            return 0
        return min(elapsed, order.hold) - Link.of(self._task).longest

    def _follow(self, readings: Tensor, elapsed: int, silence: int) -> Situation:
        """Return the situation after readings ``(k, 1, n)`` at the end of so many steps."""
        if self._estimator is None or self._health is None:
            return self._controller.first_situation(readings[-1])
        if elapsed > self._task.max_hold + MOST_LATE:
            self._estimator = self._controller.estimator()
            self._health.forget_readings()
            self._health.read(self._estimator, readings[-1], elapsed, self.order.input)
            return Situation(self._estimator.ahead())

        estimator, held = self._estimator, self.order.input
        readings = readings[-min(max(elapsed, 1), self._task.max_hold + LATE) :]
        unread = elapsed - len(readings) + 1
        self._pass(estimator, unread, silence)
        self._health.read(estimator, readings[0], unread, held)
        for reading in readings[1:]:
            estimator.advance(held[None])
            self._health.read(estimator, reading, 1, held)
        belief = estimator.ahead()
        if not (belief.state.isfinite().all() and belief.covariance.isfinite().all()):
            estimator = self._estimator = self._controller.estimator()
            self._health.read_again(estimator, readings[-1])
            belief = estimator.ahead()
        return Situation(belief)

    def _pass(self, estimator: Estimator, steps: int, silence: int) -> None:
        """Let steps without a reading pass, of which the first ``silence`` were inside the window."""
        held, window = self.order.input[None], self.order.window
        if window is None:
            followed = min(steps, self._task.max_hold + LATE)
            estimator.skip(held, steps - followed)
            for _ in range(followed):
                estimator.advance(held)
            return
        for start, end in stretches(steps, len(estimator.on_the_way)):
            estimator.advance(held, end - start)
            if end >= self._task.min_hold and is_evidence(end, silence):
                estimator.filter.read_silence(Window(window.low[None], window.high[None]))

    def _answer(self, situation: Situation, reading: Tensor) -> Order:
        """Return the controller's order, as the sensors' health amends it."""
        objective, last, health = self._objective, self.order, self._health
        status = SENSOR_FAULT if health is not None and health.failed else OK
        if health is None or not self._fails_safe:
            return self._with_window(*self._decide(situation), reading)._replace(status=status)
        sensors = health.sensors
        if health.failed:
            return fail_safe.fault_order(objective, sensors, last, reading)

        stuck = next((index for index, sensor in enumerate(sensors) if sensor.symptom == Symptom.STUCK), None)
        if stuck is None:
            input, hold = self._decide(situation)
        else:
            input, hold = fail_safe.probing_input(objective, sensors[stuck], health.probes[stuck]), self._task.max_hold
        hold = min(hold, *(fail_safe.longest_hold(objective, sensor) for sensor in sensors))
        order = self._with_window(input, hold, reading)
        if order.window is None or last.window is None:
            return order
        woke = last.window.outside(reading)
        return order._replace(window=fail_safe.watch_suspects(objective, sensors, order.window, woke))

    def _decide(self, situation: Situation) -> tuple[Tensor, int]:
        if not situation.belief.state.isfinite().all():
            return self.order.input, self._task.min_hold
        input, hold = self._controller.order(situation)
        # After what may have been a spike, look again soon.
        after_spike = self._estimator is not None and self._estimator.filter.spikes.any()
        return input[0], self._task.min_hold if after_spike else int(hold)

    def _with_window(self, input: Tensor, hold: int, reading: Tensor) -> Order:
        rule = self._controller.window_rule
        if rule is None or self._estimator is None:
            return Order(input, hold)
        holds = torch.tensor([hold], device=self._device)
        low, high = rule(self._objective, self._estimator, reading[None], input[None], holds)
        return Order(input, hold, Window(low[0], high[0]))
