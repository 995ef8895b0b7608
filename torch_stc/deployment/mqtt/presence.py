"""What zigbee2mqtt says of whether a device is there, and of how old its message is."""

from __future__ import annotations

import contextlib
import json
import math
import time

from dateutil import parser

from .messages import MOST_BYTES, is_number

AVAILABILITY, BRIDGE = "/availability", "/bridge/state"
# A time of day may be cut to whole seconds.
STAMP_RESOLUTION = 1.0


def watchers(topic: str) -> list[str]:
    """Return the topics that can call a device's offline: its own, and then that of each bridge it could be behind."""
    levels = topic.split("/")
    return [topic + AVAILABILITY, *("/".join(levels[:count]) + BRIDGE for count in range(1, len(levels)))]


class Presence:
    """It keeps nothing through a restart, since the broker retains what it listens to."""

    def __init__(self) -> None:
        self._offline: set[str] = set()
        # For each bridge that has restarted, the topics that have had a message since.
        self._heard_since_restart: dict[str, set[str]] = {}

    def hear(self, topic: str, payload: bytes, *, retained: bool) -> bool:
        """Take in a message on one of the ``watchers``. Return whether something has come back."""
        was_offline = topic in self._offline
        if b"offline" in payload[:100].lower():
            self._offline.add(topic)
            return False
        self._offline.discard(topic)
        if (is_back := was_offline or not retained) and topic.endswith(BRIDGE):
            self._heard_since_restart[topic] = set()
        return is_back

    def is_offline(self, topic: str) -> bool:
        return not self._offline.isdisjoint(watchers(topic))

    def age(self, topic: str, payload: bytes, *, retained: bool) -> float | None:
        """Return the seconds since the device said this, or None if it is retained and does not tell.

        It is infinite for what comes from a bridge's cache: the state of a device that is offline, and the first of
        each after a restart.
        """
        restarts = [self._heard_since_restart[each] for each in watchers(topic) if each in self._heard_since_restart]
        is_first = any(topic not in heard for heard in restarts)
        for heard in restarts:
            heard.add(topic)
        if self.is_offline(topic):
            return math.inf
        if (seen := _last_seen(payload)) is not None and (age := time.time() - seen) >= 0:
            return age
        return None if retained else math.inf if is_first else 0.0


def _last_seen(payload: bytes) -> float | None:
    """Return it in Unix seconds. It is written in ISO 8601, or in milliseconds."""
    with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        seen = json.loads(payload[:MOST_BYTES])["last_seen"]
        return seen / 1000 if is_number(seen) else parser.isoparse(seen).timestamp()
    return None
