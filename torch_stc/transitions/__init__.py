"""The data, and reading logs: bytes to text to cells to numbers to transitions."""

from .data import Transitions, check_transitions

__all__ = ["Transitions", "check_transitions"]
