"""From a controller that searches to an explicit policy that imitates it."""

from .imitation import distil

__all__ = ["distil"]
