"""Have the broker send the safe inputs if the service dies. A connection has one will, so each command gets one."""

from __future__ import annotations

import contextlib
import itertools
import logging
import math
import time
from typing import Any

from .broker import KEEP_ALIVE, Broker

# The seconds between two looks at the connections, and how many of those a process can keep open beside its own.
PERIOD, MOST_WILLS = 2.0, 500

log = logging.getLogger("torch_stc")


class Wills:
    """They are kept alive by the service's own loop, so a service that hangs counts as dead."""

    def __init__(self, broker: Broker) -> None:
        self._broker, self._numbers, self._next_look = broker, itertools.count(1), -math.inf
        self._commands: set[tuple[str, bytes]] = set()
        self._clients: dict[tuple[str, bytes], Any] = {}
        self._was_refused = False

    def keep(self, commands: set[tuple[str, bytes]], version: int, qos: int) -> None:
        """Have a connection for each of these topics and payloads, and for no other."""
        if commands != self._commands:
            self._replace(commands, version, qos)
        elif time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + PERIOD
        for client in self._clients.values():
            with contextlib.suppress(OSError):
                if client.loop_read() or client.loop_misc():
                    client.reconnect()

    def withdraw(self) -> None:
        self._replace(set(), 0, 0)

    def _replace(self, commands: set[tuple[str, bytes]], version: int, qos: int) -> None:
        self._commands, kept = commands, set(sorted(commands)[:MOST_WILLS])
        if len(commands) > MOST_WILLS:
            log.error("only %d devices get the safe input if the service dies; split them over services", MOST_WILLS)
        for command in self._clients.keys() - kept:
            client = self._clients.pop(command)
            # Closing a socket with unread data resets it, and the broker could miss the clean end.
            client.loop_read()
            client.disconnect()
        for command in kept - self._clients.keys():
            client = self._clients[command] = self._broker.client(version, f"-will-{next(self._numbers)}")
            client.on_connect = self._on_connect
            client.will_set(*command, qos)
            client.connect_async(self._broker.host, self._broker.port, KEEP_ALIVE)

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure and not self._was_refused:
            self._was_refused = True
            log.error(
                "the broker refuses further connections (%s), so no safe input goes out if the service dies", reason
            )
