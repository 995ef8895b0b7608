"""Serve the plants of a file of devices: keep their clock, hand each its messages, and leave none without its input."""

from __future__ import annotations

import logging
import time
from pathlib import Path

from .device_node import PATIENCE, DeviceNode, Memory
from .devices import Device, payloads, read_devices
from .dispatch import Dispatcher
from .presence import AVAILABILITY, Presence, watchers
from .statuses import SERVICE_FAULT, Fault

UNLISTED = "it is not among the devices any more"

log = logging.getLogger("torch_stc")

Command = tuple[str, bytes]


class Gateway:
    """Its clock starts at the time of day, and never jumps. A restart goes on from where it stood.

    Args:
        dispatcher: It decides for the plants, and keeps their memories with its runs.
        path: The file. Without one, it only brings the devices that it remembers to their safe inputs.
        dt: The seconds in a plant step.

    Attributes:
        devices: Those that are served, by their plants.
        listeners: The plants that each topic matters to.
        wills: The safe commands, for the broker to send if the service dies.
    """

    def __init__(self, dispatcher: Dispatcher, path: Path | None, dt: float) -> None:
        self._dispatcher, self._path, self._dt, self._presence = dispatcher, path, dt, Presence()
        own_time, time_of_day = dispatcher.of_devices.get("clock", [time.time()] * 2)
        # If the time of day has gone back, the pause may have had any length.
        pause = time.time() - time_of_day
        self._origin = own_time + (pause if pause >= 0 else (PATIENCE + 2) * dt) - time.monotonic()
        self._nodes = {
            plant: DeviceNode(Memory.unpack(packed), self._presence, dt)
            for plant, packed in dispatcher.of_devices.get("plants", {}).items()
        }
        self._complaints: dict[tuple[str, str], list[str]] = {}
        self.devices: dict[str, Device] = {}
        self._take({} if path is None else read_devices(path))
        if path is not None and not self.devices:
            raise ValueError(f"{path} has no plant that can be served")

    def reload(self) -> None:
        """Read the file again, and check it against today's controllers. Where it is bad, the old entries stay."""
        try:
            listed = {} if self._path is None else read_devices(self._path)
        except (OSError, ValueError) as error:
            log.error("kept the old devices: %s", error)
            listed = self._listed
        self._take(listed)

    def _take(self, listed: dict[str, Device]) -> None:
        self._listed, now = listed, self._now()
        for plant, device in listed.items():
            node = self._nodes.setdefault(plant, DeviceNode(Memory(self._step_now()), self._presence, self._dt))
            try:
                self._serve(plant, node, device, now)
            except ValueError as error:
                log.error("cannot serve the device of %r: %s", plant, error)
                node.give_up(str(error))
                if not node.memory.actuators and (safe := device.safe_without_a_task()):
                    node.set_actuators(device.inputs, *safe)
        for plant in self._nodes.keys() - listed.keys():
            self._nodes[plant].give_up(UNLISTED)
            self._nodes[plant].set_actuators([], [], [])
        self.devices = {plant: node.serving.device for plant, node in self._nodes.items() if node.serving}
        self._leave_to_their_new_plants()
        self._dispatcher.reserve(listed)
        self._index_nodes()
        self._step: int | None = None
        self._note_change(urgent=True)

    def _serve(self, plant: str, node: DeviceNode, device: Device, now: float) -> None:
        """Serve a new entry, or else the old one. Raise a ``ValueError`` if neither fits the plant's controller."""
        fleet = self._dispatcher.fleet_of(plant)
        try:
            device.check(fleet.task, self._dt)
        except ValueError as error:
            if node.serving is None or node.serving.device == device:
                raise
            device = node.serving.device
            device.check(fleet.task, self._dt)
            log.error("kept the old device of %r: %s", plant, error)
        node.serve(device, fleet.task, device.safe_input or fleet.safe_input, now)

    def _leave_to_their_new_plants(self) -> None:
        """Drop each actuator that another plant now serves, as after a renaming."""
        served = {input.address for device in self.devices.values() for input in device.inputs}
        for node in self._nodes.values():
            node.memory.retired = [each for each in node.memory.retired if each.input.address not in served]
            if node.serving is None:
                node.memory.actuators = [each for each in node.memory.actuators if each.input.address not in served]

    def _index_nodes(self) -> None:
        """Work out what follows from the nodes, whenever those change."""
        self._memories = {plant: node.memory for plant, node in self._nodes.items()}
        self.listeners: dict[str, list[str]] = {}
        self._watchers: set[str] = set()
        for plant, node in self._nodes.items():
            device, inputs = self.devices.get(plant), [actuator.input for actuator in node.actuators]
            heard = {input.echo.topic for input in inputs if input.echo} | (device.topics() if device else set())
            watched = [*(device.sensor_topics() if device else ()), *(input.device_topic for input in inputs)]
            watching = {watcher for topic in watched if topic for watcher in watchers(topic)}
            self._watchers |= watching
            for topic in heard | watching:
                self.listeners.setdefault(topic, []).append(plant)
        self.wills: set[Command] = {
            command
            for node in self._nodes.values()
            for command in payloads([actuator.command(actuator.safe) for actuator in node.memory.actuators])
        }

    def wait(self) -> float:
        """Return the seconds until it has work."""
        return 0.0 if self._step_now() != self._step else -self._now() % self._dt

    def hear(self, topic: str, payload: bytes, *, retained: bool) -> None:
        """Take in a message on one of the ``listeners``."""
        nodes = {plant: self._nodes[plant] for plant in self.listeners[topic]}
        if topic in self._watchers:
            self._hear_of_presence(topic, payload, retained, list(nodes.values()))
        elif payload:
            age = self._presence.age(topic, payload, retained=retained)
            for plant, node in nodes.items():
                complaints = node.hear(topic, payload, age, self._now())
                if complaints and complaints != self._complaints.get((plant, topic)):
                    log.warning("skipped a message for %r on %.120r: %s", plant, topic, complaints[0])
                self._complaints[plant, topic] = complaints
        self._note_change()

    def _hear_of_presence(self, topic: str, payload: bytes, retained: bool, nodes: list[DeviceNode]) -> None:
        is_back, device_topic = self._presence.hear(topic, payload, retained=retained), topic.removesuffix(AVAILABILITY)
        for node in nodes:
            if topic.endswith(AVAILABILITY) and self._presence.is_offline(device_topic):
                node.forget_readings(device_topic)
            for actuator in node.actuators if is_back else ():
                if (own := actuator.input.device_topic) and topic in watchers(own):
                    actuator.doubt()
                    self._step = None

    def note_connection(self) -> None:
        """Trust nothing that was sent or heard before a new connection to the broker."""
        for node in self._nodes.values():
            for actuator in node.actuators:
                actuator.doubt()
        self._step = None

    def note_schedule(self, plant: str | None) -> None:
        """Have a plant, or all, decided for at the next step."""
        for name, node in self._nodes.items():
            node.memory.has_news |= plant in (None, name)

    def commands(self) -> list[Command]:
        """Return the topics and payloads that are due. It works once in each step, and again after news."""
        now = self._now()
        if (step := int(now // self._dt)) == self._step:
            return []
        self._step, commands, has_news = step, [], False
        due = {plant: reading for plant, node in self._nodes.items() if (reading := node.question(now))}
        orders = self._dispatcher.answer_readings(due)
        for plant, node in list(self._nodes.items()):
            if plant in due:
                node.answer(orders.get(plant))
            commands += payloads(node.commands(step))
            if plant in self._listed or node.actuators:
                has_news |= self._dispatcher.board.note_fault(plant, node.fault(), step)
            else:
                self._release(plant, step)
        self._note_change(urgent=has_news)
        return commands

    def _release(self, plant: str, step: int) -> None:
        del self._nodes[plant]
        self._dispatcher.board.release(plant, Fault(SERVICE_FAULT, UNLISTED), step)
        self._index_nodes()

    def parting_commands(self) -> list[Command]:
        """Return the safe input for each device that has not confirmed it, since the service is stopping."""
        step, commands = self._step_now(), []
        for plant, node in self._nodes.items():
            node.trouble = "the service has stopped"
            commands += payloads(node.parting_commands(step))
            self._dispatcher.board.note_fault(plant, node.fault(), step)
        self._note_change()
        return commands

    def is_confirmed(self) -> bool:
        """Return whether every device has said that it has its input."""
        return all(actuator.is_confirmed for node in self._nodes.values() for actuator in node.actuators)

    def _note_change(self, *, urgent: bool = False) -> None:
        clock = [self._now(), time.time()]
        self._dispatcher.of_devices = {"clock": clock, "plants": self._memories} if self._memories else {}
        self._dispatcher.note_change(urgent=urgent)

    def _now(self) -> float:
        return self._origin + time.monotonic()

    def _step_now(self) -> int:
        return int(self._now() // self._dt)
