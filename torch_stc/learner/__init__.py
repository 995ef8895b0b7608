"""The learning loop: episodes, exploration, diagnosis and saving."""

from .learner import Learner

__all__ = ["Learner"]
