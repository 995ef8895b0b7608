"""Say when logged data cannot support a controller."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.coordinates import Box
from ..dynamics.evidence import leave_one_out_errors
from ..dynamics.regression import standardise
from ..exceptions import DataError, DataWarning, warn
from ..task import Task
from ..transitions import Transitions

# The share of an input's variation that is its own, and not a function of the state or the other inputs.
LEAST_OWN_SHARE = 0.005
WEAK_OWN_SHARE = 0.05
# Sparse readings must be this many times more, since they must also fix the hidden states and the noise.
SPARSE_FACTOR = 5
FIX = "log again with a random dither added to it, or let learn explore"


def least_transitions(task: Task) -> int:
    """Return the fewest transitions that leave a linear fit through them any freedom to be wrong."""
    return sum(task.sizes) + 3


def check_adequate(transitions: Transitions, task: Task, *, sparse: bool = False) -> None:
    """Raise ``DataError`` if the data cannot show what the inputs do. Warn if it barely does."""
    if sparse and len(transitions) < (least := SPARSE_FACTOR * least_transitions(task)):
        raise DataError(
            f"{len(transitions)} readings with gaps between them are too few for this plant, which needs {least} "
            "beside the first of each run; log more"
        )
    if len(transitions) < least_transitions(task):
        raise DataError(
            f"{len(transitions)} transitions are too few for this plant: even a linear model needs "
            f"{least_transitions(task)}; log more"
        )
    transitions = transitions.to("cpu")
    errors = task.error(transitions.states) / Box(task.state_bounds).half_range
    inputs = Box(task.model_input_bounds).to_unit(transitions.model_inputs)
    _, p, d = task.sizes
    for index in (inputs.std(0) < 1e-6).nonzero()[:, 0].tolist():
        fix = FIX if index < p else "log for longer, or leave it out of the task"
        raise DataError(f"{task.describe_input(index)} never varied, so the data cannot show what it does; {fix}")
    for index in (errors.std(0) < 1e-9).nonzero()[:, 0].tolist():
        raise DataError(
            f"{task.describe_state(index)} never varied, so the data cannot show how it moves; check its column"
        )

    # A repeated row would predict its twin perfectly.
    points = torch.cat([errors, inputs], 1).unique(dim=0)
    centre, spread = standardise(points)
    points, n = (points - centre) / spread, errors.shape[1]
    for index in range(p):
        others = torch.cat([points[:, : n + index], points[:, n + index + 1 :]], 1)
        share = _own_share(others, points[:, n + index])
        name = task.describe_input(index)
        cause = "the state" + " and the other inputs" * (p > 1) + " and the disturbances" * (d > 0)
        if share < LEAST_OWN_SHARE:
            raise DataError(
                f"{name} was a fixed function of {cause}, so the data cannot tell its effect from the "
                f"plant's own motion; {FIX}"
            )
        if share < WEAK_OWN_SHARE:
            warn(DataWarning(f"{name} was a function of {cause} but for {share:.1%} of it; {FIX}"))


def _own_share(others: Tensor, input: Tensor) -> float:
    """Return what is left of a standardised input ``(N,)`` by a smooth law, or by a clipped linear one."""
    share = leave_one_out_errors(others, input).square().mean().sqrt()
    free = (input > input.min() + 1e-9) & (input < input.max() - 1e-9)
    if free.sum() > 2 * others.shape[1] + 4 and input[free].std() > 1e-6:
        design = torch.nn.functional.pad(others[free], (0, 1), value=1.0)
        law = torch.linalg.pinv(design) @ input[free]
        clipped = (others @ law[:-1] + law[-1]).clamp(input.min(), input.max())
        share = share.minimum((input - clipped).square().mean().sqrt())
    return float(share)
