"""All that exists only for older files."""

from .migration import current, rename_tensors

__all__ = ["current", "rename_tensors"]
