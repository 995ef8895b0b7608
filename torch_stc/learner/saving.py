"""Pack a learner's planner, model and controller for its file, and protect a checkpoint that holds other data."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from .._compat import current
from .._core import archive
from .._core.user_code import with_code
from ..control import Controller
from ..dynamics import GPDynamics, Hyperparameters
from ..dynamics.regression import PriorMeanKind
from ..exceptions import RunWarning, warn
from ..identification.dataset import subset
from ..planning import GridPlanner, MultiscalePlanner, Planner
from ..task import Task
from ..transitions import Transitions

PLANNERS: dict[str, Any] = {"grid": GridPlanner, "multiscale": MultiscalePlanner}


def pack_planner(planner: Any) -> dict[str, Any]:
    for kind, known in PLANNERS.items():
        if type(planner) is known:
            return {"kind": kind, "fields": asdict(planner)}
    return {"kind": "custom", "name": type(planner).__name__}


def unpack_planner(saved: dict[str, Any]) -> Planner | None:
    if saved["kind"] != "custom":
        return PLANNERS[saved["kind"]](**saved["fields"])
    warn(RunWarning(f"the planner {saved['name']} was not saved, so the default one is used; pass planner="))
    return None


def pack_controller(controller: Controller) -> dict[str, Any] | None:
    """Return None for the controller of a user's own planner: it is code, which a file never holds."""
    return controller.contents()["controller"] if isinstance(controller, Controller) and controller.kind else None


def unpack_controller(packed: dict[str, Any] | None, task: Task, device: torch.device) -> Controller | None:
    if packed is None:
        return None
    return Controller.from_contents({"task": with_code(task.pack(), task.code()), "controller": packed}).to(device)


def unpack_model(saved: dict[str, Any], transitions: Transitions, task: Task, prior_mean: PriorMeanKind) -> GPDynamics:
    if "contents" in saved:
        return GPDynamics.from_contents(saved["contents"]).to(transitions.states.device)
    # Version 1 kept only the kernels, and how many transitions the model saw.
    data, kernels = (
        subset(transitions.take(slice(saved["transitions"])), task),
        Hyperparameters(**saved["hyperparameters"]),
    )
    return GPDynamics(data, kernels, prior_mean=prior_mean, angles=task.angle_centres)


def protect(path: archive.FilePath, transitions: Transitions) -> None:
    """Before a checkpoint replaces a file, copy that aside unless these transitions hold all of its data."""
    if not archive.check_writable(path).exists() or not Path(path).stat().st_size:
        return
    try:
        saved = archive.read(path, ("learner",), lambda content: Transitions.unpack(current(content)["transitions"]))
        own = transitions.take(slice(len(saved)))
        if all(
            archive.same(*(table.nan_to_num() for table in pair)) for pair in zip(saved.tables, own.tables, strict=True)
        ):
            return
    except ValueError:
        pass  # Whatever it is, it is not this learner's.
    warn(
        RunWarning(
            f"the checkpoint {path} holds data that this learner did not load, so it was kept as "
            f"{archive.keep_aside(path).name}; to go on from a checkpoint, use Learner.load"
        )
    )
