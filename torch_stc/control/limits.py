"""``state_limits`` as linear constraints: on every step of a hold, and on the state at its end."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import wrap_around
from .._core.module import Float64Module
from .equilibrium import Linearisation
from .objective import Objective

# A prediction keeps this many standard deviations from a limit.
MARGIN = 3.0
# The share of its spare input that the plant may count on for braking.
AUTHORITY = 0.8
# The steps ahead at which braking is checked. Not past this growth: a linear model of an unstable plant fails there.
BRAKING_STEPS = frozenset(np.geomspace(1, 400, 28).round().astype(int).tolist())
MOST_GROWTH = 5.0


class HalfSpaces(Float64Module):
    """K conditions ``normals @ x ≤ offsets``, scaled so that an excess is a distance in half-ranges.

    Args:
        normals: ``(K, n)``.
        offsets: ``(K,)``.
    """

    normals: Tensor
    offsets: Tensor

    def __init__(self, normals: Tensor, offsets: Tensor) -> None:
        super().__init__()
        self._register(normals=normals, offsets=offsets)

    def excess(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return how far beliefs ``(Q, n)``, ``(Q, n, n)`` reach past each constraint, margin included. ``(Q, K)``."""
        variance = (self.normals @ covariance * self.normals).sum(-1)
        return mean @ self.normals.T - self.offsets + MARGIN * variance.clamp_min(0).sqrt()


class Limits(Float64Module):
    """The task's limits, and the states from which they can still be kept.

    Attributes:
        path: The limits themselves, for every step.
        terminal: For the end of a hold. Past one of these, even the hardest braking meets a limit some steps later.
    """

    def __init__(self, path: HalfSpaces, terminal: HalfSpaces) -> None:
        super().__init__()
        self.path, self.terminal = path, terminal

    @classmethod
    def of(cls, objective: Objective, local: Linearisation) -> Limits | None:
        """Return the task's limits, if it has any, for a plant that is like ``local`` everywhere."""
        limits, scale = objective.task.state_limits, objective.states.half_range
        if limits is None:
            return None
        axes = torch.diag(1 / scale)[: len(limits)]
        ends = limits.to(scale.device) / scale[: len(limits), None]
        normals, offsets = torch.cat([-axes, axes]), torch.cat([-ends[:, 0], ends[:, 1]])
        path = HalfSpaces(normals[offsets.isfinite()], offsets[offsets.isfinite()])
        # Around a full turn, the linearisation at rest says nothing about braking.
        return cls(path, path if objective.spans_a_turn() else _terminal_constraints(path, objective, local))

    @staticmethod
    def placed(objective: Objective, state: Tensor) -> Tensor:
        """Return states ``(..., n)`` with their angles on the turn that the limits describe."""
        return wrap_around(state, objective.states.centre, objective.task.angles)


def _terminal_constraints(path: HalfSpaces, objective: Objective, local: Linearisation) -> HalfSpaces:
    """For each limit and k, bound the state from which the best inputs keep step k inside."""
    n, box, scale = len(local.state), objective.inputs, objective.states.half_range
    A, B = local.jacobian.split([n, len(local.input)], 1)
    state = Limits.placed(objective, local.state)
    drift = objective.error(local.next_state - local.state + objective.setpoint) + state - A @ state
    ends = [objective.admit(torch.full_like(box.low, end)) for end in (-1, 1)]
    down, up = (AUTHORITY * (box.from_unit(end) - local.input) for end in ends)
    growth = float(np.abs(np.linalg.eigvals(A.cpu().numpy())).max())

    normals, offsets, kept = path.normals, path.offsets, [(path.normals, path.offsets)]
    for step in range(1, max(BRAKING_STEPS) + 1):
        response = normals @ B
        offsets = offsets - normals @ drift - torch.minimum(response * down, response * up).sum(1)
        normals = normals @ A
        if step in BRAKING_STEPS:
            length = (normals * scale).norm(dim=1).clamp_min(1e-100)
            # A constraint matters only if it cuts the region, and leaves the point that it was made at inside.
            cuts = normals @ objective.states.centre + (normals * scale).abs().sum(1) > offsets
            rows = cuts & (normals @ state < offsets)
            kept.append(((normals / length[:, None])[rows], (offsets / length)[rows]))
        if growth**step > MOST_GROWTH:
            break
    return HalfSpaces(*map(torch.cat, zip(*kept, strict=True)))
