"""Settings of the process and of its socket that shorten the wait for an order."""

from __future__ import annotations

import contextlib
import gc
import socket
from collections.abc import Iterator
from typing import Any

# In collections of the middle generation. Python takes 10.
FULL_COLLECTION_EVERY = 1000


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
