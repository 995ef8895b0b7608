"""A learner as plain data, and back. ``docs/architecture.md`` describes the file."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ..planning import GridPlanner, MultiscalePlanner

PLANNERS: dict[str, Any] = {"grid": GridPlanner, "multiscale": MultiscalePlanner}


def pack_planner(planner: Any) -> dict[str, Any]:
    for kind, known in PLANNERS.items():
        if type(planner) is known:
            return {"kind": kind, "fields": asdict(planner)}
    return {"kind": "custom", "name": type(planner).__name__}
