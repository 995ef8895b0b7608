"""A planned path from a far start to rest, and the goal of following it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.tensors import Float64Module
from ..objective import Objective
from .paths import Schedule

# A state counts as on the route within this many half-ranges of it.
TUBE = 0.5


class Route(Float64Module):
    """T steps of a path, each with the cost of straying from it and the gain that corrects that.

    Args:
        errors: The unit errors, ``(T, n)``.
        inputs: The unit inputs, ``(T, p)``.
        gains: ``(T, p, n)``.
        forms: ``(T, n, n)``.
        arrival: The step from which the cost to go takes over.
    """

    errors: Tensor
    inputs: Tensor
    gains: Tensor
    forms: Tensor

    def __init__(self, errors: Tensor, inputs: Tensor, gains: Tensor, forms: Tensor, arrival: int) -> None:
        super().__init__()
        self._register(errors=errors, inputs=inputs, gains=gains, forms=forms)
        self.arrival = arrival

    def locate(self, objective: Objective, error: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest step to each unit error ``(S, n)``, and whether to follow on from there.

        ``base`` is what heading straight for rest would cost, ``(S,)``.
        """
        distance, phase = stray(objective, error[:, None], self.errors).norm(dim=-1).min(1)
        off = stray(objective, error, self.errors[phase])
        cost = (off[:, None] @ self.forms[phase] @ off[..., None])[:, 0, 0]
        return phase, (distance < TUBE) & (phase < self.arrival) & (cost < base)

    def inputs_at(self, objective: Objective, error: Tensor, phase: Tensor) -> Tensor:
        """Return the unit inputs ``(S, p)`` of linear feedback around the route, not yet clipped."""
        off = stray(objective, error, self.errors[phase])
        return self.inputs[phase] + (self.gains[phase] @ off[..., None])[..., 0]

    def pack(self) -> dict[str, Tensor | int]:
        return super().pack() | {"arrival": self.arrival}


def stray(objective: Objective, error: Tensor, reference: Tensor) -> Tensor:
    """Return the difference of unit errors ``(..., n)``, with angles the short way round."""
    return objective.unit_error(objective.state(error - reference))


class Following(NamedTuple):
    """The goal of being on the route when the next message comes, for S plants now at the steps ``phase``."""

    objective: Objective
    route: Route
    phase: Tensor

    def step_cost(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return torch.zeros_like(mean[..., 0])

    def end_cost(self, mean: Tensor, covariance: Tensor, schedule: Schedule) -> Tensor:
        route, overruns = self.route, torch.arange(len(schedule.ends), device=mean.device)[:, None]
        starts = self.phase.repeat(len(schedule.holds) // len(self.phase))
        steps = (starts + schedule.holds + overruns).flatten().clamp_max(len(route.errors) - 1)
        error, spread = self.objective.unit_belief(mean, covariance)
        off, forms = stray(self.objective, error, route.errors[steps]), route.forms[steps]
        return ((off[..., None] * off[..., None, :] + spread) * forms).sum((-2, -1))
