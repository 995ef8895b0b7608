"""The file that keeps the service's state: when it is written, and what becomes of a bad one."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..._compat import current_service
from ..._core import archive

# In seconds. It is written at most once in the first. A large one waits so many times as long as writing it takes,
# up to the second.
SHORTEST_WAIT, LONGEST_WAIT, WAIT_PER_WRITE = 0.5, 3.0, 10.0
KIND = "service's state"

log = logging.getLogger("torch_stc")


class StateFile:
    """Keeps what ``pack`` returns. Each write replaces the file in one step."""

    def __init__(self, path: archive.FilePath, pack: Callable[[], dict[str, Any]]) -> None:
        self._path, self._pack = archive.check_writable(path), pack
        self._is_behind, self._has_failed, self._next_write = False, False, 0.0

    def resume(self, restore: Callable[[dict[str, Any]], None]) -> None:
        """Give any content to ``restore``. A file that it refuses is kept under another name."""
        if not self._path.exists():
            return
        try:
            archive.read(self._path, (KIND,), restore)
        except Exception as error:
            kept = archive.keep_aside(self._path)
            self._path.unlink()
            log.error("began with no runs, since %s cannot be resumed: %s; it is kept as %s", self._path, error, kept)

    def note_change(self, *, urgent: bool) -> None:
        """Take note that there is something new to write. If it is ``urgent``, write it now."""
        self._is_behind = True
        if urgent:
            self.write()

    def write_if_due(self) -> None:
        if time.monotonic() >= self._next_write:
            self.write()

    def write(self) -> None:
        """Write anything new. A failure is logged once, and the next write tries again."""
        if not self._is_behind:
            return
        start = time.monotonic()
        try:
            archive.write(self._path, KIND, self._pack())
            self._is_behind = self._has_failed = False
        except OSError as error:
            if not self._has_failed:
                log.error("could not write to %s, but orders go on: %s", self._path, error)
            self._has_failed = True
        self._next_write = start + min(max(WAIT_PER_WRITE * (time.monotonic() - start), SHORTEST_WAIT), LONGEST_WAIT)


def remembered_devices(path: Path | None) -> dict[str, Any]:
    """Return what a file holds of the gateway, if it can be read. The file stays as it is."""
    if path is None:
        return {}
    try:
        return archive.read(path, (KIND,), lambda content: json.loads(current_service(content)["devices"]))
    except (OSError, ValueError):
        return {}
