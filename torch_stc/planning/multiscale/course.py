"""The problem that a route solves, in unit errors and unit inputs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .draft import Draft

# A route leaves the rest of the input's range to the feedback.
HEADROOM = 0.85
# Extra costs per step, in units of the cost of a typical state: of a full input, of doubt, and of leaving the region.
EFFORT, DOUBT, OUTSIDE = 0.05, 0.5, 50.0
# The doubt per step, in half-ranges, that costs DOUBT × log 2.
DOUBT_SCALE = 0.01
# A route keeps this far from the limits, in half-ranges.
CLEARANCE = 0.05


class Course:
    """The model, the start, and the costs of a path of ``steps`` steps."""

    def __init__(self, draft: Draft, start: Tensor, steps: int) -> None:
        objective = self.objective = draft.objective
        self.matcher, self.steps, self.start = draft.matcher, steps, objective.unit_error(start)
        self.rest, self.rest_input = objective.unit_error(draft.rest.state), objective.inputs.to_unit(draft.rest.input)
        n = len(start)
        self.region = objective.region() + start.new_tensor([CLEARANCE, -CLEARANCE])
        for index in objective.task.angles:
            if objective.task.state_limits is None or objective.task.state_limits[index].isinf().all():
                self.region[index] = start.new_tensor([-torch.inf, torch.inf])
        axes = torch.diag(objective.states.half_range)
        self.size = float(torch.stack([objective.error_cost(axes), objective.error_cost(-axes)]).abs().max()) or 1.0
        self.step_form = start.new_tensor(draft.lq.cost[:n, :n])
        # A hold of middling length has a gentle gain, which does not saturate at once.
        stable = [each for each in draft.regulators.values() if np.isfinite(each.rate)] or [draft.resting]
        self._gains = start.new_tensor(np.stack([each.gain for each in stable]))
        self.end_form = start.new_tensor(draft.curvature)
        self._gain = start.new_tensor(draft.resting.gain)

    def clip(self, input: Tensor) -> Tensor:
        return input.clamp(-HEADROOM, HEADROOM)

    def feedback(self, error: Tensor) -> Tensor:
        """Return the resting regulator's inputs ``(K, p)``."""
        return self.clip(error @ self._gain[:, :-1].T + self._gain[:, -1])

    def feedback_arrives(self) -> bool:
        """Return whether some regulator alone brings the start most of the way to rest."""
        objective, error = self.objective, self.start.expand(len(self._gains), -1)
        for _ in range(self.steps):
            input = ((self._gains[..., :-1] @ error[..., None])[..., 0] + self._gains[..., -1]).clamp(-1, 1)
            reached = self.matcher.mean(objective.state(error), objective.inputs.from_unit(input))
            error = objective.unit_error(reached).clamp(-1e3, 1e3)
        return bool(self.end_cost(error).min() <= 0.1 * self.end_cost(self.start) + 1e-3 * self.size)

    def step(self, error: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the next errors ``(Q, n)``, the Jacobians, the deviations ``(Q, n)`` and the costs ``(Q,)``."""
        objective, scale = self.objective, self.objective.states.half_range
        plant_input = objective.inputs.from_unit(input)
        mean, jacobian, variance = self.matcher.at(objective.state(error), plant_input)
        doubt = ((variance - self.matcher.posterior.noise) / scale**2).sum(1)
        outside = (error - error.clamp(self.region[:, 0], self.region[:, 1])).square().sum(1)
        extra = EFFORT * (input - self.rest_input).square().sum(1) + DOUBT * (doubt / DOUBT_SCALE**2).log1p()
        cost = objective.error_cost(objective.error(objective.state(error))) + objective.effort(plant_input)
        jacobian = jacobian * torch.cat([scale, objective.inputs.half_range]) / scale[:, None]
        reached = objective.unit_error(mean).nan_to_num(10).clamp(-10, 10)
        return reached, jacobian, variance.sqrt() / scale, cost + self.size * (extra + OUTSIDE * outside)

    def end_cost(self, error: Tensor) -> Tensor:
        """Return the cost to go ``(...)`` of the resting regulator, which is quadratic."""
        off = error - self.rest
        return (off @ self.end_form * off).sum(-1)

    def soft_end_cost(self, error: Tensor) -> Tensor:
        """Return that cost, tempered far from rest, where it is no longer true."""
        cap = self.size * self.steps / 4
        return cap * (self.end_cost(error) / cap).log1p()

    def catch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cost ``(K,)`` of inputs ``(K, T, p)`` if feedback takes over at the best step, and that step."""
        error, spent, totals = self.start.expand(len(inputs), -1), inputs.new_zeros(len(inputs)), []
        for step, input in enumerate(inputs.unbind(1)):
            error, _, _, cost = self.step(error, input)
            spent = spent + cost
            # A miss is paid for at every step that is left, so stopping early gains nothing.
            left = (self.steps - step) * self.size
            miss = self.end_cost(error)
            totals.append(spent + 2 * left * miss / (miss + left) + self.soft_end_cost(error))
        best, moment = torch.stack(totals).min(0)
        return best, moment

    def run(
        self, policy: Callable[[int, Tensor], Tensor], count: int, luck: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return K runs' errors ``(K, T + 1, n)``, inputs ``(K, T, p)`` and costs. ``luck`` is noise, ``(T, K, n)``."""
        errors, inputs, total = [self.start.expand(count, -1)], [], self.start.new_zeros(count)
        for step in range(self.steps):
            inputs.append(policy(step, errors[-1]).clamp(-1, 1))
            error, _, deviation, cost = self.step(errors[-1], inputs[-1])
            errors.append(error if luck is None else error + deviation * luck[step])
            total = total + cost
        return (
            torch.stack(errors, 1),
            torch.stack(inputs, 1),
            (total + self.soft_end_cost(errors[-1])).nan_to_num(1e300),
        )
