"""Settings of the process and of its socket that shorten the wait for an order."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import platform
import socket
from collections.abc import Iterator
from typing import Any

# In collections of the middle generation. Python takes 10.
FULL_COLLECTION_EVERY = 1000
# glibc's options, and their bytes: the free memory that it keeps, and the largest block that it takes from that.
MALLOC_OPTIONS = {-1: 2**28, -3: 2**25}


def tune_process() -> None:
    """For a process that does nothing but serve.

    A full collection of garbage halts a large fleet for a good part of a second. And memory that goes back to the
    system after each batch costs the next a fifth of its time.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, FULL_COLLECTION_EVERY)
    if platform.libc_ver()[0] == "glibc":
        for option, size in MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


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
