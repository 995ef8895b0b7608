"""The default planner: value iteration on samples that close in on the setpoint."""

from .planner import MultiscalePlanner

__all__ = ["MultiscalePlanner"]
