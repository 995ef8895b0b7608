"""What a controller decides from: the belief about each plant, and its steady-state target."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.rows import after
from ..estimation import Belief
from .outlook import Outlook


class TargetShift(NamedTuple):
    """How far a new setpoint or disturbance moves the steady-state target. A plan is moved along with it."""

    state: Tensor  # (n,), or (S, n) if the plants have different ones
    input: Tensor  # (p,) or (S, p)


class Situation(NamedTuple):
    """S plants at the step when the next order will act."""

    belief: Belief
    target: TargetShift | None = None
    outlook: Outlook | None = None  # from that step on. Its rows change only for a controller that previews

    def take(self, rows: Tensor | slice) -> Situation:
        target = self.target
        if target is not None and target.state.ndim > 1:
            target = TargetShift(target.state[rows], target.input[rows])
        return Situation(self.belief.take(rows), target, self.outlook)

    @classmethod
    def joined(cls, situations: list[Situation]) -> Situation:
        """Return those of single plants as one. They must have the same disturbances, and no rows that change."""
        if len(situations) == 1:
            return situations[0]
        belief, given = Belief.joined([each.belief for each in situations]), [each.target for each in situations]
        if (some := next(filter(None, given), None)) is None:
            return cls(belief, None, situations[0].outlook)
        unmoved = TargetShift._make(map(torch.zeros_like, some))
        targets = zip(*(target or unmoved for target in given), strict=True)
        return cls(belief, TargetShift._make(map(torch.stack, targets)), situations[0].outlook)

    def disturbance(self, step: int) -> Tensor | None:
        """Return the disturbance ``(d,)`` so many steps on, or None for the typical one."""
        return None if self.outlook is None else after(self.outlook.disturbances, step)[0]

    def planned_state(self) -> Tensor:
        """Return the states ``(S, n)`` as the plan sees them."""
        return self.belief.state if self.target is None else self.belief.state - self.target.state

    def input_shift(self) -> Tensor | float:
        """Return what to add to the plan's inputs, for the target and against the load."""
        load = self.belief.load
        return (0.0 if self.target is None else self.target.input) - (0.0 if load is None else load)
