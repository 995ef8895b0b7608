"""The paper's policies."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...dynamics.first_order import FirstOrderMatcher
from ...dynamics.posterior import Posterior
from ...task import Task
from ..controller import Controller
from ..rbf import RBF

HEADS = ("value", "input", "hold")


class GridController(Controller, kind="grid"):
    """The paper's controller: RBF modules of the unit error for the value, the input and the hold."""

    matcher: FirstOrderMatcher

    def __init__(self, task: Task, rbfs: dict[str, RBF], matcher: FirstOrderMatcher, ceiling: float) -> None:
        super().__init__(task)
        # No decision needs the model. It is kept so that its predictions can be evaluated.
        self._rbfs, self.matcher, self._ceiling = torch.nn.ModuleDict(rbfs), matcher, ceiling

    def decide(self, state: Tensor) -> tuple[Tensor, Tensor]:
        # Outside the grid the bumps vanish, so the nearest point of the region decides.
        error = self.objective.unit_error(state).clamp(*self.objective.region().T)
        hold = self._rbfs["hold"](error)[:, 0].round() + self.task.min_hold
        return self.objective.inputs.from_unit(self._rbfs["input"](error)), hold

    def cost_to_go(self, state: Tensor) -> Tensor:
        return self._rbfs["value"](self.objective.unit_error(state))[:, 0] + self._ceiling

    def pack(self) -> dict[str, Any]:
        rbfs = {name: rbf.pack() for name, rbf in self._rbfs.items() if isinstance(rbf, RBF)}
        return {"rbfs": rbfs, "posterior": self.matcher.posterior.pack(), "ceiling": self._ceiling}

    @classmethod
    def unpack(cls, task: Task, fields: dict[str, Any]) -> Controller:
        rbfs = {name: RBF(**fields["rbfs"][name]) for name in HEADS}
        return cls(task, rbfs, FirstOrderMatcher(Posterior(**fields["posterior"])), fields["ceiling"])
