"""Learn self-triggered controllers with Gaussian processes, in PyTorch."""

from . import baselines, plants
from .costs import PolynomialCost, QuadraticCost, SaturatingCost
from .dynamics import GPDynamics, Hyperparameters
from .exceptions import ConvergenceWarning, DataError, DataWarning, RunWarning, SetpointWarning
from .gaussian import Gaussian
from .learner import Learner
from .planning import Controller, GridPlanner, MultiscalePlanner
from .plants import Plant
from .simulation import simulate
from .task import Task
from .trajectory import Trajectory
from .transitions import Transitions

__version__ = "0.1.0"
