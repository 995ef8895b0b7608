"""The library's own errors and warnings."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class DataError(ValueError):
    """The transitions cannot support a controller."""


class NotLearnedError(RuntimeError, AttributeError):
    """A learner was asked for a result that it does not have yet."""


class DataWarning(UserWarning):
    """Rows were dropped or left out, the data say little, or the model explains them poorly."""


class ConvergenceWarning(UserWarning):
    """Value iteration stopped before it converged."""


class SetpointWarning(UserWarning):
    """By the learned model, no allowed input holds the plant at the setpoint."""


class RunWarning(UserWarning):
    """A run ended early or failed, a controller falls short on its own model, or its C may not work."""


_deferred: ContextVar[list[Warning] | None] = ContextVar("deferred", default=None)


def warn(warning: Warning) -> None:
    """Issue a warning, or hand it to the enclosing ``deferred_warnings``."""
    held = _deferred.get()
    if held is None:
        warnings.warn(warning, stacklevel=_level_of_the_user())
    else:
        held.append(warning)


def _level_of_the_user() -> int:
    """Return how far up the stack the user's own call lies. Python shows a warning once for each such line."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_stc", "torch"):
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def deferred_warnings() -> Iterator[list[Warning]]:
    """Collect this library's warnings, leaving the process-wide filters alone."""
    held: list[Warning] = []
    token = _deferred.set(held)
    try:
        yield held
    finally:
        _deferred.reset(token)
