"""Every check of the data, the model and the plan, their verdict, and the evaluation of a controller."""

from .adequacy import check_adequate, least_transitions
from .evidence import Evidence
from .report import Validation
from .screening import ScreenedData

__all__ = ["Evidence", "ScreenedData", "Validation", "check_adequate", "least_transitions"]
