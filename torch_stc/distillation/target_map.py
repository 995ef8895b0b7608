"""The steady-state target as a fitted function of the setpoint and the disturbance, so that it needs no search."""

from __future__ import annotations

import torch

from .._core.coordinates import spread_over
from .._core.tensors import identity
from ..control import Controller
from ..control.policies.explicit import RBFNetwork, unit_condition
from ..exceptions import deferred_warnings
from .least_squares import cover

POINTS_PER_SIGNAL, MOST_SETPOINTS, CENTRES = 16, 40, 16
# How much a setpoint counts at which the plant cannot rest.
NO_EQUILIBRIUM = 1e-3
OVERLAP, RIDGE = 2.0, 1e-6


def fit_target_map(controller: Controller) -> RBFNetwork:
    """Return the map from a ``unit_condition``, ``(m + d,)``, to the unit shifts of the steady-state target."""
    objective, typical = controller.objective, controller.predictor().matcher.typical_disturbance
    m, p, d = objective.task.sizes
    scales = torch.cat([objective.states.half_range, objective.inputs.half_range])
    changes = objective.task.model_input_bounds[p:].to(typical.device) - typical[:, None]
    count = min(POINTS_PER_SIGNAL * m, MOST_SETPOINTS) + POINTS_PER_SIGNAL * d
    drawn = spread_over(torch.cat([0.95 * objective.region()[:m], changes]), count)
    errors, changes = torch.cat([0 * drawn[:1], drawn]).tensor_split([m], 1)
    setpoints = objective.setpoint[:m] + errors * scales[:m]
    with deferred_warnings():
        shifts = torch.cat(controller.target_shift(torch.cat([setpoints, typical + changes], 1)), 1)
    # Users choose setpoints where the plant can rest. Each place where it came to rest is one, with the same answer.
    equilibria = unit_condition(objective, objective.setpoint[:m] + shifts[:, :m], changes)
    points = torch.cat([equilibria, unit_condition(objective, setpoints, changes)])
    weights = torch.cat([torch.ones_like(equilibria[:, 0]), torch.full_like(equilibria[:, 0], NO_EQUILIBRIUM)])

    rbf = cover([equilibria], CENTRES, OVERLAP)
    design = RBFNetwork.design(rbf, points)
    weighted = design.T * weights
    targets = (shifts / scales).repeat(2, 1)
    return RBFNetwork.of(rbf, torch.linalg.solve(weighted @ design + RIDGE * identity(design), weighted @ targets))
