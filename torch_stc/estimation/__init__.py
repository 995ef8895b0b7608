"""From readings to a state: identification, and the filter."""

from .motion import Belief, Motion
from .tracker import Tracker

__all__ = ["Belief", "Motion", "Tracker"]
