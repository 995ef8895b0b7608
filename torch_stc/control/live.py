"""One run of a controller on one plant: it remembers the estimate, the input and the outlook between messages."""

from __future__ import annotations

import copy
from typing import Protocol

import torch
from torch import Tensor

from .._core.coordinates import Box
from .._core.rows import revised
from .._core.tensors import Array, as_count, as_vector, as_vectors
from ..dynamics.first_order import FirstOrderMatcher
from ..estimation import Belief, Estimator
from ..estimation.drift import DriftTest
from ..estimation.health import Health, Symptom
from ..estimation.prediction import LATE
from ..estimation.silence import Window, is_evidence, stretches
from ..task import Task
from ..transitions import Transitions
from . import fail_safe
from .journal import MOST_STEPS, Journal
from .link import Link
from .move_rule import MoveRule
from .objective import Objective
from .order import DRIFT, OK, SENSOR_FAULT, Order
from .outlook import Outlook, as_forecast
from .situation import Situation, TargetShift
from .window_rule import WindowRule

# After a silence this many steps beyond ``max_hold``, nothing useful is left of a belief, so it starts afresh.
MOST_LATE = 1000
# A run that takes over from another filters its steps again, for so many of the longest holds.
REPLAYED_HOLDS = 4


class Decider(Protocol):
    """What a run needs of its ``Controller``."""

    objective: Objective
    matcher: FirstOrderMatcher | None
    window_rule: WindowRule | None
    move_rule: MoveRule | None
    fails_safe: bool

    def order(self, situation: Situation) -> tuple[Tensor, Tensor]: ...
    def estimator(self) -> Estimator: ...
    def first_situation(self, reading: Tensor) -> Situation: ...
    def target_shift(self, setpoint: Tensor, disturbance: Tensor) -> TargetShift: ...
    def previewed(self, belief: Belief, outlook: Outlook) -> Outlook: ...
    def keeps_limits(self, situation: Situation, input: Tensor, hold: int) -> bool: ...


class Live:
    """What ``Controller.start`` returns: one run's filter, inputs on their way, schedule and forecast."""

    def __init__(self, controller: Decider, *, fails_safe: bool = True, logged_steps: int = MOST_STEPS) -> None:
        self._controller, self._objective, self._task = controller, controller.objective, controller.objective.task
        self._device = controller.objective.setpoint.device
        setpoint = self._task.setpoint.to(self._device)
        self._outlook = Outlook(setpoint[None], setpoint.new_zeros(1, 0))
        # The last steady-state target, and the setpoint and the disturbance that it is for.
        self._target: tuple[Tensor, TargetShift | None] = setpoint, None
        self._regrets = torch.zeros_like(controller.objective.inputs.centre)
        self._open = Window.open(setpoint)
        # The order in force, whole, for the library's other parts.
        self.order = Order(self._task.idle_input.to(self._device), 0, self._open if controller.window_rule else None)
        self._estimator = None if controller.matcher is None else controller.estimator()
        self._fails_safe = fails_safe and controller.fails_safe
        self._health = Health(self._task, self._estimator, withholds=self._fails_safe) if self._estimator else None
        self._drift = DriftTest(self._task, self._estimator) if self._estimator and fails_safe else None
        self._journal = Journal(self._task, logged_steps) if logged_steps else None
        # Those during each step before the last call, ``(steps, d)``, for the library's other parts.
        self.past_disturbances = self._outlook.disturbances[:0]

    @property
    def typical_disturbance(self) -> Tensor:
        """That of its model, ``(d,)``, for the library's other parts."""
        matcher = self._controller.matcher
        return (
            Box(self._task.model_input_bounds).centre[self._task.sizes[1] :]
            if matcher is None
            else matcher.typical_disturbance
        )

    @property
    def task(self) -> Task:
        """That of its controller, for the library's other parts."""
        return self._task

    @property
    def window(self) -> tuple[Tensor, Tensor]:
        """The thresholds ``(low, high)`` of the order just given, each ``(n,)``. ±inf where nothing is watched."""
        low, high = self.order.window or self._open
        return low.clone(), high.clone()

    @property
    def status(self) -> str:
        """``"sensor_fault"`` while a sensor has failed, ``"drift"`` while the plant has changed, and else ``"ok"``."""
        return self.order.status

    @property
    def log(self) -> Transitions:
        """The newest 10,000 steps of the run: each reading that came, the inputs that acted, and the disturbances."""
        return (self._journal or Journal(self._task)).transitions()

    @torch.no_grad()
    def __call__(
        self,
        reading: Array,
        *,
        elapsed: int | None = None,
        setpoint: Array | None = None,
        disturbances: Array | None = None,
        held: Array | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the input ``(p,)`` and the integer hold ``()``.

        Args:
            reading: The newest ``(n,)``, or the newest k, oldest first, ``(k, n)``. NaN is a missing reading.
            elapsed: The steps since the last call. By default the hold that it ordered, so give it after an early
                message.
            setpoint: A new one ``(n,)``, or a schedule ``(s, n)``. Row 0 is now, and the last row lasts. The rows
                stay, and move on with time, until new ones come.
            disturbances: Their value now ``(d,)``, or a forecast ``(s, d)``, likewise. The first call needs them.
            held: The input that the plant really had since the last call, if that was not the one ordered.
        """
        n, p, _ = self._task.sizes
        expected = f"state_bounds describes {n} states"
        readings = as_vectors(reading, "reading", n, expected, device=self._device, finite=False)
        if readings.ndim > 2 or not readings.numel():
            raise ValueError(f"reading must have shape ({n},) or (k, {n}), found {tuple(readings.shape)}")
        elapsed = self.order.hold if elapsed is None else as_count(elapsed, "elapsed", least=0)
        if held is not None:
            held = as_vector(held, "held", p, f"input_bounds describes {p} inputs").to(self._device)
        steps = elapsed if self.order.hold else 0
        outlook = self._new_outlook(steps, setpoint, disturbances)
        # Every argument has passed, so only now does the memory change.
        readings = readings.reshape(-1, 1, n)
        silence = self._silence(readings, elapsed, held)
        if held is not None:
            self.order = self.order._replace(input=held)
        self._record(readings[:, 0], steps, outlook.disturbances)
        belief = self._follow(readings, steps, silence, outlook.disturbances)
        self._outlook = outlook
        self.order = self._answer(belief, readings[-1, 0])._replace(min_hold=self._task.min_hold)
        return self.order.input.clone(), torch.tensor(self.order.hold, device=self._device)

    @torch.no_grad()
    def take_over(self, earlier: Live) -> None:
        """Go on from a run of another controller on the same plant. ``Controller.start`` calls this."""
        if (earlier.task.sizes, earlier.task.delay) != (self._task.sizes, self._task.delay):
            raise ValueError("the earlier run has other signals or another delay, so this one cannot follow it")
        if not earlier.order.hold:
            return
        input, hold, window, status, min_hold = earlier.order
        window = window and Window(*(end.to(self._device) for end in window))
        self.order = Order(input.to(self._device), hold, window, status, min_hold)
        outlook, journal, health = earlier.memory()
        self._outlook = Outlook(*(rows.to(self._device) for rows in outlook))
        if self._estimator is None or self._health is None:
            return
        if health is not None and health.failed:
            self._health.sensors = copy.deepcopy(health.sensors)
        steps = (journal or Journal(self._task)).latest(REPLAYED_HOLDS * self._task.max_hold)
        self._estimator.resume(self.order.input, *(rows.to(self._device) for rows in steps))
        self._estimator.disturbances = self._outlook.disturbances
        if journal is not None and self._journal is not None:
            self._journal.go_on_from(journal)

    def memory(self) -> tuple[Outlook, Journal | None, Health | None]:
        """Return what a run that takes over needs."""
        return self._outlook, self._journal, self._health

    def _new_outlook(self, steps: int, setpoint: Array | None, disturbances: Array | None) -> Outlook:
        """Return the outlook so many steps after the last call, with the rows that are given now."""
        task, outlook = self._task, self._outlook.after(steps)
        if setpoint is not None:
            outlook = outlook._replace(setpoints=task.check_schedule(setpoint).to(self._device))
        if disturbances is not None:
            outlook = outlook._replace(disturbances=as_forecast(task, disturbances).to(self._device))
        if outlook.disturbances.shape[1] != task.sizes[2]:
            raise ValueError("the task has disturbance_bounds, so the first call needs disturbances=")
        return outlook

    def _record(self, readings: Tensor, steps: int, forecast: Tensor) -> None:
        """Note the steps that led to readings ``(k, n)``, now that there is a new ``forecast``."""
        follows = bool(self.order.hold) and steps <= self._task.max_hold + MOST_LATE
        if follows and forecast.numel():
            self.past_disturbances = revised(self._outlook.disturbances, forecast, steps)[:steps]
        else:
            self.past_disturbances = forecast.new_zeros(steps * follows, forecast.shape[1])
        if self._journal is not None and not follows:
            self._journal.begin(readings[-1])
        elif self._journal is not None and steps:
            self._journal.add(self.order.input, self.past_disturbances, readings)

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

    def _follow(self, readings: Tensor, elapsed: int, silence: int, forecast: Tensor) -> Belief:
        """Return the belief after readings ``(k, 1, n)`` at the end of so many steps, and a ``forecast`` from then."""
        if self._estimator is None or self._health is None:
            return self._controller.first_situation(readings[-1]).belief
        if elapsed > self._task.max_hold + MOST_LATE:
            self._estimator = self._fresh_estimator(forecast)
            self._health.forget_readings()
            self._health.read(self._estimator, readings[-1], elapsed, self.order.input)
            return self._estimator.ahead()

        estimator, held = self._estimator, self.order.input
        if forecast.numel():
            estimator.disturbances = revised(estimator.disturbances, forecast, elapsed)
        readings = readings[-min(max(elapsed, 1), self._task.max_hold + LATE) :]
        unread = elapsed - len(readings) + 1
        disturbances = estimator.disturbances
        self._pass(estimator, unread, silence)
        self._health.read(estimator, readings[0], unread, held)
        for reading in readings[1:]:
            estimator.advance(held[None])
            self._health.read(estimator, reading, 1, held)
        if self._drift is not None:
            self._drift.hear(self._health.sound(readings[-1]), elapsed, held, disturbances)
        belief = estimator.ahead()
        if not (belief.state.isfinite().all() and belief.covariance.isfinite().all()):
            estimator = self._estimator = self._fresh_estimator(forecast)
            self._health.read_again(estimator, readings[-1])
            belief = estimator.ahead()
        return belief

    def _fresh_estimator(self, forecast: Tensor) -> Estimator:
        estimator = self._controller.estimator()
        estimator.disturbances = forecast
        if self._drift is not None:
            self._drift.follow(estimator)
        return estimator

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

    def _answer(self, belief: Belief, reading: Tensor) -> Order:
        """Return the controller's order, as the sensors' health amends it."""
        objective, last, health = self._objective, self.order, self._health
        status = DRIFT if self._drift is not None and self._drift.drifting else OK
        status = SENSOR_FAULT if health is not None and health.failed else status
        if health is None or not self._fails_safe:
            return self._with_window(*self._decide(belief), reading)._replace(status=status)
        sensors = health.sensors
        if health.failed:
            return fail_safe.fault_order(objective, sensors, last, reading)

        stuck = next((index for index, sensor in enumerate(sensors) if sensor.symptom == Symptom.STUCK), None)
        if stuck is None:
            input, hold = self._decide(belief)
        else:
            input, hold = fail_safe.probing_input(objective, sensors[stuck], health.probes[stuck]), self._task.max_hold
        hold = min(hold, *(fail_safe.longest_hold(objective, sensor) for sensor in sensors))
        order = self._with_window(input, hold, reading)._replace(status=status)
        if order.window is None or last.window is None:
            return order
        woke = last.window.outside(reading)
        return order._replace(window=fail_safe.watch_suspects(objective, sensors, order.window, woke))

    def _decide(self, belief: Belief) -> tuple[Tensor, int]:
        if not belief.state.isfinite().all():
            return self.order.input, self._task.min_hold
        outlook = self._outlook.after(0 if self._estimator is None else len(self._estimator.on_the_way))
        previewed = self._controller.previewed(belief, outlook)
        situation = Situation(belief, None if previewed.changes else self._steady_target(previewed), previewed)
        inputs, holds = self._controller.order(situation)
        hold = int(holds)
        if len(previewed.setpoints) == 1 < len(outlook.setpoints):
            hold = min(hold, outlook.steps_until_setpoint_moves(self._task))
        input = self._unless_not_worth_a_move(situation, inputs[0], hold)
        # After what may have been a spike, look again soon.
        after_spike = self._estimator is not None and self._estimator.filter.spikes.any()
        return input, self._task.min_hold if after_spike else hold

    def _steady_target(self, outlook: Outlook) -> TargetShift | None:
        setpoint, disturbance = outlook.setpoints[0], outlook.disturbances[0]
        condition = torch.cat([setpoint, disturbance])
        if not torch.equal(condition, self._target[0]):
            is_planned = torch.equal(condition.cpu(), self._task.setpoint)
            self._target = condition, None if is_planned else self._controller.target_shift(setpoint, disturbance)
        return self._target[1]

    def _unless_not_worth_a_move(self, situation: Situation, wanted: Tensor, hold: int) -> Tensor:
        rule = self._controller.move_rule
        if rule is None or not self.order.hold:
            return wanted
        assert situation.outlook is not None
        shift = situation._replace(target=self._steady_target(situation.outlook.after(hold))).input_shift()
        steady, held = self._task.admit((rule.resting + shift).flatten()), self._task.admit(self.order.input)
        input, self._regrets = rule(wanted, steady, held, hold, self._regrets)
        if torch.equal(input, wanted) or self._controller.keeps_limits(situation, input, hold):
            return input
        self._regrets = torch.zeros_like(wanted)
        return wanted

    def _with_window(self, input: Tensor, hold: int, reading: Tensor) -> Order:
        rule = self._controller.window_rule
        if rule is None or self._estimator is None:
            return Order(input, hold)
        holds = torch.tensor([hold], device=self._device)
        low, high = rule(self._objective, self._estimator, reading[None], input[None], holds)
        return Order(input, hold, Window(low[0], high[0]))
