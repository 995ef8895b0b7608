"""A trajectory that leads to rest from a far start, as in a swing-up. Plans near it track it."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ...._core.module import Float64Module
from ...objective import Objective
from ...situation import Situation
from .linear_model import Path
from .nodes import Nodes
from .value import Value

# A state counts as on the trajectory within this many half-ranges of it.
TUBE = 0.5


class Route(NamedTuple):
    """What S plants have left of a reference, at the nodes of a horizon."""

    path: Path  # on the turn of each plant's own angles
    forms: Tensor  # (S, N + 1, n, n): the cost to go of a deviation from it, in half-ranges


class Reference(Float64Module):
    """T steps of a trajectory, with its time-varying LQR. A plant near it pays only for its tracking error.

    Args:
        errors: The unit errors, ``(T, n)``.
        inputs: The unit inputs, ``(T, p)``.
        gains: ``(T, p, n)``.
        forms: The cost to go of a tracking error, ``(T, n, n)``.
        arrival: The step from which the plant counts as at rest.
    """

    errors: Tensor
    inputs: Tensor
    gains: Tensor
    forms: Tensor

    def __init__(self, errors: Tensor, inputs: Tensor, gains: Tensor, forms: Tensor, arrival: int) -> None:
        super().__init__()
        self._register(errors=errors, inputs=inputs, gains=gains, forms=forms)
        self.arrival = arrival

    def locate(self, objective: Objective, value: Value, situation: Situation) -> tuple[Tensor, Tensor, Tensor]:
        """Return which plants track it, the step that each is nearest to, and its deviation from that ``(S, n)``."""
        error = objective.unit_error(situation.planned_state())
        distance, phase = deviation(objective, error[:, None], self.errors).norm(dim=-1).min(1)
        off = deviation(objective, error, self.errors[phase])
        cheaper = (off[:, None] @ self.forms[phase] @ off[..., None])[:, 0, 0] < value.base(error)
        return (distance < TUBE) & (phase < self.arrival) & cheaper, phase, off

    def ahead(self, objective: Objective, value: Value, situation: Situation, nodes: Nodes) -> Route:
        """Return the trajectory from the step that each plant is nearest to."""
        _, phase, off = self.locate(objective, value, situation)
        last, scale = len(self.errors) - 1, objective.states.half_range
        at_nodes, at_middles = ((phase[:, None] + steps).clamp_max(last) for steps in (nodes.steps, nodes.middles))
        unwrapped = deviation(objective, self.errors, self.errors.roll(1, 0)).cumsum(0)
        travelled = unwrapped[at_nodes] - unwrapped[phase, None]
        states = situation.belief.state[:, None] + (travelled - off[:, None]) * scale
        shift = (situation.input_shift() / objective.inputs.half_range).expand(len(phase), -1)
        return Route(Path(states, (self.inputs[at_middles] + shift[:, None]).clamp(-1, 1)), self.forms[at_nodes])


def deviation(objective: Objective, error: Tensor, reference: Tensor) -> Tensor:
    """Return the difference of unit errors ``(..., n)``, with angles the short way round."""
    return objective.unit_error(objective.state(error - reference))
