"""One run of a controller on one plant: it remembers the estimate, the input and the outlook between messages."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from .._core.batching import Job, alone
from .._core.rows import revised
from .._core.tensors import Array, as_count, as_vector, as_vectors
from ..dynamics.first_order import FirstOrderMatcher
from ..estimation import Belief, Estimator
from ..estimation.health import Symptom
from ..estimation.silence import Window
from ..estimation.tracker import MOST_LATE, Tracker
from ..task import Task
from ..transitions import Transitions
from . import decisions
from .journal import MOST_STEPS, Journal
from .link import Link
from .objective import Objective
from .order import DRIFT, OK, SENSOR_FAULT, Order
from .outlook import Outlook, as_forecast
from .rules import fail_safe
from .rules.moves import MoveRule
from .rules.windows import WindowRule
from .situation import Situation, TargetShift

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
        self._fails_safe, self._tracker = fails_safe and controller.fails_safe, None
        if controller.matcher is not None:
            self._tracker = Tracker(
                self._task, controller.estimator, withholds=self._fails_safe, tests_drift=fails_safe
            )
        self._journal = Journal(self._task, logged_steps) if logged_steps else None
        # Those during each step before the last call, ``(steps, d)``, for the library's other parts.
        self.past_disturbances = self._outlook.disturbances[:0]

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
        order = alone(self.answer(reading, elapsed, setpoint, disturbances, held))
        return order.input.clone(), torch.tensor(order.hold, device=self._device)

    # What follows is for the library's other parts.

    def answer(
        self,
        reading: Array,
        elapsed: int | None,
        setpoint: Array | None,
        disturbances: Array | None,
        held: Array | None,
    ) -> Job[Order]:
        """Do the same as a job, which can share its work with those of other runs."""
        n, p, _ = self._task.sizes
        expected = f"state_bounds describes {n} states"
        readings = as_vectors(reading, "reading", n, expected, device=self._device, finite=False).detach().clone()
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
        if self._tracker is None:
            belief: Belief | None = self._controller.first_situation(readings[-1]).belief
        else:
            last = self.order
            belief = yield from self._tracker.follow(
                readings, steps, last.input, last.window, silence, outlook.disturbances
            )
        self._outlook = outlook
        self.order = (yield from self._order(belief, readings[-1, 0]))._replace(min_hold=self._task.min_hold)
        return self.order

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
        outlook, journal, tracker = earlier.memory()
        self._outlook = Outlook(*(rows.to(self._device) for rows in outlook))
        if self._tracker is not None:
            steps = (journal or Journal(self._task)).latest(REPLAYED_HOLDS * self._task.max_hold)
            placed = tuple(rows.to(self._device) for rows in steps)
            self._tracker.take_over(tracker, self.order.input, placed, self._outlook.disturbances)
        if journal is not None and self._journal is not None:
            self._journal.go_on_from(journal)

    def memory(self) -> tuple[Outlook, Journal | None, Tracker | None]:
        """Return what a run that takes over needs."""
        return self._outlook, self._journal, self._tracker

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

    def _order(self, belief: Belief | None, reading: Tensor) -> Job[Order]:
        """Return the controller's order, as the sensors' health amends it."""
        objective, last, tracker = self._objective, self.order, self._tracker
        status = self._status()
        if tracker is None or not self._fails_safe:
            input, hold = yield from self._decide(belief)
            return Order(input, hold, (yield from self._window(input, hold, reading)), status)
        sensors = tracker.health.sensors
        if tracker.health.failed:
            return fail_safe.fault_order(objective, sensors, last, reading)

        stuck = next((index for index, sensor in enumerate(sensors) if sensor.symptom == Symptom.STUCK), None)
        if stuck is None:
            input, hold = yield from self._decide(belief)
        else:
            input = fail_safe.probing_input(objective, sensors[stuck], tracker.health.probes[stuck])
            hold = self._task.max_hold
        hold = min(hold, *(fail_safe.longest_hold(objective, sensor) for sensor in sensors))
        window = yield from self._window(input, hold, reading)
        if window is not None and last.window is not None and any(sensor.symptom for sensor in sensors):
            window = fail_safe.watch_suspects(objective, sensors, window, last.window.outside(reading))
        return Order(input, hold, window, status)

    def _status(self) -> str:
        if self._tracker is None:
            return OK
        if self._tracker.health.failed:
            return SENSOR_FAULT
        return DRIFT if self._tracker.drift.drifting else OK

    def _decide(self, belief: Belief | None) -> Job[tuple[Tensor, int]]:
        tracker = self._tracker
        if belief is None or (tracker is None and not belief.state.isfinite().all()):
            return self.order.input, self._task.min_hold
        outlook = self._outlook.after(0 if tracker is None else len(tracker.estimator.on_the_way))
        previewed = self._controller.previewed(belief, outlook)
        situation = Situation(belief, None if previewed.changes else self._steady_target(previewed), previewed)
        wanted, hold = yield from decisions.decide(self._controller, situation)
        if len(previewed.setpoints) == 1 < len(outlook.setpoints):
            hold = min(hold, outlook.steps_until_setpoint_moves(self._task))
        input = self._unless_not_worth_a_move(situation, wanted, hold)
        # After what may have been a spike, look again soon.
        return input, self._task.min_hold if tracker is not None and tracker.spiked else hold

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

    def _window(self, input: Tensor, hold: int, reading: Tensor) -> Job[Window | None]:
        if (rule := self._controller.window_rule) is None or self._tracker is None:
            return None
        return (yield from decisions.window(rule, self._objective, self._tracker.estimator, reading, input, hold))
