"""Episodes, exploration, diagnosis and saving."""

from .learner import MODEL_POINTS, Learner

__all__ = ["Learner", "MODEL_POINTS"]
