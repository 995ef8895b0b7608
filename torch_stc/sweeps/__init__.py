"""Learn over many prices and seeds, to see what fewer messages cost."""

from .result import Sweep
from .runner import sweep

__all__ = ["Sweep", "sweep"]
