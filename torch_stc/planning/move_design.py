"""Derive from the linear-quadratic design what it costs not to move an input."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..control.holds import spaced_holds
from ..control.objective import Objective
from ..control.rules.moves import MoveRule
from .riccati import HeldLQ, Regulator

TABULATED_HOLDS = 32


def design_moves(objective: Objective, lq: HeldLQ, resting: Regulator, input: Tensor) -> MoveRule | None:
    """Return the rule for the task's ``move_cost``, if it has one, for a plant that rests at ``input``."""
    task, half_range, n = objective.task, objective.inputs.half_range, lq.sizes[0]
    if task.move_cost is None:
        return None
    holds = spaced_holds(task.min_hold, task.max_hold, TABULATED_HOLDS)
    curvatures = np.stack([lq.ahead(resting.form, hold).diagonal()[n + 1 :] for hold in holds])
    prices = task.move_cost.to(half_range.device)
    return MoveRule(prices, half_range.new_tensor(holds), half_range.new_tensor(curvatures) / half_range**2, input)
