"""The default planner and its controller."""

from .controller import LookaheadController
from .draft import spaced_holds
from .planner import MultiscalePlanner

__all__ = ["LookaheadController", "MultiscalePlanner", "spaced_holds"]
