"""Every check of the data and of the model, with their warnings, and the evaluation of a controller."""

from .adequacy import check_adequate, least_transitions
from .findings import diagnose
from .screening import ScreenedData

__all__ = ["ScreenedData", "check_adequate", "diagnose", "least_transitions"]
