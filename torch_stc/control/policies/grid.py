"""The paper's controller: fitted policies for the input and the hold, which ``GridPlanner`` makes."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...dynamics.local_model import LocalModel
from ...task import Task
from ..controller import Controller
from ..outlook import Outlook
from ..rbf import RBF
from ..situation import Situation

HEADS = ("value", "input", "hold")


class GridController(Controller, kind="grid"):
    """The paper's controller: RBF modules of the unit error for the value, the input and the hold."""

    predicts = has_cost_to_go = True

    def __init__(self, task: Task, rbfs: dict[str, RBF], matcher: LocalModel, ceiling: float) -> None:
        super().__init__(task, matcher)
        self._rbfs, self._ceiling = torch.nn.ModuleDict(rbfs), ceiling

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        # Outside the grid the basis functions vanish, so the nearest point of the region decides.
        error = self.objective.unit_error(situation.planned_state()).clamp(*self.objective.region().T)
        hold = self._rbfs["hold"](error)[:, 0].round() + self.objective.task.min_hold
        return self.objective.inputs.from_unit(self._rbfs["input"](error)) + situation.input_shift(), hold

    def heeds(self, outlook: Outlook) -> bool:
        """Its policies have the task's own band and price in them."""
        own = Outlook.planned(self.objective.task, outlook.disturbances.at(0)[0], 1)
        return bool(
            (outlook.widths.values == own.widths.values).all() & (outlook.prices.values == own.prices.values).all()
        )

    def value_at(self, state: Tensor) -> Tensor:
        return self._rbfs["value"](self.objective.unit_error(state))[:, 0] + self._ceiling

    def pack(self) -> dict[str, Any]:
        rbfs = {name: rbf.pack() for name, rbf in self._rbfs.items() if isinstance(rbf, RBF)}
        return {"rbfs": rbfs, "ceiling": self._ceiling}

    @classmethod
    def unpack(cls, packed: dict[str, Any], **unsaved: Any) -> GridController:
        rbfs = {name: RBF(**packed["rbfs"][name]) for name in HEADS}
        return cls(unsaved["task"], rbfs, unsaved["matcher"], packed["ceiling"])
