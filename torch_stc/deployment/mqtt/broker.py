"""Where the broker is, what it takes, and a client for it."""

from __future__ import annotations

import math
import ssl
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# In seconds.
KEEP_ALIVE = 30
# Orders that wait for the broker, unless it states its own limit.
MOST_IN_FLIGHT = 10_000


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
