"""The part of a lookahead that keeps an unstable plant where its inputs can recover it: a soft terminal constraint."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ...equilibrium import Linearisation
from ...limits import HalfSpaces
from ...objective import Objective
from .problem import Ends, Part, Problem

# The cost to go rises by this multiple of itself, per unit of distance outside a set.
PENALTY = 8.0
# A pole counts as unstable beyond this. Its mode should stay within this share of what so many steps of input undo.
UNSTABLE, RECOVERY, RECOVERY_STEPS = 1.02, 0.7, 200


class RecoverableSet(Part, kind="recoverable_set"):
    """Keeps an unstable plant in the states ``normals @ x ≤ offsets``, from which the inputs can bring it back.

    The quadratics know no saturation, and with hidden states the fitted value is too coarse to add it.
    """

    def __init__(self, normals: Tensor, offsets: Tensor) -> None:
        super().__init__()
        self.half_spaces = HalfSpaces(normals, offsets)

    @classmethod
    def of(cls, objective: Objective, local: Linearisation) -> RecoverableSet | None:
        """Return the set for the unstable modes of ``local``, if it has any.

        This is the null controllable region, shrunk to the share ``RECOVERY``. An excess is in widths of that region.
        """
        n, box = len(local.state), objective.inputs
        A, B = np.split(local.jacobian.cpu().numpy(), [n], 1)
        poles, modes = np.linalg.eig(A.T)
        unstable = np.abs(poles) > UNSTABLE
        if not unstable.any() or objective.spans_a_turn():
            return None
        # Along a direction w, the inputs can undo at most Σ_k max_u −wᵀA⁻ᵏBu.
        # The real and the imaginary part of a complex mode are both directions.
        turns = np.where(poles[unstable].imag < 0, 1j, 1)
        modes = np.hstack([modes[:, unstable] * turns, -modes[:, unstable] * turns]).T
        fading = np.tile(poles[unstable], 2) ** -np.arange(1.0, RECOVERY_STEPS + 1)[:, None]
        responses = -(fading[..., None] * (modes @ B)).real
        down, up = ((end - local.input).cpu().numpy() for end in (box.low, box.high))
        reach = np.maximum(responses * down, responses * up).sum((0, 2))
        if not (reach > 0).all():
            return None
        normals = local.state.new_tensor(modes.real / reach[:, None])
        return cls(normals, normals @ local.state + RECOVERY)

    def amend(self, problem: Problem) -> Problem:
        objective, scale = problem.objective, problem.objective.states.half_range

        def distance(ends: Ends) -> Tensor:
            excess = self.half_spaces.excess(objective.state(ends.error), ends.spread * scale * scale[:, None])
            return excess.amax(-1).clamp_min(0)

        return penalised(problem, distance)

    def pack(self) -> dict[str, Any]:
        return self.half_spaces.pack()


def penalised(problem: Problem, distance: Callable[[Ends], Tensor]) -> Problem:
    """Return the problem with its terminal cost raised by how far each end lies outside a set."""
    return problem._replace(terminal_cost=lambda ends: problem.terminal_cost(ends) * (1 + PENALTY * distance(ends)))
