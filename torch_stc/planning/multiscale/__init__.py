"""The default planner and its controller."""

from .controller import LookaheadController
from .planner import MultiscalePlanner, spaced_holds

__all__ = ["LookaheadController", "MultiscalePlanner", "spaced_holds"]
