"""What runs at each message: the controllers, one run's memory, and the task as they see it."""

# Importing a controller's class registers its kind, so that saved ones load.
from .controller import Controller
from .explicit_policy import ExplicitController
from .grid_policy import GridController
from .initial_policy import InitialPolicy
from .lookahead import LookaheadController

__all__ = ["Controller", "ExplicitController", "GridController", "InitialPolicy", "LookaheadController"]
