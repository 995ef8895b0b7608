"""From a model and a task to a controller."""

from .grid import GridPlanner
from .multiscale import MultiscalePlanner
from .planner import Planner

__all__ = ["GridPlanner", "MultiscalePlanner", "Planner"]
