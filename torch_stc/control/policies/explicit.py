"""A controller that needs no search: RBF modules give each hold's input, and say which hold is best."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from ..._core.batches import chosen
from ..._core.coordinates import Box
from ..._core.module import Float64Module
from ..._core.tensors import number_or
from ...dynamics import Observer
from ...dynamics.local_model import LocalModel
from ...estimation import Belief
from ...task import Task
from ..controller import Controller
from ..limits import Limits
from ..objective import Objective
from ..outlook import Outlook
from ..rbf import RBF
from ..rules.coasting import CoastingRule
from ..rules.safety_filter import keep_limits
from ..situation import Situation, TargetShift

# Each hold's linear law stops at this unit input, so that the RBFs need not undo a huge one.
LINEAR_REACH = 1.25


class PolicyFeatures(Float64Module):
    """What the RBFs see of a situation: the unit error, and with an observer one more number for the uncertainty.

    Args:
        region: Bounds ``(k, 2)``. Outside them, the nearest point inside decides.
        covariance_form: With an observer, W ``(n + p, n + p)``. The last number is log(1 + tr WΣ + w drift²).
        drift_weight: That w.
    """

    region: Tensor
    covariance_form: Tensor
    _low: Tensor
    _high: Tensor

    def __init__(self, region: Tensor, covariance_form: Tensor, drift_weight: float = 0.0) -> None:
        super().__init__()
        self.drift_weight = drift_weight
        self._register(region=region, covariance_form=covariance_form, _low=region[:, 0], _high=region[:, 1])

    def forward(self, error: Tensor, belief: Belief) -> Tensor:
        if self.covariance_form.numel():
            uncertainty = (belief.covariance * self.covariance_form).sum((1, 2))
            if belief.drift is not None:
                uncertainty = uncertainty + self.drift_weight * belief.drift**2
            error = torch.cat([error, uncertainty.clamp_min(0).log1p()[:, None]], 1)
        return error.clamp(self._low, self._high)


class RBFNetwork(Float64Module):
    """An RBF module of k numbers, plus a linear part ``(k + 1, outputs)``."""

    linear_part: Tensor
    _exponents: Tensor

    def __init__(self, rbf: RBF, linear_part: Tensor) -> None:
        super().__init__()
        self.rbf = rbf
        # Each exponent is a quadratic form in z = (x, 1). One query is then few operations, which is all its time.
        shapes = rbf.transforms[:, None].expand(-1, rbf.centres.shape[1], -1, -1)
        maps = torch.cat([shapes, -rbf.centres[..., None]], -1).flatten(0, 1)
        self._register(linear_part=linear_part, _exponents=-(maps.mT @ maps).flatten(1).T / 2)

    def forward(self, x: Tensor) -> Tensor:
        z = pad(x, (0, 1), value=1.0)
        basis = ((z.unsqueeze(2) * z.unsqueeze(1)).flatten(1) @ self._exponents).clamp_min(-200).exp_()
        return torch.addmm(z @ self.linear_part, basis, self.rbf.weights)

    def make_trainable(self) -> None:
        self._make_trainable("linear_part")
        self.rbf.make_trainable()

    @staticmethod
    def design(rbf: RBF, x: Tensor) -> Tensor:
        """Return what the outputs are linear in: the basis functions, x and 1."""
        return torch.cat([rbf.features(x), pad(x, (0, 1), value=1.0)], 1)

    @classmethod
    def of(cls, rbf: RBF, weights: Tensor) -> RBFNetwork:
        """Return the function with these weights on the ``design``."""
        count = len(rbf.weights)
        return cls(RBF(rbf.transforms, rbf.centres, weights[:count]), weights[count:])


class ExplicitController(Controller, kind="explicit"):
    """What ``Controller.distil`` returns.

    Args:
        task: The task.
        matcher: A small model, for the filter, the delay and the limits.
        observer: Its observer, if any.
        features: What the policy sees.
        policy: H regrets, of which the least picks the hold. Then what each hold's p unit inputs add to its gain's.
        target_map: From the ``unit_condition`` to the unit shifts of the steady-state target.
        limits: The task's limits, if any.
        holds: ``(H,)``.
        gains: Each hold's linear law, ``(H, p, n + 1)``.
        resting_hold: The longest to which a hold is extended while its input stays at a bound.
        coasting_rule: What takes a band and a price.
    """

    needs_costs, is_differentiable = False, True

    holds: Tensor
    gains: Tensor

    def __init__(
        self,
        task: Task,
        matcher: LocalModel,
        observer: Observer | None,
        features: PolicyFeatures,
        policy: RBFNetwork,
        target_map: RBFNetwork,
        limits: Limits | None,
        *,
        holds: Tensor,
        gains: Tensor,
        resting_hold: int,
        coasting_rule: CoastingRule,
    ) -> None:
        super().__init__(task, matcher, observer)
        self.resting_hold, self.coasting_rule = resting_hold, coasting_rule
        self.features, self.policy, self.target_map, self.limits = features, policy, target_map, limits
        self._register(holds=holds, gains=gains)
        self._make_trainable("gains")
        policy.make_trainable()

    def heeds(self, outlook: Outlook) -> bool:
        return True

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        box, outlook, rule = self.objective.inputs, situation.outlook, self.coasting_rule
        if outlook is None or not outlook.is_economic().any():
            input, hold = self._tracking(situation)
        else:
            coast, (setpoint, disturbance) = (
                rule(self.objective, situation),
                outlook.at(0).tensor_split([self.objective.readings], 1),
            )
            target = self.target_shift(torch.cat([setpoint + coast.offset, disturbance], 1))
            input, hold = self._tracking(situation._replace(target=target))
            input, hold = torch.where((coast.hold >= hold)[:, None], coast.input, input), hold.maximum(coast.hold)
        if self.limits is None:
            return input, hold
        unit, hold = keep_limits(self.predictor(), self.objective, self.limits, situation, box.to_unit(input), hold)
        return box.from_unit(unit), hold

    def _tracking(self, situation: Situation) -> tuple[Tensor, Tensor]:
        box, (inputs, regrets) = self.objective.inputs, self.options(situation)
        if situation.earliest is not None:
            waits = self.holds.new_tensor(situation.earliest[:, :1]).clamp_max(self.holds[0])
            regrets = regrets.masked_fill(self.holds < waits, torch.inf)
        best = regrets.argmin(1)
        input, hold = box.from_unit(chosen(inputs, best)), self.holds[best]
        if situation.target is not None or situation.belief.load is not None:
            input = input + situation.input_shift()
        return input, self._while_saturated(situation, box.to_unit(input), hold)

    def _while_saturated(self, situation: Situation, unit: Tensor, hold: Tensor) -> Tensor:
        """Return the longest hold ``(S,)`` up to which each hold's linear law also asks for the bounds that are met.

        The RBFs see only the error, and not a load or a target that leaves the input no room.
        """
        objective = self.objective
        sides = objective.sides(unit)
        if not number_or((sides != 0).all(1).sum(), 1):
            return hold
        error = pad(objective.unit_error(situation.planned_state()), (0, 1), value=1.0)
        laws = (self.gains @ error.T).permute(0, 2, 1) + situation.input_shift() / objective.inputs.half_range
        asks = (sides * objective.sides(laws) > 0).all(2)
        # A law counts on a next input without bounds, so the longest that asks for these may well overshoot.
        next_asks = pad(asks[:-1], (0, 0, 1, 0)) | (self.holds[:, None] == self.resting_hold)
        agrees = asks & next_asks & (self.holds[:, None] <= self.resting_hold)
        unbroken = (agrees | (self.holds[:, None] <= hold)).flip(0).cumprod(0).flip(0)
        return (self.holds[:, None] * unbroken).amax(0)

    def options(self, situation: Situation) -> tuple[Tensor, Tensor]:
        """Return each hold's unit input ``(S, H, p)``, as the plan sees it, and its regret ``(S, H)``."""
        error = self.objective.unit_error(situation.planned_state())
        inputs = linear_inputs(self.gains, error)
        outputs = self.policy(self.features(error, situation.belief))
        regrets, remainders = outputs.tensor_split([inputs.shape[1]], 1)
        return inputs + remainders.view(inputs.shape), regrets

    def target_shift(self, condition: Tensor) -> TargetShift:
        assert self.matcher is not None
        objective, (setpoint, disturbance) = self.objective, condition.tensor_split([self.objective.readings], 1)
        unit = unit_condition(objective, setpoint, disturbance - self.matcher.typical_disturbance)
        own, moved = self.target_map(pad(unit, (0, 0, 1, 0))).tensor_split([1])
        state, input = (moved - own).split([len(objective.setpoint), self.gains.shape[1]], 1)
        return TargetShift(state * objective.states.half_range, input * objective.inputs.half_range)


def linear_inputs(gains: Tensor, error: Tensor) -> Tensor:
    """Return the unit inputs ``(S, H, p)`` of each hold's linear law at unit errors ``(S, n)``."""
    inputs = linear(pad(error, (0, 1), value=1.0), gains.flatten(0, 1))
    return inputs.clamp(-LINEAR_REACH, LINEAR_REACH).view(-1, *gains.shape[:2])


def unit_condition(objective: Objective, setpoint: Tensor, disturbance_change: Tensor) -> Tensor:
    """Return how far setpoints ``(..., m)`` and disturbances are from the planned ones, in half-ranges."""
    task = objective.task
    error = task.error(setpoint) / objective.states.half_range[: objective.readings]
    scale = Box(task.model_input_bounds).half_range[len(task.input_bounds) :].to(error.device)
    return torch.cat([error, disturbance_change / scale], -1)
