"""The default controller: a receding horizon over sequences of holds."""

from .controller import RecedingController

__all__ = ["RecedingController"]
