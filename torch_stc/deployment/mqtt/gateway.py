"""Stand in for the node of a plain device: count its steps, keep its readings, watch its window, and command it."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...task import Task
from .devices import DISTURBANCES, READINGS, SETPOINTS, Device, payloads, read_devices
from .dispatch import Dispatcher
from .messages import Order, Reading

# After a pause of the service of more steps than this, what a device last said is no longer taken to hold.
LONGEST_PAUSE = 3
# A command that the device contradicts is sent again after 1, 2, 4, … steps, so many times.
MOST_REPEATS = 3
# It contradicts one by more than its resolution and this share of the input's range.
ECHO_SHARE = 0.02

log = logging.getLogger("torch_stc")


@dataclass
class Memory:
    """What is known of one plant's device, as JSON takes it. Steps count from 1970."""

    layout: str  # the ``Device`` that it is of
    step: int  # the last that has been looked at
    values: dict[str, list[float | None]]  # the newest of each signal, by its kind
    heard_at: dict[str, list[float]]  # and when, in Unix seconds
    echoes: list[float | None]  # each input as the device has told it since the last command
    rows: list[list[float | None]] = field(default_factory=list)  # the readings at each step since the last order
    order: list[Any] | None = None  # the fields of the ``Order`` in force
    sent: list[Any] | None = None  # the device's own values of the last commands
    sent_at: int = 0
    repeats: int = 0
    is_silent: bool = False
    has_news: bool = False  # whether its setpoint or schedule has changed since that order

    @classmethod
    def start(cls, device: Device, step: int, now: float) -> Memory:
        values = {kind: [None] * len(signals) for kind, signals in device.signals.items()}
        heard_at = {kind: [now] * len(signals) for kind, signals in device.signals.items()}
        return cls(repr(device), step, values, heard_at, [None] * len(device.inputs))  # type: ignore[arg-type]


class Gateway:
    """Serves the plants of a file of devices.

    Args:
        dispatcher: It decides for them, and keeps their memories with its runs.
        path: The file.
        dt: The seconds in a plant step.

    Attributes:
        devices: By their plants.
        listeners: The plants that each topic matters to.
    """

    def __init__(self, dispatcher: Dispatcher, path: Path, dt: float) -> None:
        self._dispatcher, self._path, self._dt = dispatcher, path, dt
        self._memories = {plant: Memory(**kept) for plant, kept in dispatcher.of_devices.items()}
        self._complaints: set[tuple[str, str]] = set()
        self._take(read_devices(path))
        if not self.devices:
            raise ValueError(f"{path} has no plant that can be served")

    def reload(self) -> None:
        """Read the file again, and check it against today's controllers. If it is bad, the old one stays."""
        try:
            devices = read_devices(self._path)
        except (OSError, ValueError) as error:
            log.error("kept the old devices: %s", error)
            devices = self._listed
        self._take(devices)

    def _take(self, devices: dict[str, Device]) -> None:
        self._listed, self.devices, memories = devices, dict[str, Device](), dict[str, Memory]()
        self.listeners: dict[str, list[str]] = {}
        for plant, device in devices.items():
            try:
                device.check(self._dispatcher.task_of(plant))
            except ValueError as error:
                log.error("the device of %r gets no commands: %s", plant, error)
                continue
            known = self._memories.get(plant)
            is_known = known is not None and known.layout == repr(device)
            memories[plant] = known if known and is_known else Memory.start(device, self._now(), time.time())
            self.devices[plant] = device
            for topic in device.topics():
                self.listeners.setdefault(topic, []).append(plant)
        self._memories, self._step = memories, -1
        self._dispatcher.of_devices = {plant: vars(memory) for plant, memory in memories.items()}

    def wait(self) -> float:
        """Return the seconds until the next step."""
        return 0.0 if self._now() != self._step else -time.time() % self._dt

    def hear(self, topic: str, payload: bytes, *, retained: bool) -> None:
        """Take in a device's message. A retained one is of unknown age, so it does not count as a reading."""
        for plant in self.listeners[topic] if payload else ():
            device, memory = self.devices[plant], self._memories[plant]
            self._catch_up(memory)
            try:
                self._hear(device, memory, topic, payload, retained)
            except ValueError as error:
                if (plant, topic) not in self._complaints:
                    log.warning("skipped a message for %r on %.120r, as any more like it: %s", plant, topic, error)
                self._complaints.add((plant, topic))
        self._dispatcher.note_change()

    def _hear(self, device: Device, memory: Memory, topic: str, payload: bytes, retained: bool) -> None:
        for index, own in enumerate(device.availability()):
            if own == topic and b"offline" in payload[:100]:
                memory.heard_at[READINGS][index] = -math.inf
        for kind, signals in device.signals.items():
            for index, signal in enumerate(signals):
                if signal is None or signal.topic != topic or (retained and kind == READINGS):
                    continue
                if (value := signal.read(payload)) is not None and not math.isnan(value):
                    memory.has_news |= kind == SETPOINTS and value != memory.values[kind][index]
                    memory.values[kind][index], memory.heard_at[kind][index] = value, time.time()
        for index, echo in enumerate(device.echoes()):
            if echo is not None and echo.topic == topic and not retained and (value := echo.read(payload)) is not None:
                memory.echoes[index] = None if math.isnan(value) else value

    def note_schedule(self, plant: str | None) -> None:
        """Have a plant, or all, decided for at the next step."""
        for name, memory in self._memories.items():
            memory.has_news |= plant in (None, name)

    def commands(self) -> list[tuple[str, bytes]]:
        """Return the topics and payloads that are due. It does its work once in each step."""
        if (step := self._now()) == self._step:
            return []
        self._step, due, commands = step, {}, []
        for plant, memory in self._memories.items():
            if memory.step != step and (reading := self._reading(plant, step)) is not None:
                due[plant] = reading
        for plant, order in self._dispatcher.answer_readings(due).items():
            commands += self._ordered(plant, order)
        for plant in self._memories:
            commands += self._repeated(plant, step)
        self._dispatcher.note_change()
        return commands

    def _now(self) -> int:
        return int(time.time() // self._dt)

    def _catch_up(self, memory: Memory) -> None:
        """Pass the steps at which the service did not look."""
        if not 0 <= (missed := self._now() - memory.step) <= LONGEST_PAUSE + 1:
            memory.rows, memory.values[READINGS] = [], [None] * len(memory.values[READINGS])
        elif missed > 1:
            memory.rows += [list(memory.values[READINGS])] * (missed - 1) * bool(memory.rows or memory.order)
        else:
            return
        memory.step = self._now() - 1

    def _reading(self, plant: str, step: int) -> Reading | None:
        """Note a step's readings. Return what the plant's node would send now, if anything."""
        device, memory, task = self.devices[plant], self._memories[plant], self._dispatcher.task_of(plant)
        self._catch_up(memory)
        heard_since = time.time() - (device.silent_after or task.max_hold * self._dt)
        fresh = {
            kind: [
                value if at >= heard_since else None for value, at in zip(values, memory.heard_at[kind], strict=True)
            ]
            for kind, values in memory.values.items()
        }
        is_silent, memory.step = min(memory.heard_at[READINGS]) < heard_since, step
        if None in fresh[READINGS] and not is_silent:
            # It waits for a first reading.
            memory.rows = []
            return None
        memory.rows = [*memory.rows[-task.max_hold :], fresh[READINGS]]
        order = memory.order and Order(*memory.order)
        if order and is_silent == memory.is_silent and not _is_due(order, step, memory, task):
            return None
        if is_silent != memory.is_silent:
            log.warning(
                "the device of %r %s", plant, "is silent, so it gets the safe input" if is_silent else "is back"
            )
        setpoint = memory.values[SETPOINTS]
        safe_input = device.safe_input or (None if task.safe_input is None else task.safe_input.tolist())
        reading = Reading(
            step,
            memory.rows,
            [float(each or 0) for each in setpoint] if setpoint and None not in setpoint else None,
            None,
            fresh[DISTURBANCES] if any(each is not None for each in fresh[DISTURBANCES]) else None,
            order.input if order else None,
            safe_input if is_silent else None,
        )
        memory.rows, memory.is_silent, memory.has_news = [], is_silent, False
        return reading

    def _ordered(self, plant: str, order: Order) -> list[tuple[str, bytes]]:
        """Take an order. Return the commands of those inputs that it changes for the device."""
        device, memory, bounds = (
            self.devices[plant],
            self._memories[plant],
            self._dispatcher.task_of(plant).input_bounds,
        )
        pairs = zip(device.inputs, order.input, bounds.tolist(), strict=True)
        sent, applied = map(list, zip(*(signal.command(value, *ends) for signal, value, ends in pairs), strict=True))
        changed = [index for index, value in enumerate(sent) if memory.sent is None or value != memory.sent[index]]
        memory.order, memory.sent = list(order._replace(input=applied)), sent
        if changed:
            memory.sent_at, memory.repeats = order.step, 0
        return self._send(plant, changed)

    def _repeated(self, plant: str, step: int) -> list[tuple[str, bytes]]:
        """Return the commands that the device has contradicted, as after one was lost, if it is time to try again."""
        device, memory = self.devices[plant], self._memories[plant]
        if memory.order is None or memory.repeats > MOST_REPEATS or step - memory.sent_at < 2**memory.repeats:
            return []
        facts = (
            device.inputs,
            memory.echoes,
            Order(*memory.order).input,
            self._dispatcher.task_of(plant).input_bounds.tolist(),
        )
        wrong = [
            index
            for index, (signal, echo, value, (low, high)) in enumerate(zip(*facts, strict=True))
            if echo is not None
            and abs((low + echo * (high - low) if signal.words else echo) - value)
            > ECHO_SHARE * (high - low) + abs(signal.resolution / signal.scale)
        ]
        if not wrong:
            return []
        memory.sent_at, memory.repeats = step, memory.repeats + 1
        if memory.repeats > MOST_REPEATS:
            log.error("the device of %r does not take its commands: it was sent %s; check its mode", plant, memory.sent)
            return []
        return self._send(plant, wrong)

    def _send(self, plant: str, indices: list[int]) -> list[tuple[str, bytes]]:
        device, memory = self.devices[plant], self._memories[plant]
        assert memory.sent is not None
        for index in indices:
            memory.echoes[index] = None
        return payloads([device.inputs[index] for index in indices], [memory.sent[index] for index in indices])


def _is_due(order: Order, step: int, memory: Memory, task: Task) -> bool:
    """Return whether a node would send: its hold is over, or a reading has left its window."""
    if not 0 <= (held := step - order.step) < order.hold:
        return True
    if held < task.min_hold or memory.is_silent:
        return False
    # News is no reason that a budget has allowed for.
    if memory.has_news and task.message_budget is None:
        return True
    triples = () if order.window is None else zip(memory.rows[-1], *order.window, strict=True)
    return any(value is not None and not low <= value <= high for value, low, high in triples)
