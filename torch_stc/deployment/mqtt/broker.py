"""Where the broker is, a client for it, and the settings that shorten the wait for an order."""

from __future__ import annotations

import contextlib
import gc
import math
import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# In seconds.
KEEP_ALIVE = 30
# Orders that wait for the broker, unless it states its own limit.
MOST_IN_FLIGHT = 10_000
# In collections of the middle generation. Python takes 10.
FULL_COLLECTION_EVERY = 1000


@dataclass(frozen=True)
class Broker:
    """Where to connect, and as whom."""

    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    client_id: str = ""

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def client(self, version: int, suffix: str = "") -> Any:
        """Return one for MQTT 5 or 3 that has not connected yet. Any ``client_id`` gets the ``suffix``."""
        try:
            from paho.mqtt import client, enums
        except ImportError as error:
            raise ImportError('the service needs paho-mqtt 2.2; run pip install ".[mqtt]" in a clone') from error
        protocol = client.MQTTv5 if version == 5 else client.MQTTv311
        new = client.Client(
            enums.CallbackAPIVersion.VERSION2, self.client_id and self.client_id + suffix, protocol=protocol
        )
        if self.username is not None:
            new.username_pw_set(self.username, self.password)
        if self.tls is not None:
            new.tls_set_context(self.tls)
        return new


class BrokerLimits(NamedTuple):
    """What a broker has said that it takes (MQTT 5, 3.2.2.3)."""

    in_flight: int = MOST_IN_FLIGHT
    qos: int = 1
    retains: bool = True
    packet_bytes: float = math.inf

    @classmethod
    def of(cls, properties: Any, retains: bool) -> BrokerLimits:
        names = "ReceiveMaximum", "MaximumQoS", "RetainAvailable", "MaximumPacketSize"
        return cls._make(map(getattr, [properties] * len(names), names, cls(retains=retains)))


def tune_process() -> None:
    """For a process that does nothing but serve. A full collection of garbage would halt a large fleet."""
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, FULL_COLLECTION_EVERY)


def without_delay(client: Any, data: Any, connection: Any) -> None:
    """Send small packets at once. Otherwise Nagle's algorithm holds each order back for tens of milliseconds."""
    _set(connection, "TCP_NODELAY", True)


@contextlib.contextmanager
def coalescing(connection: Any) -> Iterator[None]:
    """Let the packets that are sent meanwhile leave together, where the system can."""
    _set(connection, "TCP_CORK", True)
    try:
        yield
    finally:
        _set(connection, "TCP_CORK", False)


def _set(connection: Any, option: str, value: bool) -> None:
    if connection is not None and hasattr(socket, option):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
