"""Read a logged table: bytes to text, to rows of cells, to numbers, to pairs of consecutive steps."""

from .layout import Column
from .pairing import read_log

__all__ = ["Column", "read_log"]
