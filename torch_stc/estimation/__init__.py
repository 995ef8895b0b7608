"""What runs between a reading and a belief: the filter, the sensors' health, and the test for drift."""

from .prediction import Belief, Predictor

__all__ = ["Belief", "Predictor"]
