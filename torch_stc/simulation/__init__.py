"""The one closed loop."""

from .simulate import simulate

__all__ = ["simulate"]
