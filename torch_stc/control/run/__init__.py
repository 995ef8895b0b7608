"""A run of a controller: its state, and the one step that answers a message."""

from .message import Message, Report
from .runtime import RunState, Runtime
from .step import step

__all__ = ["Message", "Report", "RunState", "Runtime", "step"]
