"""The part of a lookahead that tracks a reference trajectory from a far start, as in a swing-up."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...objective import Objective
from ...situation import Situation
from .problem import Ends, Part, Problem
from .value import Value

# A state counts as on the trajectory within this many half-ranges of it.
TUBE = 0.5


class Reference(Part, kind="reference"):
    """T steps of a trajectory, with its time-varying LQR. A plant near it pays only for its tracking error.

    Args:
        errors: The unit errors, ``(T, n)``.
        inputs: The unit inputs, ``(T, p)``.
        gains: ``(T, p, n)``.
        forms: The cost to go of a tracking error, ``(T, n, n)``.
        arrival: The step from which the lookahead's own cost to go takes over.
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

    def amend(self, problem: Problem) -> Problem:
        objective, situation = problem.objective, problem.situation
        tracks, phase, off = self.locate(objective, problem.value, situation)
        if not tracks.any():
            return problem

        def by_row(of_plant: Tensor, rows: Tensor) -> Tensor:
            return of_plant.repeat(len(rows) // len(of_plant))

        def state_cost(mean: Tensor, covariance: Tensor) -> Tensor:
            return problem.state_cost(mean, covariance).masked_fill(by_row(tracks, covariance), 0)

        def terminal_cost(ends: Ends) -> Tensor:
            steps = (by_row(phase, ends.steps) + ends.steps).clamp_max(len(self.errors) - 1)
            off = deviation(objective, ends.error, self.errors[steps])
            tracking = ((off[..., None] * off[..., None, :] + ends.spread) * self.forms[steps]).sum((-2, -1))
            if tracks.all():
                return tracking
            return torch.where(by_row(tracks, steps), tracking, problem.terminal_cost(ends))

        feedback = self.inputs[phase] + (self.gains[phase] @ off[..., None])[..., 0]
        shift = situation.input_shift() / objective.inputs.half_range
        guesses = torch.where(tracks[:, None], feedback + shift, problem.guesses)
        return problem._replace(guesses=guesses, state_cost=state_cost, terminal_cost=terminal_cost)

    def pack(self) -> dict[str, Any]:
        return super().pack() | {"arrival": self.arrival}


def deviation(objective: Objective, error: Tensor, reference: Tensor) -> Tensor:
    """Return the difference of unit errors ``(..., n)``, with angles the short way round."""
    return objective.unit_error(objective.state(error - reference))
