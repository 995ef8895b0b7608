"""Out of Python: an explicit policy, its C source, and an MQTT service."""

# Importing the class registers its kind, so that saved ones load.
from .explicit import ExplicitController

__all__ = ["ExplicitController"]
