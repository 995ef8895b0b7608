from .costs import *
from .gaussian import Gaussian
from .task import Task
from .transitions import Transitions
from .dynamics import *

__version__ = "0.1.0"
