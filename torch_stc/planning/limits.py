"""``state_limits`` as planes: those that every step must respect, and those beyond which no input can save it."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import wrap_around
from .._core.tensors import Float64Module
from .objective import Objective
from .riccati import Local

# A prediction keeps this many standard deviations from a limit.
MARGIN = 3.0
# The share of its spare input that the plant may count on for braking.
AUTHORITY = 0.8
# The steps ahead at which braking is checked. Not past this growth: a linear model of an unstable plant fails there.
BRAKING_STEPS = frozenset(np.geomspace(1, 400, 28).round().astype(int).tolist())
MOST_GROWTH = 5.0
# A pole counts as unstable beyond this. Its mode should stay within this share of what so many steps of input undo.
UNSTABLE, RECOVERY, RECOVERY_STEPS = 1.02, 0.7, 200


class Planes(Float64Module):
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
        """Return how far beliefs ``(Q, n)``, ``(Q, n, n)`` reach past each plane, margin included. ``(Q, K)``."""
        variance = (self.normals @ covariance * self.normals).sum(-1)
        return mean @ self.normals.T - self.offsets + MARGIN * variance.clamp_min(0).sqrt()


class Limits(Float64Module):
    """The task's limits, and the states from which they can still be kept.

    Attributes:
        walls: The limits themselves.
        brinks: Past one of these, even the hardest braking meets a wall some steps later.
        against_loads: Whether a reading past them is taken for a load. In files of version 2 it is not.
    """

    def __init__(self, walls: Planes, brinks: Planes, against_loads: bool = True) -> None:
        super().__init__()
        self.walls, self.brinks, self.against_loads = walls, brinks, against_loads

    @classmethod
    def of(cls, objective: Objective, local: Local) -> Limits | None:
        """Return the task's limits, if it has any, with the brinks of a plant that is like ``local`` everywhere."""
        limits, scale = objective.task.state_limits, objective.states.half_range
        if limits is None:
            return None
        axes = torch.diag(1 / scale)[: len(limits)]
        ends = limits.to(scale.device) / scale[: len(limits), None]
        normals, offsets = torch.cat([-axes, axes]), torch.cat([-ends[:, 0], ends[:, 1]])
        walls = Planes(normals[offsets.isfinite()], offsets[offsets.isfinite()])
        # Around a full turn, the linearisation at rest says nothing about braking.
        return cls(walls, walls if objective.swings() else _brinks(walls, objective, local))

    @staticmethod
    def placed(objective: Objective, state: Tensor) -> Tensor:
        """Return states ``(..., n)`` with their angles on the turn that the limits describe."""
        return wrap_around(state, objective.states.centre, objective.task.angles)

    def pack(self) -> dict[str, Any]:
        return {"walls": self.walls.pack(), "brinks": self.brinks.pack(), "against_loads": self.against_loads}

    @classmethod
    def unpack(cls, packed: dict[str, Any] | None) -> Limits | None:
        if packed is None:
            return None
        return cls(Planes(**packed["walls"]), Planes(**packed["brinks"]), packed.get("against_loads", False))


def recoverable(objective: Objective, local: Local) -> Planes | None:
    """Bound the states from which the inputs can still bring back the unstable modes of ``local``, if it has any.

    This is the null controllable region, shrunk to the share ``RECOVERY``. An excess is in widths of that region.
    """
    n, box = len(local.state), objective.inputs
    A, B = np.split(local.jacobian.cpu().numpy(), [n], 1)
    poles, modes = np.linalg.eig(A.T)
    unstable = np.abs(poles) > UNSTABLE
    if not unstable.any() or objective.swings():
        return None
    # Along a direction w, the inputs can undo at most Σ_k max_u −wᵀA⁻ᵏBu. Both parts of a complex mode are directions.
    turns = np.where(poles[unstable].imag < 0, 1j, 1)
    modes = np.hstack([modes[:, unstable] * turns, -modes[:, unstable] * turns]).T
    fading = np.tile(poles[unstable], 2) ** -np.arange(1.0, RECOVERY_STEPS + 1)[:, None]
    pushes = -(fading[..., None] * (modes @ B)).real
    down, up = ((end - local.input).cpu().numpy() for end in (box.low, box.high))
    reach = np.maximum(pushes * down, pushes * up).sum((0, 2))
    if not (reach > 0).all():
        return None
    normals = local.state.new_tensor(modes.real / reach[:, None])
    return Planes(normals, normals @ local.state + RECOVERY)


def _brinks(walls: Planes, objective: Objective, local: Local) -> Planes:
    """For each wall and k, bound the state from which the best inputs keep step k inside."""
    n, box, scale = len(local.state), objective.inputs, objective.states.half_range
    A, B = local.jacobian.split([n, len(local.input)], 1)
    state = Limits.placed(objective, local.state)
    drift = objective.error(local.next_state - local.state + objective.setpoint) + state - A @ state
    ends = [objective.admit(torch.full_like(box.low, end)) for end in (-1, 1)]
    down, up = (AUTHORITY * (box.from_unit(end) - local.input) for end in ends)
    growth = float(np.abs(np.linalg.eigvals(A.cpu().numpy())).max())

    normals, offsets, kept = walls.normals, walls.offsets, [(walls.normals, walls.offsets)]
    for step in range(1, max(BRAKING_STEPS) + 1):
        push = normals @ B
        offsets = offsets - normals @ drift - torch.minimum(push * down, push * up).sum(1)
        normals = normals @ A
        if step in BRAKING_STEPS:
            length = (normals * scale).norm(dim=1).clamp_min(1e-100)
            # A plane matters only if it cuts the region, and leaves the point that it was made at inside.
            cuts = normals @ objective.states.centre + (normals * scale).abs().sum(1) > offsets
            rows = cuts & (normals @ state < offsets)
            kept.append(((normals / length[:, None])[rows], (offsets / length)[rows]))
        if growth**step > MOST_GROWTH:
            break
    return Planes(*map(torch.cat, zip(*kept, strict=True)))
