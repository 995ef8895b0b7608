"""What runs at each message: the controllers, one run's memory, and the task as they see it."""

# Importing a controller's class registers its kind, so that saved ones load.
from .controller import Controller
from .policies.explicit import ExplicitController
from .policies.grid import GridController
from .policies.receding import RecedingController

__all__ = ["Controller", "ExplicitController", "GridController", "RecedingController"]
