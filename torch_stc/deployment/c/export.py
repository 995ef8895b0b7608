"""Write a controller as C99: the ``templates/``, around its own tables."""

from __future__ import annotations

from importlib import resources
from pathlib import Path
from string import Template

import torch

from ..._core import archive
from ..._core.coordinates import spread_over
from ..._core.names import described
from ..._core.tensors import CPU
from ...control import Controller
from ...control.policies.explicit import ExplicitController
from ...distillation import distil
from ...exceptions import RunWarning, warn
from ...task import Task
from .declarations import Tables, check_name, signal_macros
from .tables import resolution, sizes, tabulate

MARK = b"torch_stc"
# In half-ranges of the input.
EXAMPLE_TOLERANCE = 2e-3
# The widest gap between floats that goes without a warning, in half-ranges.
COARSEST = 5e-4


def export_c(controller: Controller, folder: archive.FilePath, name: str) -> Path:
    """Write the header, the source and the example into a folder, which is made if need be."""
    check_name(name)
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give a folder")
    paths = [folder / f"{name}{ending}" for ending in (".h", ".c", "_example.c")]
    for path in paths:
        if path.exists() and MARK not in path.read_bytes()[:300]:
            raise FileExistsError(f"{path} was not written by export_c, so it is kept; choose another name or folder")
    folder.mkdir(parents=True, exist_ok=True)
    archive.check_writable(paths[0])

    _check_resolution(controller.task)
    explicit = distil(controller).to(CPU).requires_grad_(False)
    for path, text in zip(paths, _sources(explicit, name), strict=True):
        archive.replace(path, text.encode("ascii"))
    return folder


def _check_resolution(task: Task) -> None:
    for kind, bounds, names in (
        ("reading", task.state_bounds, task.state_names),
        ("input", task.input_bounds, task.input_names),
    ):
        gaps = resolution(bounds)
        for index in (gaps > COARSEST).nonzero()[:, 0].tolist():
            low, high = bounds[index].tolist()
            warn(
                RunWarning(
                    f"C's float cannot resolve {described(kind, index, names)}: from {low:.10g} to {high:.10g} its "
                    f"values lie up to {gaps[index]:.2%} of a half-range apart, so the C will decide otherwise than "
                    f"Python. Subtract {(low + high) / 2:.10g} from that {kind} in the plant and the task, and learn "
                    "again"
                )
            )


def _sources(controller: ExplicitController, name: str) -> tuple[str, str, str]:
    fields = sizes(controller) | {"name": name, "NAME": name.upper(), "signals": signal_macros(controller.task, name)}
    fields["min_hold"] = controller.task.min_hold
    fields["messages"] = 0 if controller.budget is None else controller.budget.messages

    def filled(template: str, tables: str = "") -> str:
        text = (resources.files(__package__) / "templates" / template).read_text(encoding="ascii")
        return Template(text).substitute(fields, tables=tables)

    estimator = "full_state" if controller.observer is None else "filter"
    limits = "no_limits" if controller.limits is None else "safety_filter"
    parts = ["basics", "model", estimator, "health", "window", "budget", "policy", "coasting", limits, "moves", "run"]
    source = "\n".join([filled("top.c", tabulate(controller)), *(filled(f"{part}.c") for part in parts)])
    return filled("header.h"), source, filled("example.c", _stored_decision(controller))


def _stored_decision(controller: ExplicitController) -> str:
    """Return a first reading and its answer, where rounding is least likely to change the hold."""
    objective, m = controller.objective, controller.objective.readings
    errors = 0.2 * spread_over(objective.region()[:m], 16)
    readings = (objective.setpoint[:m] + errors * objective.states.half_range[:m]).float().double()
    regrets = controller.options(controller.first_situation(readings))[1].T.sort(0).values
    reading = readings[torch.argmax(regrets[:2].amax(0) - regrets[0])]
    typical = controller.predictor().matcher.typical_disturbance
    input, hold = controller.start()(reading, disturbances=typical if len(typical) else None)

    tables = Tables()
    tables.floats(READING=reading, EXPECTED_INPUT=input, TOLERANCE=EXAMPLE_TOLERANCE * objective.inputs.half_range)
    tables.counts(EXPECTED_HOLD=int(hold))
    return str(tables)
