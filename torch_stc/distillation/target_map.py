"""How the steady-state target moves with the setpoint, as a fitted function, so that a new one needs no search."""

from __future__ import annotations

import torch

from .._core.coordinates import spread_over
from .._core.tensors import identity
from ..control import Controller
from ..control.explicit_policy import RBFNetwork, setpoint_error
from ..exceptions import deferred_warnings
from .least_squares import cover

SETPOINTS_PER_READING, MOST_SETPOINTS, CENTRES = 16, 40, 16
# How much a setpoint counts at which the plant cannot rest.
NO_EQUILIBRIUM = 1e-3
OVERLAP, RIDGE = 2.0, 1e-6


def fit_target_map(controller: Controller) -> RBFNetwork:
    """Return the map from a setpoint's unit error ``(m,)`` to the unit shifts of the steady-state target."""
    objective, m = controller.objective, controller.objective.readings
    scales = torch.cat([objective.states.half_range, objective.inputs.half_range])
    errors = spread_over(0.95 * objective.region()[:m], min(SETPOINTS_PER_READING * m, MOST_SETPOINTS))
    setpoints = objective.setpoint[:m] + torch.cat([0 * errors[:1], errors]) * scales[:m]
    with deferred_warnings():
        shifts = torch.stack([torch.cat(controller.target_shift(setpoint.cpu())) for setpoint in setpoints])
    # Users choose setpoints where the plant can rest. Each place where it came to rest is one, with the same answer.
    equilibria = setpoint_error(objective, objective.setpoint[:m] + shifts[:, :m])
    points = torch.cat([equilibria, setpoint_error(objective, setpoints)])
    weights = torch.cat([torch.ones_like(equilibria[:, 0]), torch.full_like(equilibria[:, 0], NO_EQUILIBRIUM)])

    rbf = cover([equilibria], CENTRES, OVERLAP)
    design = RBFNetwork.design(rbf, points)
    weighted = design.T * weights
    targets = (shifts / scales).repeat(2, 1)
    return RBFNetwork.of(rbf, torch.linalg.solve(weighted @ design + RIDGE * identity(design), weighted @ targets))
