"""Stand in for the node of one plain device: keep its readings, watch its window, and bring it the wanted input."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...control.order import SENSOR_FAULT, STATUS_NAMES
from ...control.rules.budget import Budget
from ...task import Task
from .actuator import TRIES, Actuator, Pace
from .devices import DISTURBANCES, READINGS, SETPOINTS, Device, Input
from .ledger import Ledger
from .messages import Order, Reading
from .presence import STAMP_RESOLUTION, Presence
from .sensors import Sensors, Values
from .statuses import ACTUATOR_FAULT, SERVICE_FAULT, Fault

# For so many steps a sensor may have no value, and the service may be away, before the device counts as silent.
PATIENCE = 3
# An input that has left the file is given up after so many commands, unless it confirms one.
MOST_PARTING_TRIES = 100


@dataclass
class Memory:
    """What outlives the service, as JSON takes it. Times and steps are by the gateway's clock."""

    step: int  # the last that has been looked at
    sensors: Sensors = field(default_factory=Sensors)
    rows: list[Values] = field(default_factory=list)  # the readings at each step since the last order
    order: Sequence[Any] | None = None  # the fields of the ``Order`` in force
    held: list[float] | None = None  # the mean of the inputs that the device has had since then
    held_for: int = 0  # in steps
    is_silent: bool = False
    has_news: bool = False  # whether its setpoint or schedule has changed since that order
    ledger: Ledger = field(default_factory=Ledger)
    actuators: list[Actuator] = field(default_factory=list)
    retired: list[Actuator] = field(default_factory=list)  # those that have left the file, and may not be safe yet

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> Memory:
        memory = cls(**packed)
        memory.sensors, memory.ledger = Sensors(**packed["sensors"]), Ledger(**packed["ledger"])
        memory.actuators = [Actuator.unpack(**each) for each in packed["actuators"]]
        memory.retired = [Actuator.unpack(**each) for each in packed["retired"]]
        return memory


class Serving(NamedTuple):
    """How a device is served."""

    device: Device
    task: Task
    silent_after: float  # in seconds
    pace: Pace


class DeviceNode:
    """It works from the input that the device should have: the order's, or the safe one whenever there is no good one.

    Attributes:
        serving: None while it has no controller or no entry.
        trouble: Why the service has no order for it, if it has none.
    """

    def __init__(self, memory: Memory, presence: Presence, dt: float) -> None:
        self.memory, self._presence, self._dt = memory, presence, dt
        self.serving: Serving | None = None
        self.trouble: str | None = None

    @property
    def actuators(self) -> list[Actuator]:
        return self.memory.actuators + self.memory.retired

    def serve(self, device: Device, task: Task, safe_input: list[float], now: float) -> None:
        """Take an entry that fits the task."""
        memory, budget = self.memory, Budget.of(task)
        longest = None if device.repeat_every is None else int(device.repeat_every / self._dt + 1e-9)
        pace = Pace(task.max_hold, longest, budget.period if budget else 0)
        self.serving = Serving(device, task, device.silent_after or task.max_hold * self._dt, pace)
        self.trouble, memory.ledger.budget = None, budget
        if not memory.sensors.is_of(device):
            memory.sensors, memory.rows, memory.has_news = Sensors.start(device, now), [], True
        if memory.order and len(Order(*memory.order).input) != len(device.inputs):
            memory.order = memory.held = None
        self.set_actuators(device.inputs, device.bounds(task), safe_input)

    def give_up(self, why: str) -> None:
        """Hold the safe input from now on."""
        self.serving, self.trouble = None, why
        self.memory.order = self.memory.ledger.budget = None

    def set_actuators(self, inputs: list[Input], bounds: list[tuple[float, float]], safe: list[float]) -> None:
        """Keep what is known of those that stay, and retire the others."""
        others, self.memory.actuators = {each.input.address: each for each in self.actuators}, []
        for input, ends, value in zip(inputs, bounds, safe, strict=True):
            actuator = others.pop(input.address, None)
            if actuator is None or (actuator.input, actuator.bounds) != (input, ends):
                actuator = Actuator(input, ends, value, input.has_its_own_echo)
            actuator.safe = value
            self.memory.actuators.append(actuator)
        self.memory.retired = list(others.values())

    def hear(self, topic: str, payload: bytes, age: float | None, now: float) -> list[str]:
        """Take in a message that is so many seconds old, or else retained. Return what is wrong with it."""
        self._catch_up(step := int(now // self._dt))
        complaints: list[str] = []
        for kind, signals in self.serving.device.signals.items() if self.serving else ():
            for index, signal in enumerate(signals):
                if signal is not None and signal.topic == topic:
                    with _noting(complaints):
                        self._take(kind, index, signal.read(payload), age, now)
        is_recent = age is None or age <= PATIENCE * self._dt + STAMP_RESOLUTION
        for actuator in self.actuators if is_recent else ():
            if actuator.input.echo is not None and actuator.input.echo.topic == topic:
                with _noting(complaints):
                    actuator.hear(payload, step)
        return complaints

    def _take(self, kind: str, index: int, value: float | None, age: float | None, now: float) -> None:
        """A reading counts from when it was taken, so one of unknown age does not count."""
        sensors = self.memory.sensors
        if value is not None and kind != READINGS:
            self.memory.has_news |= kind == SETPOINTS and not math.isnan(value) and value != sensors.values[kind][index]
            sensors.take(kind, index, value, now)
        elif value is not None and age is not None and math.isfinite(age):
            sensors.take(kind, index, value, now - age)

    def forget_readings(self, topic: str | None = None) -> None:
        """Count the sensors on a topic, or all, as silent until they are heard again."""
        for index, own in enumerate(self.serving.device.sensor_topics() if self.serving else ()):
            if topic in (None, own):
                self.memory.sensors.forget(index)

    def question(self, now: float) -> Reading | None:
        """Note a new step's readings. Return what the plant's node would send now, if anything."""
        memory, step = self.memory, int(now // self._dt)
        if self.serving is None or memory.step == step:
            return None
        self._catch_up(step)
        self._note_inputs([actuator.has for actuator in memory.actuators], 1)
        for actuator in self.actuators:
            actuator.settle()
        readings, is_silent = self._readings(self.serving, now)
        memory.step, memory.rows = step, [*memory.rows[-self.serving.task.max_hold :], readings]
        if not self._is_due(self.serving.task, step, is_silent):
            return None
        for actuator in memory.actuators:
            if is_silent != memory.is_silent or not actuator.echoes:
                actuator.remind()
        setpoint = memory.sensors.values[SETPOINTS]
        disturbances = memory.sensors.since(DISTURBANCES, now - self.serving.silent_after)
        reading = Reading(
            step,
            memory.rows,
            [float(each or 0) for each in setpoint] if setpoint and None not in setpoint else None,
            None,
            disturbances if any(each is not None for each in disturbances) else None,
            memory.held,
        )
        memory.rows, memory.held, memory.held_for, memory.is_silent, memory.has_news = [], None, 0, is_silent, False
        return reading

    def answer(self, order: Order | None) -> None:
        self.memory.order, self.trouble = order, None if order else "its controller gave no order"

    def commands(self, step: int) -> list[tuple[Input, Any]]:
        """Return those that are due, as far as a budget allows."""
        memory = self.memory
        memory.retired = [each for each in memory.retired if not _has_parted(each)]
        for actuator, value in zip(self.actuators, self._wanted(), strict=True):
            if value is not None:
                actuator.want(value)
        return self._sent(self._due(step) if memory.ledger.may_send(step) else [], step)

    def parting_commands(self, step: int) -> list[tuple[Input, Any]]:
        """Return the safe input for each actuator that is not known to have it. No budget holds these back."""
        for actuator in self.actuators:
            actuator.want(actuator.safe)
        return self._sent([each for each in self.actuators if not each.is_confirmed], step)

    def fault(self) -> Fault | None:
        """Return what its run's own status does not tell."""
        if self.trouble is not None:
            outcome = "it gets the safe input" if self.actuators else "no safe input is known for it"
            return Fault(SERVICE_FAULT, f"{self.trouble}; {outcome}")
        if self.memory.is_silent:
            return Fault(STATUS_NAMES[SENSOR_FAULT], "it is offline or has no new reading, so it gets the safe input")
        for actuator in self.actuators:
            place, topic = actuator.input.command.topic, actuator.input.device_topic
            if topic is not None and self._presence.is_offline(topic):
                return Fault(ACTUATOR_FAULT, f"the device of {place} is offline")
            if actuator.has_failed:
                return Fault(ACTUATOR_FAULT, f"the device of {place} does not take its commands; check its mode")
        return None

    def _catch_up(self, step: int) -> None:
        """Pass the steps at which the service did not look. After a long pause, the device has had its safe input."""
        memory, missed = self.memory, step - self.memory.step - 1
        if self.serving is None or missed in (-1, 0):
            return
        if 0 < missed <= PATIENCE:
            memory.rows += [list(memory.sensors.values[READINGS])] * missed
            self._note_inputs([actuator.has for actuator in memory.actuators], missed)
        else:
            memory.rows = []
            self.forget_readings()
            self._note_inputs([actuator.safe for actuator in memory.actuators], max(missed, 0))
        memory.step = step - 1

    def _note_inputs(self, inputs: list[Any], steps: int) -> None:
        memory = self.memory
        if steps and None not in inputs:
            memory.held_for += steps
            pairs = zip(memory.held or inputs, inputs, strict=True)
            memory.held = [mean + (value - mean) * steps / memory.held_for for mean, value in pairs]

    def _readings(self, serving: Serving, now: float) -> tuple[Values, bool]:
        """Return those that count now, and whether some sensor is silent."""
        sensors, offline = self.memory.sensors, list(map(self._presence.is_offline, serving.device.sensor_topics()))
        is_silent = sensors.is_silent(now - serving.silent_after, now - PATIENCE * self._dt) or any(offline)
        pairs = zip(sensors.values[READINGS], offline, strict=True)
        return [None if is_offline else value for value, is_offline in pairs], is_silent

    def _is_due(self, task: Task, step: int, is_silent: bool) -> bool:
        """Return whether a node would send: its hold is over, a reading has left its window, or there is news."""
        memory, budget = self.memory, self.memory.ledger.budget
        if is_silent and not memory.is_silent:
            return True
        if not memory.ledger.may_send(step):
            return False
        if memory.order is None:
            return is_silent or None not in memory.rows[-1]
        order = Order(*memory.order)
        if not 0 <= (held := step - order.step) < (task.max_hold if memory.is_silent else order.hold):
            return True
        if held < task.min_hold:
            return False
        if memory.is_silent:
            return not is_silent and memory.ledger.may_guess(step)
        # News is no reason that a budget has allowed for.
        if memory.has_news and budget is None:
            return True
        # The run must hear of a repeat if its budget pays for it, or if the plant has had another input.
        if any(budget is not None or each.has != each.wanted for each in self._due(step) if each in memory.actuators):
            return True
        triples = () if order.window is None else zip(memory.rows[-1], *order.window, strict=True)
        return any(value is not None and not low <= value <= high for value, low, high in triples)

    def _wanted(self) -> list[float | None]:
        """Return the input of each actuator. There is none while it waits for a first reading."""
        memory, safe = self.memory, [actuator.safe for actuator in self.actuators]
        if self.serving is None or self.trouble or memory.is_silent:
            return [*safe]
        ordered: Sequence[float | None] = [None] * len(memory.actuators)
        if memory.order is not None:
            order = Order(*memory.order)
            has_failed = order.status == STATUS_NAMES[SENSOR_FAULT]
            ordered = self.serving.device.safe_input if has_failed and self.serving.device.safe_input else order.input
        return [*ordered, *safe[len(ordered) :]]

    def _due(self, step: int) -> list[Actuator]:
        pace, may_guess = self.serving.pace if self.serving else Pace(), self.memory.ledger.may_guess(step)
        return [each for each in self.actuators if each.is_due(step, pace, may_guess=may_guess)]

    def _sent(self, actuators: list[Actuator], step: int) -> list[tuple[Input, Any]]:
        if actuators:
            self.memory.ledger.note(step)
        return [actuator.send(step) for actuator in actuators]


@contextmanager
def _noting(complaints: list[str]) -> Iterator[None]:
    """One garbled field leaves the others of its message alone."""
    try:
        yield
    except ValueError as error:
        complaints.append(str(error))


def _has_parted(actuator: Actuator) -> bool:
    """Return whether a retired one is left alone from now on, since something else may be meant to command it."""
    is_safe = actuator.wanted == actuator.input.command.command(actuator.safe, *actuator.bounds)[1]
    return is_safe and (actuator.is_confirmed or actuator.tries > (MOST_PARTING_TRIES if actuator.echoes else TRIES))
