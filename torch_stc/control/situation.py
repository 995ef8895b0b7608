"""What a controller decides from: the belief about each plant, and its steady-state target."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..estimation import Belief
from .outlook import Outlook


class TargetShift(NamedTuple):
    """How far a new setpoint or disturbance moves the steady-state target. A plan is moved along with it."""

    state: Tensor  # (S, n)
    input: Tensor  # (S, p)


class Situation(NamedTuple):
    """S plants at the step when the next order will act."""

    belief: Belief
    target: TargetShift | None = None
    outlook: Outlook | None = None  # from that step on. Its rows change only for a controller that looks along them
    degraded: np.ndarray | None = None  # (S,): whose runs have fallen back
    earliest: np.ndarray | None = None  # (S, k): under a budget, the steps until each next message may come

    def disturbance(self, step: int) -> Tensor | None:
        """Return the disturbances ``(S, d)`` so many steps on, or None for the typical one."""
        return None if self.outlook is None else self.outlook.disturbances.at(step)

    def planned_state(self) -> Tensor:
        """Return the states ``(S, n)`` as the plan sees them."""
        return self.belief.state if self.target is None else self.belief.state - self.target.state

    def input_shift(self) -> Tensor | float:
        """Return what to add to the plan's inputs, for the target and against the load."""
        load = self.belief.load
        return (0.0 if self.target is None else self.target.input) - (0.0 if load is None else load)
