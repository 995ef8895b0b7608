"""The data: measured steps of a plant. ``logs`` reads them from files."""

from .data import Transitions, check_transitions

__all__ = ["Transitions", "check_transitions"]
