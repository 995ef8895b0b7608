"""From a model to a controller: RBF modules, the planners and their controllers."""

from .controller import Controller
from .grid import GridPlanner
from .multiscale import MultiscalePlanner
from .planner import Planner

__all__ = ["Controller", "GridPlanner", "MultiscalePlanner", "Planner"]
