"""From logs of readings to a model with hidden states. Its matrices are tiny, so it runs in NumPy on the host."""

from .identify import identify, least_readings
from .records import Run

__all__ = ["Run", "identify", "least_readings"]
