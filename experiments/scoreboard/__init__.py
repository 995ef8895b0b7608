"""Every benchmark of control quality and forecasting, beside the committed figures. Run it with ``make scoreboard``."""

from .figures import HIGHER, LOWER, Column, Table
from .trials import Benchmark

__all__ = ["HIGHER", "LOWER", "Benchmark", "Column", "Table"]
