"""Carry a dispatcher's readings and orders over MQTT."""

from __future__ import annotations

import itertools
import logging
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .access import ReadCheck
from .broker import KEEP_ALIVE, Broker, BrokerLimits, coalescing, without_delay
from .dispatch import Dispatcher
from .gateway import Gateway
from .messages import MOST_BYTES
from .timetables import KINDS, SCHEDULE
from .wills import Wills

# In seconds.
POLL, FIRST_RETRY, LONGEST_RETRY = 0.2, 0.2, 5.0
# At its end, the service sends the safe inputs up to so many times, and waits so many seconds for each echo.
PARTING_TRIES, PARTING_WAIT = 3, 0.7
# Readings that wait for their order.
MOST_WAITING = 10_000
# The most readings that are decided at once, and the most packets that are read to find them.
LARGEST_BATCH, MOST_READ_AHEAD = 128, 5000
# The most bytes that a packet has beside its topic and its payload.
PACKET_HEADER = 10
TIMETABLE_TOPICS = (*KINDS, *(f"+/{kind}" for kind in KINDS))
ONLINE, OFFLINE = (b'{"status": "%s"}' % word for word in (b"online", b"offline"))
# The MQTT versions to try until one is accepted, and whether with a last will. Only 5 hears that an order was refused.
ATTEMPTS = (5, True), (3, True), (5, False), (3, False)

log = logging.getLogger("torch_stc")


class Service:
    """Answers ``topic/<plant>/reading`` on ``topic/<plant>/order``, and hears schedules, prices and forecasts.

    ``between_batches`` is called after each batch's orders have left, and several times a second when there is none.
    A ``gateway`` adds the topics of plain devices.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        broker: Broker,
        topic: str,
        between_batches: Callable[[], object] = int,
        gateway: Gateway | None = None,
    ) -> None:
        if not topic or set(topic) & set("+#\0") or topic.endswith("/"):
            raise ValueError(f"the topic must be a plain prefix such as plant/ovens, with no + or #; found {topic!r}")
        self._dispatcher, self._broker, self._topic = dispatcher, broker, topic
        # From the number of each subscription that the broker has not yet answered to its topics.
        self._gateway, self._asked = gateway, dict[int, list[str]]()
        self._stop_once_listening: threading.Event | None = None
        self._served, self._refusal, self._wait = False, "", FIRST_RETRY
        self._reading_topic, self._listens = f"{topic}/+/reading", False
        self._between_batches, self._own_status, self._publishes_status = between_batches, f"{topic}/status", True
        # By their topics. A broker that restarts may have lost them.
        self._statuses = {self._own_status: ONLINE}
        self._unsent: deque[tuple[str, bytes]] = deque()
        self._jobs: deque[Callable[[], None]] = deque()
        # Each plant's readings that wait, in the order of the plants' turns.
        self._readings: dict[str, deque[bytes]] = {}
        self._waiting = 0
        # From the number of each order that the broker has not yet acknowledged to its topic.
        self._in_flight: dict[int, str] = {}
        self._limits, self._wills = BrokerLimits(), Wills(broker)
        self._check = ReadCheck(topic, lambda topic: self._client.publish(topic, qos=self._limits.qos).mid)
        self._use_version(5)

    def _use_version(self, version: int, with_will: bool = True) -> None:
        """Make the client, for MQTT 5 or 3."""
        self._version, self._with_will, self._client = version, with_will, self._broker.client(version)
        from paho.mqtt import packettypes, properties

        self._client.max_inflight_messages_set(0)
        self._client.on_socket_open, self._client.on_connect = without_delay, self._on_connect
        self._client.on_subscribe, self._client.on_message = self._on_subscribe, self._on_message
        self._client.on_publish = self._on_publish
        # By default a broker hands over only a few readings at a time, which would keep each batch that small.
        asked = properties.Properties(packettypes.PacketTypes.CONNECT)
        asked.ReceiveMaximum = MOST_WAITING
        address = self._broker.host, self._broker.port
        self._client.connect_async(*address, KEEP_ALIVE, properties=asked if version == 5 else None)

    def soon(self, job: Callable[[], None]) -> None:
        """Have a job done between two readings. A signal's handler may call this."""
        self._jobs.append(job)

    def reload(self, path: Path) -> None:
        """Read the controllers and any devices again."""
        self._dispatcher.reload(path)
        if self._gateway is None:
            self._unsent.extend(self._new_statuses())
        else:
            before = set(self._gateway.listeners)
            self._gateway.reload()
            self._subscribe(sorted(self._gateway.listeners.keys() - before))

    def _subscribe(self, topics: list[str]) -> None:
        from paho.mqtt.subscribeoptions import SubscribeOptions

        # A timetable that the broker retains need not be kept in the state, but only MQTT 5 tells which those are.
        timetables = {f"{self._topic}/{each}" for each in TIMETABLE_TOPICS}
        asked = [
            (topic, SubscribeOptions(1, retainAsPublished=topic in timetables) if self._version == 5 else 1)
            for topic in topics
        ]
        if asked and (number := self._client.subscribe(asked)[1]) is not None:
            self._asked[number] = topics

    def run(self, stop: threading.Event, *, only_to_part: bool = False) -> None:
        """Serve until ``stop`` is set. A first connection that fails is an error, and later ones are tried again.

        However it ends, any devices get their safe inputs. It may connect only for that.
        """
        attempts, self._stop_once_listening = iter(ATTEMPTS[1:]), stop if only_to_part else None
        try:
            while reason := self._connect_and_serve(stop):
                if self._served:
                    log.warning("no connection to %s (%s); trying again in %g s", self._broker, reason, self._wait)
                    self._between_batches()
                    stop.wait(self._wait)
                    self._wait = min(2 * self._wait, LONGEST_RETRY)
                elif (attempt := next(attempts, None)) is not None:
                    self._client.disconnect()
                    self._use_version(*attempt)
                else:
                    raise ConnectionError(
                        f"cannot serve on {self._broker}: {reason}. Check the address, and the broker's TLS, password "
                        "and access rules"
                    )
        finally:
            if self._gateway is not None and self._served:
                self._part(self._gateway)
            self._send()
            # A broker publishes no last will after a clean end.
            if self._served:
                self._client.publish(self._own_status, OFFLINE, retain=self._limits.retains)
            self._client.disconnect()
            self._dispatcher.close()

    def _part(self, gateway: Gateway) -> None:
        """Send the safe inputs, and withdraw the wills if the broker has taken those."""
        for _ in range(PARTING_TRIES):
            self._unsent.extend([*gateway.parting_commands(), *self._new_statuses()])
            deadline = time.monotonic() + PARTING_WAIT
            while time.monotonic() < deadline and (self._unsent or self._in_flight or not gateway.is_confirmed()):
                self._send()
                if self._client.loop(PARTING_WAIT / 10):
                    log.error("no connection to %s, so only the broker's wills can send the safe inputs", self._broker)
                    return
        self._wills.withdraw()

    def _connect_and_serve(self, stop: threading.Event) -> str:
        """Return why the connection ended, or nothing if it was asked to."""
        self._refusal, self._listens, retained = "", False, self._limits.retains
        if self._with_will:
            self._client.will_set(self._own_status, OFFLINE, retain=retained)
        try:
            if not stop.is_set():
                self._client.reconnect()
            while not stop.is_set() and not self._turn():
                pass
        except OSError as error:
            return str(error)
        if retained and not self._limits.retains and self._refusal:
            return self._connect_and_serve(stop)
        return "" if stop.is_set() else self._refusal or "the connection was closed"

    def _turn(self) -> bool:
        """Send, listen, and answer a batch. Return whether the connection has ended."""
        with coalescing(self._client.socket()):
            self._send()
        # No batch is decided while the orders of the last still wait.
        is_ready = bool(self._readings) and not self._unsent
        wait = (
            0 if is_ready else POLL if self._gateway is None or not self._listens else min(POLL, self._gateway.wait())
        )
        if self._client.loop(wait) or self._refusal:
            return True
        self._check.poll()
        self._between_batches()
        while self._jobs:
            self._jobs.popleft()()
        if is_ready:
            with coalescing(self._client.socket()):
                batch = self._next_batch()
            self._answer(batch)
        if self._stop_once_listening is not None:
            if self._listens:
                self._stop_once_listening.set()
        elif self._gateway is not None and self._listens:
            self._wills.keep(self._gateway.wills, self._version, self._limits.qos)
            self._unsent.extend([*self._gateway.commands(), *self._new_statuses()])
        return False

    def _next_batch(self) -> list[tuple[str, bytes]]:
        """Return the oldest reading of each plant whose turn it is, of those that have come. It waits for none."""
        for _ in range(MOST_READ_AHEAD):
            connection: Any = self._client.socket()
            has_more = connection and (
                getattr(connection, "pending", int)() or select.select([connection], [], [], 0)[0]
            )
            if not has_more or len(self._readings) >= LARGEST_BATCH or self._client.loop_read():
                break
        batch = []
        for plant in list(itertools.islice(self._readings, LARGEST_BATCH)):
            waiting = self._readings.pop(plant)
            batch.append((plant, waiting.popleft()))
            if waiting:
                self._readings[plant] = waiting
        self._waiting -= len(batch)
        return batch

    def _answer(self, batch: list[tuple[str, bytes]]) -> None:
        for (plant, _), order in zip(batch, self._dispatcher.answer_all(batch), strict=True):
            if order is not None:
                self._unsent.append((f"{self._topic}/{plant}/order", order))
        self._unsent.extend(self._new_statuses())

    def _new_statuses(self) -> list[tuple[str, bytes]]:
        """Take them out of the dispatcher. An empty one ends a plant's."""
        news = []
        while self._dispatcher.statuses:
            plant, status = self._dispatcher.statuses.popitem()
            news.append((f"{self._topic}/{plant}/status", status))
            self._statuses[news[-1][0]] = status
            if not status:
                del self._statuses[news[-1][0]]
        return news

    def _send(self) -> None:
        """Publish as much as the broker takes. Inside a callback the client would hold it back while it reads."""
        while self._unsent and len(self._in_flight) < self._limits.in_flight:
            (topic, payload), limits = self._unsent.popleft(), self._limits
            is_status = topic.endswith("/status")
            if is_status and not self._publishes_status and topic != self._own_status:
                continue
            try:
                if len(topic.encode()) + len(payload) + PACKET_HEADER > limits.packet_bytes:
                    raise ValueError(f"the broker takes packets of only {limits.packet_bytes} bytes")
                sent = self._client.publish(topic, payload, limits.qos, retain=is_status and limits.retains)
            except ValueError as error:
                log.error("could not publish on %.120r: %s", topic, error)
                continue
            if limits.qos:
                self._in_flight[sent.mid] = topic

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"the broker answered {str(reason)!r}"
            self._limits = self._limits._replace(retains=self._limits.retains and reason != "Retain not supported")
            return
        self._limits = BrokerLimits.of(properties, self._limits.retains or self._version == 5)
        if not self._limits.qos:
            log.warning("the broker takes only QoS 0, so an order can be lost without notice")
        if not self._limits.retains:
            log.warning("the broker retains nothing, so a status is heard only by those who listen when it changes")
        if not self._with_will:
            log.warning("the broker refuses a last will on %s, so nobody is told if the service dies", self._own_status)
        # Retained schedules and forecasts then come before the first reading.
        of_devices = [] if self._gateway is None else self._gateway.listeners
        self._subscribe([*(f"{self._topic}/{each}" for each in TIMETABLE_TOPICS), *of_devices, self._reading_topic])
        self._new_statuses()
        self._unsent.extend(self._statuses.items())
        if self._gateway is not None:
            self._gateway.note_connection()

    def _on_subscribe(self, client: Any, data: Any, number: Any, reasons: Any, properties: Any) -> None:
        for topic, reason in zip(self._asked.pop(number, ()), reasons, strict=False):
            if topic != self._reading_topic:
                if reason.is_failure:
                    log.warning("the broker's access rules keep %s from the service", topic)
            elif reason.is_failure:
                self._refusal = "the broker refused the subscription"
            else:
                self._served, self._listens, self._wait = True, True, FIRST_RETRY
                self._check.subscribed()
                log.info("serving %s on %s", topic, self._broker)

    def _on_publish(self, client: Any, data: Any, number: int, reason: Any, properties: Any) -> None:
        topic = self._in_flight.pop(number, None)
        if topic == self._own_status and reason.is_failure:
            log.warning("the broker refuses %s, so nobody is told if the service dies", topic)
        elif topic is not None and reason.is_failure and topic.endswith("/status"):
            if self._publishes_status:
                log.warning("the broker refuses %s/+/status, so only orders have the status", self._topic)
            self._publishes_status = False
        elif topic is not None and reason.is_failure:
            log.error(
                "the broker refused the order on %.120r (%s); its access rules must let the service write there",
                topic,
                reason,
            )
        elif number == self._check.number and self._version == 5 and self._limits.qos and not reason.is_failure:
            self._check.accepted()

    def _on_message(self, client: Any, data: Any, message: Any) -> None:
        if self._gateway is not None and message.topic in self._gateway.listeners:
            self._check.heard()
            self._gateway.hear(message.topic, message.payload, retained=message.retain)
            return
        *named, kind = message.topic.removeprefix(f"{self._topic}/").split("/")
        plant = named[0] if named else None
        # A topic of a device that has left the file is still heard.
        if not message.topic.startswith(f"{self._topic}/") or len(named) > 1:
            return
        if kind in KINDS:
            is_new = self._dispatcher.timetables.take(kind, plant, message.payload, retained=message.retain)
            if is_new:
                self._dispatcher.note_change()
            if is_new and kind == SCHEDULE and self._gateway is not None:
                self._gateway.note_schedule(plant)
        elif plant is not None and kind == "reading":
            self._on_reading(plant, message)

    def _on_reading(self, plant: str, message: Any) -> None:
        self._check.heard()
        if message.topic == self._check.topic:
            return
        if self._gateway is not None and plant in self._gateway.devices:
            log.warning("skipped a reading of %.80r: --devices says where its readings come from", plant)
        elif message.retain:
            log.warning("skipped a reading of %.80r: the broker had retained it, so its age is unknown", plant)
        elif len(self._readings) >= MOST_WAITING or (self._waiting >= MOST_WAITING and plant in self._readings):
            log.warning("skipped a reading of %.80r: %d are waiting; distil the controller", plant, MOST_WAITING)
        else:
            self._readings.setdefault(plant, deque()).append(message.payload[: MOST_BYTES + 1])
            self._waiting += 1
