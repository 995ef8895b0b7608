"""How the resting point moves with the setpoint, as a fitted function, so that a new one needs no search."""

from __future__ import annotations

import torch

from .._core.tensors import identity
from ..exceptions import deferred_warnings
from ..planning import Controller
from .explicit import Fitted, setpoint_error
from .fitting import cover
from .lessons import spread_over

SETPOINTS_PER_READING, MOST_SETPOINTS, BUMPS = 16, 40, 16
# How much a setpoint counts at which the plant cannot rest.
RESTLESS = 1e-3
OVERLAP, RIDGE = 2.0, 1e-6


def fit_aims(controller: Controller) -> Fitted:
    """Return the map from a setpoint's unit error ``(m,)`` to the unit shifts of the resting state and input."""
    objective, m = controller.objective, controller.objective.readings
    scales = torch.cat([objective.states.half_range, objective.inputs.half_range])
    errors = spread_over(0.95 * objective.region()[:m], min(SETPOINTS_PER_READING * m, MOST_SETPOINTS))
    setpoints = objective.setpoint[:m] + torch.cat([0 * errors[:1], errors]) * scales[:m]
    with deferred_warnings():
        shifts = torch.stack([torch.cat(controller.aim(setpoint.cpu())) for setpoint in setpoints])
    # Users choose setpoints where the plant can rest. Each place where it came to rest is one, with the same answer.
    rests = setpoint_error(objective, objective.setpoint[:m] + shifts[:, :m])
    points = torch.cat([rests, setpoint_error(objective, setpoints)])
    weights = torch.cat([torch.ones_like(rests[:, 0]), torch.full_like(rests[:, 0], RESTLESS)])

    rbf = cover([rests], BUMPS, OVERLAP)
    design = Fitted.design(rbf, points)
    weighted = design.T * weights
    targets = (shifts / scales).repeat(2, 1)
    return Fitted.of(rbf, torch.linalg.solve(weighted @ design + RIDGE * identity(design), weighted @ targets))
