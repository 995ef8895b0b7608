"""Carry a dispatcher's readings and orders over MQTT."""

from __future__ import annotations

import contextlib
import logging
import socket
import ssl
import threading
from dataclasses import dataclass, field
from typing import Any

from .dispatch import Dispatcher

# In seconds.
KEEP_ALIVE, POLL, FIRST_RETRY, LONGEST_RETRY = 30, 0.2, 0.2, 5.0

log = logging.getLogger("torch_stc")


@dataclass(frozen=True)
class Broker:
    """Where to connect, and as whom."""

    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Service:
    """Answers ``topic/<plant>/reading`` on ``topic/<plant>/order``, at QoS 1."""

    def __init__(self, dispatcher: Dispatcher, broker: Broker, topic: str) -> None:
        if not topic or set(topic) & set("+#\0") or topic.endswith("/"):
            raise ValueError(f"the topic must be a plain prefix such as plant/ovens, with no + or #; found {topic!r}")
        try:
            from paho.mqtt import client, enums
        except ImportError as error:
            raise ImportError('the service needs paho-mqtt 2; run pip install ".[mqtt]" in a clone') from error
        self._dispatcher, self._broker, self._topic = dispatcher, broker, topic
        self._served, self._refusal, self._wait = False, "", FIRST_RETRY
        self._client = client.Client(enums.CallbackAPIVersion.VERSION2)
        self._client.on_socket_open, self._client.on_connect = _without_delay, self._on_connect
        self._client.on_subscribe, self._client.on_message = self._on_subscribe, self._on_message
        if broker.username is not None:
            self._client.username_pw_set(broker.username, broker.password)
        if broker.tls is not None:
            self._client.tls_set_context(broker.tls)

    def run(self, stop: threading.Event) -> None:
        """Serve until ``stop`` is set. A first connection that fails is an error, and later ones are tried again."""
        self._client.connect_async(self._broker.host, self._broker.port, KEEP_ALIVE)
        try:
            while reason := self._connect_and_serve(stop):
                if not self._served:
                    raise ConnectionError(
                        f"cannot serve on {self._broker}: {reason}. Check the address, and the broker's TLS, password "
                        "and access rules"
                    )
                log.warning("no connection to %s (%s); trying again in %g s", self._broker, reason, self._wait)
                stop.wait(self._wait)
                self._wait = min(2 * self._wait, LONGEST_RETRY)
        finally:
            self._client.disconnect()
            self._dispatcher.close()

    def _connect_and_serve(self, stop: threading.Event) -> str:
        """Return why the connection ended, or nothing if it was asked to."""
        self._refusal = ""
        try:
            if not stop.is_set():
                self._client.reconnect()
            while not stop.is_set():
                if self._client.loop(POLL) or self._refusal:
                    return self._refusal or "the connection was closed"
        except OSError as error:
            return str(error)
        return ""

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"the broker answered {str(reason)!r}"
        else:
            client.subscribe(f"{self._topic}/+/reading", qos=1)

    def _on_subscribe(self, client: Any, data: Any, number: Any, reasons: Any, properties: Any) -> None:
        if reasons[0].is_failure:
            self._refusal = "the broker refused the subscription"
        else:
            self._served, self._wait = True, FIRST_RETRY
            log.info("serving %s/+/reading on %s", self._topic, self._broker)

    def _on_message(self, client: Any, data: Any, message: Any) -> None:
        plant = message.topic.split("/")[-2]
        if message.retain:
            log.warning("skipped a reading of %.80r: the broker had retained it, so its age is unknown", plant)
            return
        try:
            if order := self._dispatcher.answer(plant, message.payload):
                client.publish(f"{self._topic}/{plant}/order", order, qos=1)
        except Exception:
            # One plant's trouble must not leave the others without orders.
            log.exception("failed on a reading of %.80r", plant)


def _without_delay(client: Any, data: Any, connection: Any) -> None:
    """Send small packets at once. Otherwise Nagle's algorithm holds each order back for tens of milliseconds."""
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
