"""Logs as people save them: bytes to text to cells to numbers to transitions."""

from .steps import read_log

__all__ = ["read_log"]
