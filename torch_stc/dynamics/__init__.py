"""The learned model: Gaussian processes, their fitting, and moment matching."""

from .kernel import Hyperparameters
from .model import GPDynamics
from .observer import Observer

__all__ = ["GPDynamics", "Hyperparameters", "Observer"]
