"""Pictures. Each function returns a matplotlib ``Figure``, and imports matplotlib only when called."""

from .maps import plot_maps
from .runs import plot_phase, plot_runs

__all__ = ["plot_maps", "plot_phase", "plot_runs"]
