"""The paper's planner and its controller."""

from .controller import GridController
from .planner import GridPlanner

__all__ = ["GridController", "GridPlanner"]
