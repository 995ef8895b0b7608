"""The trajectory optimisation problem, in unit errors and unit inputs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..lq_design import LQDesign
from ..riccati import HeldLQ

# A trajectory leaves the rest of the input's range to the feedback.
HEADROOM = 0.85
# Extra costs per step, in costs of a typical state: of a full input, of variance, and of leaving the region.
EFFORT, VARIANCE_COST, OUTSIDE = 0.05, 0.5, 50.0
# The model's deviation per step, in half-ranges, that costs VARIANCE_COST × log 2.
TYPICAL_DEVIATION = 0.01
# A trajectory keeps this far from the limits, in half-ranges.
CLEARANCE = 0.05
HAND_OVER_EFFORT = 0.2
# In half-ranges.
AT_REST = 0.01
# A trajectory that ends near rest is worth more than its cost to go says, since the hand-over is then safe.
END_WEIGHT = 4.0


class TrajectoryProblem:
    """The model, the start, and the costs of a trajectory of ``steps`` steps."""

    def __init__(self, design: LQDesign, start: Tensor, steps: int) -> None:
        objective = self.objective = design.objective
        self.matcher, self.steps, self.start = design.matcher, steps, objective.unit_error(start)
        self.rest, self.rest_input = (
            objective.unit_error(design.equilibrium.state),
            objective.inputs.to_unit(design.equilibrium.input),
        )
        n = len(start)
        self.region = objective.region() + start.new_tensor([CLEARANCE, -CLEARANCE])
        for index in objective.task.angles:
            if objective.task.state_limits is None or objective.task.state_limits[index].isinf().all():
                self.region[index] = start.new_tensor([-torch.inf, torch.inf])
        axes = torch.diag(objective.states.half_range)
        self.size = float(torch.stack([objective.error_cost(axes), objective.error_cost(-axes)]).abs().max()) or 1.0
        self.step_form = start.new_tensor(design.lq.cost[:n, :n])
        stable = [each for each in design.regulators.values() if np.isfinite(each.rate)] or [design.resting]
        self._gains = start.new_tensor(np.stack([each.gain for each in stable]))
        # A price on the input gives a gentle gain, which catches the plant from afar without saturating.
        gentle = HeldLQ(objective, design.equilibrium, HAND_OVER_EFFORT).regulator(1)
        self.end_form, self._gain = start.new_tensor(gentle.form[:n, :n]), start.new_tensor(gentle.gain)

    def clip(self, input: Tensor) -> Tensor:
        return input.clamp(-HEADROOM, HEADROOM)

    def feedback(self, error: Tensor) -> Tensor:
        """Return the final regulator's inputs ``(K, p)``."""
        return self.clip(error @ self._gain[:, :-1].T + self._gain[:, -1])

    def feedback_arrives(self) -> bool:
        """Return whether some regulator alone brings the start most of the way to rest."""
        objective, error = self.objective, self.start.expand(len(self._gains), -1)
        # From the far side of a turn, it can do so only by chance.
        if any(
            abs(objective.error(objective.state(self.start))[index]) > torch.pi / 2 for index in self.matcher.turning
        ):
            return False
        for _ in range(self.steps):
            input = ((self._gains[..., :-1] @ error[..., None])[..., 0] + self._gains[..., -1]).clamp(-1, 1)
            error = self.mean(error, input)
            if (error - self.rest).abs().amax(1).min() < AT_REST:
                return True
        return bool(self.end_cost(error).min() <= 0.1 * self.end_cost(self.start) + 1e-3 * self.size)

    def step(self, error: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the next errors ``(Q, n)``, the Jacobians, the deviations ``(Q, n)`` and the cost of variance."""
        objective, scale = self.objective, self.objective.states.half_range
        mean, jacobian, variance = self.matcher.at(objective.state(error), objective.inputs.from_unit(input))
        variance_cost = ((variance - self.matcher.noise) / scale**2).sum(1)
        jacobian = jacobian * torch.cat([scale, objective.inputs.half_range]) / scale[:, None]
        return (
            self._bounded(mean),
            jacobian,
            variance.sqrt() / scale,
            self.size * VARIANCE_COST * (variance_cost / TYPICAL_DEVIATION**2).log1p(),
        )

    def mean(self, error: Tensor, input: Tensor) -> Tensor:
        """Return the next errors alone."""
        return self._bounded(self.matcher.mean(self.objective.state(error), self.objective.inputs.from_unit(input)))

    def _bounded(self, state: Tensor) -> Tensor:
        return self.objective.unit_error(state).nan_to_num(10).clamp(-10, 10)

    def cost(self, error: Tensor, input: Tensor) -> Tensor:
        """Return the cost ``(...)`` of steps from ``(..., n)`` under ``(..., p)``, their variance aside."""
        objective = self.objective
        own = objective.error_cost(objective.error(objective.state(error)))
        outside = (error - error.clamp(self.region[:, 0], self.region[:, 1])).square().sum(-1)
        extra = EFFORT * (input - self.rest_input).square().sum(-1) + OUTSIDE * outside
        return own + objective.effort(objective.inputs.from_unit(input)) + self.size * extra

    def end_cost(self, error: Tensor) -> Tensor:
        """Return the cost to go ``(...)`` of the final regulator, which is quadratic."""
        off = error - self.rest
        return (off @ self.end_form * off).sum(-1)

    def soft_end_cost(self, error: Tensor) -> Tensor:
        """Return that cost, tempered far from rest, where it is no longer true."""
        cap = self.size * self.steps / 4
        return END_WEIGHT * cap * (self.end_cost(error) / cap).log1p()

    def hand_over_cost(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cost ``(K,)`` of inputs ``(K, T, p)`` if feedback takes over at the best step, and that step."""
        errors_so_far = [self.start.expand(len(inputs), -1)]
        for input in inputs.unbind(1):
            errors_so_far.append(self.mean(errors_so_far[-1], input))
        errors = torch.stack(errors_so_far, 1)
        spent, miss = self.cost(errors[:, :-1], inputs).cumsum(1), self.end_cost(errors[:, 1:])
        # A miss is paid for at every step that is left, so stopping early gains nothing.
        left = (self.steps - torch.arange(inputs.shape[1], device=inputs.device)) * self.size
        best, moment = (spent + left * miss / (miss + left) + self.soft_end_cost(errors[:, 1:])).min(1)
        return best, moment

    def run(
        self, policy: Callable[[int, Tensor], Tensor], lengths: Tensor, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the errors ``(K, T + 1, n)``, inputs ``(K, T, p)`` and costs of runs of ``lengths`` ``(K,)``.

        A run stands still after its last step. ``noise`` is standard normal, ``(T, K, n)``.
        """
        errors_so_far, inputs, variance_costs = [self.start.expand(len(lengths), -1)], [], []
        running = torch.arange(int(lengths.max()), device=lengths.device)[:, None] < lengths
        for step, moving in enumerate(running):
            inputs.append(policy(step, errors_so_far[-1]).clamp(-1, 1))
            error, _, deviation, variance_cost = self.step(errors_so_far[-1], inputs[-1])
            error = error if noise is None else error + deviation * noise[step]
            errors_so_far.append(torch.where(moving[:, None], error, errors_so_far[-1]))
            variance_costs.append(variance_cost)
        errors, applied = torch.stack(errors_so_far, 1), torch.stack(inputs, 1)
        costs = (self.cost(errors[:, :-1], applied) + torch.stack(variance_costs, 1)) * running.T
        return errors, applied, (costs.sum(1) + self.soft_end_cost(errors[:, -1])).nan_to_num(1e300)
