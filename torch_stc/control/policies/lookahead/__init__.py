"""A one-hold lookahead to the cost to go, and the parts that it can be given."""

# Importing a part's class registers its kind, so that saved ones load.
from .censoring import Censoring
from .controller import LookaheadController, LQRGains
from .estimation_cost import EstimationCost
from .older_parts import PerStepComparison, RegionPenalty, WideSearch
from .parts import LazySearch, RedundancyCost
from .reference import Reference
from .terminal_set import RecoverableSet
from .value import Value

__all__ = [
    "Censoring",
    "EstimationCost",
    "LQRGains",
    "LazySearch",
    "LookaheadController",
    "PerStepComparison",
    "RecoverableSet",
    "RedundancyCost",
    "Reference",
    "RegionPenalty",
    "Value",
    "WideSearch",
]
