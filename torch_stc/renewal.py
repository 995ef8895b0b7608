"""Plan again, on a controller's own model, what the file of an earlier release lacks. What it has fitted stays."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import torch

from .control import Controller
from .control.equilibrium import find_equilibrium
from .control.policies.explicit import PolicyFeatures, RBFNetwork
from .control.policies.receding.reference import Reference
from .control.policies.receding.value import Value
from .distillation.coasting_design import design_coasting
from .exceptions import deferred_warnings
from .planning.lq_design import LQDesign
from .planning.multiscale.planner import DECISION_HOLDS, unfitted_controller


@torch.no_grad()
def renewed(bare: Controller, kind: str, fields: dict[str, Any]) -> Controller:
    """Return today's controller of a ``kind``. The ``bare`` one has the task, the model and the rules of its file."""
    with deferred_warnings():
        return _searching(bare, fields) if kind == "receding" else _explicit(bare, fields)


def _searching(bare: Controller, fields: dict[str, Any]) -> Controller:
    task = bare.objective.task
    unpriced, longest = replace(task, input_price=None), fields["lqr"]["holds"][0]
    design = LQDesign(bare.predictor().matcher, bare.observer, unpriced, longest, DECISION_HOLDS)
    controller = unfitted_controller(design, fields["reference"] and Reference(**fields["reference"]))
    controller.value, controller.objective.task = Value.unpack(fields["value"]), copy.deepcopy(task)
    return controller


def _explicit(bare: Controller, fields: dict[str, Any]) -> Controller:
    objective, predictor = bare.objective, bare.predictor()
    rest, holds = find_equilibrium(predictor.matcher, objective), tuple(map(int, fields["holds"]))
    seen = PolicyFeatures(**fields["features"])(
        objective.unit_error(rest.state[None]), predictor.certain(rest.state[None])
    )
    regrets = RBFNetwork.unpack(fields["policy"])(seen)[0, : len(holds)]
    resting_hold = fields.get("resting_hold") or holds[int(regrets.argmin())]
    rule = design_coasting(bare, rest, holds, resting_hold)
    added = {"resting_hold": resting_hold, "coasting_rule": rule.pack()}
    return Controller.from_fields(objective.task, "explicit", fields | added)
