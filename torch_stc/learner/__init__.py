"""Episodes, exploration, diagnosis and saving."""

from .learner import Learner
from .modelling import MODEL_POINTS

__all__ = ["Learner", "MODEL_POINTS"]
