"""Learn self-triggered controllers with Gaussian processes, in PyTorch."""

from . import baselines, plants, plotting
from .control import Controller
from .costs import PolynomialCost, QuadraticCost, SaturatingCost
from .dynamics import GPDynamics, Hyperparameters
from .exceptions import ConvergenceWarning, DataError, DataWarning, RunWarning, SetpointWarning
from .gaussian import Gaussian
from .learner import Learner
from .planning import GridPlanner, MultiscalePlanner
from .plants import Plant
from .simulation import simulate
from .sweeps import Sweep, sweep
from .task import Task
from .trajectory import Trajectory
from .transitions import Transitions
from .validation import Validation
from .validation.certificate import Certificate, certify
from .validation.evaluation import Evaluation, evaluate

__version__ = "0.6.0"

__all__ = [
    "Certificate",
    "Controller",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Evaluation",
    "GPDynamics",
    "Gaussian",
    "GridPlanner",
    "Hyperparameters",
    "Learner",
    "MultiscalePlanner",
    "Plant",
    "PolynomialCost",
    "QuadraticCost",
    "RunWarning",
    "SaturatingCost",
    "SetpointWarning",
    "Sweep",
    "Task",
    "Trajectory",
    "Transitions",
    "Validation",
    "baselines",
    "certify",
    "evaluate",
    "plants",
    "plotting",
    "simulate",
    "sweep",
]
