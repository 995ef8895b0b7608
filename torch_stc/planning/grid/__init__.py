"""The paper's planner: value iteration on a grid."""

from .planner import GridPlanner

__all__ = ["GridPlanner"]
