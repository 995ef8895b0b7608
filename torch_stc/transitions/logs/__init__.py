"""Read a logged table: bytes to text, to rows of cells, to numbers, to consecutive steps."""

from .layout import Column
from .reader import read_log
from .request import Request

__all__ = ["Column", "Request", "read_log"]
