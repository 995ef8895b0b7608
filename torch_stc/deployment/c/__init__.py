"""Export a controller as C99 for a microcontroller."""

from .export import export_c

__all__ = ["export_c"]
