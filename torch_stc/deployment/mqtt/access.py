"""Notice access rules that keep readings from the service. A broker may grant a subscription and deliver nothing."""

from __future__ import annotations

import logging
import time
import uuid
from collections.abc import Callable

# In seconds: how long the service waits for a first reading, and then for its own test message.
QUIET, ECHO = 1.0, 2.0

log = logging.getLogger("torch_stc")


class ReadCheck:
    """If no reading comes at first, sends one test message to a reading's topic, and sees whether that comes back.

    Args:
        prefix: Of the topics.
        publish: Sends an empty message to a topic, and returns its number.
    """

    def __init__(self, prefix: str, publish: Callable[[str], int]) -> None:
        self.topic, self._prefix, self._publish = f"{prefix}/access-check-{uuid.uuid4().hex}/reading", prefix, publish
        self.number: int | None = None
        self._due: float | None = None
        self._done = self._accepted = False

    def subscribed(self) -> None:
        self._due = time.monotonic() + (QUIET if self.number is None else ECHO)

    def heard(self) -> None:
        self._done = True

    def accepted(self) -> None:
        """Note that the broker has let the test message in, which only MQTT 5 tells."""
        self._accepted = True

    def poll(self) -> None:
        if self._done or self._due is None or time.monotonic() < self._due:
            return
        if self.number is None:
            self.number, self._due = self._publish(self.topic), time.monotonic() + ECHO
            return
        self._done = True
        if self._accepted:
            log.error(
                "the broker's access rules keep readings from the service; let it read %s/+/reading", self._prefix
            )
        else:
            log.warning(
                "no reading has come yet, and a test message did not come back. If plants are sending, check that the "
                "broker's access rules let the service read %s/+/reading and write %s/+/order",
                self._prefix,
                self._prefix,
            )
