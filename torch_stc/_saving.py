"""A learner as plain data, and back. ``docs/architecture.md`` describes the file."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ._tensors import Device
from .dynamics import Hyperparameters
from .exceptions import RunWarning, warn
from .planning import Controller, GridPlanner, MultiscalePlanner, Planner
from .task import Task
from .transitions import Transitions

if TYPE_CHECKING:
    from .learner import Learner

PLANNERS: dict[str, Any] = {"grid": GridPlanner, "multiscale": MultiscalePlanner}


def pack(learner: Learner) -> dict[str, Any]:
    content = {
        "task": learner.task._pack(),
        "planner": pack_planner(learner.planner),
        "options": {
            "exploration": learner._exploration,
            "buffered": learner._buffered,
            "prior_mean": learner._prior_mean,
        },
        "transitions": vars(learner.transitions),
        "history": learner.history,
        "random_state": learner._generator.get_state(),
        "model": None,
        "controller": None,
    }
    if learner._learned is not None:
        model, controller, count = learner._learned
        content["model"] = {"hyperparameters": vars(model.hyperparameters), "transitions": count}
        # The controller of a user's own planner is code, which a file never holds. Loading plans it again.
        content["controller"] = controller._pack_kind() if getattr(controller, "_kind", None) else None
    return content


def pack_planner(planner: Any) -> dict[str, Any]:
    for kind, known in PLANNERS.items():
        if type(planner) is known:
            return {"kind": kind, "fields": asdict(planner)}
    return {"kind": "custom", "name": type(planner).__name__}


def unpack(cls: type[Learner], content: dict[str, Any], device: Device, planner: Planner | None) -> Learner:
    task, saved = Task._unpack(content["task"]), content["planner"]
    if planner is None and saved["kind"] == "custom":
        warn(RunWarning(f"the planner {saved['name']} was not saved, so the default one is used; pass planner="))
    elif planner is None:
        planner = PLANNERS[saved["kind"]](**saved["fields"])
    learner = cls(task, planner=planner, device=device, **content["options"])
    learner._transitions += Transitions(**content["transitions"])
    learner.history = [dict(entry) for entry in content["history"]]
    learner._generator.set_state(content["random_state"])
    if content["model"] is not None:
        count = content["model"]["transitions"]
        model = learner._model(count, Hyperparameters(**content["model"]["hyperparameters"]))
        if content["controller"] is None:
            controller = learner.planner.plan(model, task)
        else:
            controller = Controller._unpack_kind(task, content["controller"]).to(learner.device)
        learner._learned = model, controller, count
    return learner
