"""From readings to a state: identification, and the filter."""

from .estimator import Estimator
from .prediction import Belief, Predictor

__all__ = ["Belief", "Predictor", "Estimator"]
