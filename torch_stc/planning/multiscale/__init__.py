"""The default planner and its controller."""

from .controller import LookaheadController
from .planner import MultiscalePlanner

__all__ = ["LookaheadController", "MultiscalePlanner"]
