"""All that exists only for older files."""

from .migration import current, current_service, rename_tensors

__all__ = ["current", "current_service", "rename_tensors"]
