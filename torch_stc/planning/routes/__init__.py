"""Trajectory optimisation, for starts from which linear feedback cannot reach the setpoint, as in a swing-up."""

from .optimisation import find_reference

__all__ = ["find_reference"]
