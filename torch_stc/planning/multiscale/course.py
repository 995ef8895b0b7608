"""The problem that a route solves, in unit errors and unit inputs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..riccati import HeldLQ
from .draft import Draft

# A route leaves the rest of the input's range to the feedback.
HEADROOM = 0.85
# Extra costs per step, in units of the cost of a typical state: of a full input, of doubt, and of leaving the region.
EFFORT, DOUBT, OUTSIDE = 0.05, 0.5, 50.0
# The doubt per step, in half-ranges, that costs DOUBT × log 2.
DOUBT_SCALE = 0.01
# A route keeps this far from the limits, in half-ranges.
CLEARANCE = 0.05
CATCH_EFFORT = 0.2
# A path that ends near rest is worth more than its cost to go says, since the catch is then sure.
END_WEIGHT = 4.0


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
        stable = [each for each in draft.regulators.values() if np.isfinite(each.rate)] or [draft.resting]
        self._gains = start.new_tensor(np.stack([each.gain for each in stable]))
        # A price on the input gives a gentle gain, which catches the plant from afar without saturating.
        catcher = HeldLQ(objective, draft.rest, CATCH_EFFORT).regulator(1)
        self.end_form, self._gain = start.new_tensor(catcher.form[:n, :n]), start.new_tensor(catcher.gain)

    def clip(self, input: Tensor) -> Tensor:
        return input.clamp(-HEADROOM, HEADROOM)

    def feedback(self, error: Tensor) -> Tensor:
        """Return the catching regulator's inputs ``(K, p)``."""
        return self.clip(error @ self._gain[:, :-1].T + self._gain[:, -1])

    def feedback_arrives(self) -> bool:
        """Return whether some regulator alone brings the start most of the way to rest."""
        objective, error = self.objective, self.start.expand(len(self._gains), -1)
        # From the far side of a turn, it can do so only by luck.
        if any(
            abs(objective.error(objective.state(self.start))[index]) > torch.pi / 2
            for index in self.matcher.posterior.turning
        ):
            return False
        for _ in range(self.steps):
            input = ((self._gains[..., :-1] @ error[..., None])[..., 0] + self._gains[..., -1]).clamp(-1, 1)
            error = self.mean(error, input)
        return bool(self.end_cost(error).min() <= 0.1 * self.end_cost(self.start) + 1e-3 * self.size)

    def step(self, error: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the next errors ``(Q, n)``, the Jacobians, the deviations ``(Q, n)`` and the cost of doubt."""
        objective, scale = self.objective, self.objective.states.half_range
        mean, jacobian, variance = self.matcher.at(objective.state(error), objective.inputs.from_unit(input))
        doubt = ((variance - self.matcher.posterior.noise) / scale**2).sum(1)
        jacobian = jacobian * torch.cat([scale, objective.inputs.half_range]) / scale[:, None]
        return (
            self._bounded(mean),
            jacobian,
            variance.sqrt() / scale,
            self.size * DOUBT * (doubt / DOUBT_SCALE**2).log1p(),
        )

    def mean(self, error: Tensor, input: Tensor) -> Tensor:
        """Return the next errors alone."""
        return self._bounded(self.matcher.mean(self.objective.state(error), self.objective.inputs.from_unit(input)))

    def _bounded(self, state: Tensor) -> Tensor:
        return self.objective.unit_error(state).nan_to_num(10).clamp(-10, 10)

    def cost(self, error: Tensor, input: Tensor) -> Tensor:
        """Return the cost ``(...)`` of steps from ``(..., n)`` under ``(..., p)``, their doubt aside."""
        objective = self.objective
        own = objective.error_cost(objective.error(objective.state(error)))
        outside = (error - error.clamp(self.region[:, 0], self.region[:, 1])).square().sum(-1)
        extra = EFFORT * (input - self.rest_input).square().sum(-1) + OUTSIDE * outside
        return own + objective.effort(objective.inputs.from_unit(input)) + self.size * extra

    def end_cost(self, error: Tensor) -> Tensor:
        """Return the cost to go ``(...)`` of the catching regulator, which is quadratic."""
        off = error - self.rest
        return (off @ self.end_form * off).sum(-1)

    def soft_end_cost(self, error: Tensor) -> Tensor:
        """Return that cost, tempered far from rest, where it is no longer true."""
        cap = self.size * self.steps / 4
        return END_WEIGHT * cap * (self.end_cost(error) / cap).log1p()

    def catch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cost ``(K,)`` of inputs ``(K, T, p)`` if feedback takes over at the best step, and that step."""
        path = [self.start.expand(len(inputs), -1)]
        for input in inputs.unbind(1):
            path.append(self.mean(path[-1], input))
        errors = torch.stack(path, 1)
        spent, miss = self.cost(errors[:, :-1], inputs).cumsum(1), self.end_cost(errors[:, 1:])
        # A miss is paid for at every step that is left, so stopping early gains nothing.
        left = (self.steps - torch.arange(inputs.shape[1], device=inputs.device)) * self.size
        best, moment = (spent + left * miss / (miss + left) + self.soft_end_cost(errors[:, 1:])).min(1)
        return best, moment

    def run(
        self, policy: Callable[[int, Tensor], Tensor], lengths: Tensor, luck: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the errors ``(K, T + 1, n)``, inputs ``(K, T, p)`` and costs of runs of ``lengths`` ``(K,)``.

        A run stands still after its last step. ``luck`` is noise, ``(T, K, n)``.
        """
        path, inputs, doubts = [self.start.expand(len(lengths), -1)], [], []
        running = torch.arange(int(lengths.max()), device=lengths.device)[:, None] < lengths
        for step, moving in enumerate(running):
            inputs.append(policy(step, path[-1]).clamp(-1, 1))
            error, _, deviation, doubt = self.step(path[-1], inputs[-1])
            error = error if luck is None else error + deviation * luck[step]
            path.append(torch.where(moving[:, None], error, path[-1]))
            doubts.append(doubt)
        errors, applied = torch.stack(path, 1), torch.stack(inputs, 1)
        costs = (self.cost(errors[:, :-1], applied) + torch.stack(doubts, 1)) * running.T
        return errors, applied, (costs.sum(1) + self.soft_end_cost(errors[:, -1])).nan_to_num(1e300)
