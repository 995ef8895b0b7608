"""A controller that needs no search: RBF modules give each hold's input, and say which hold is best."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import Float64Module
from ..dynamics import Observer
from ..dynamics.first_order import FirstOrderMatcher
from ..planning import Controller
from ..planning.limits import Limits
from ..planning.objective import Objective
from ..planning.rbf import RBF
from ..planning.situation import Aim, Situation
from ..task import Task
from .guard import keep_limits

# Each hold's linear law stops at this unit input, so that the bumps need not undo a huge one.
LINEAR_REACH = 1.25


class View(Float64Module):
    """What the bumps see of a situation: the unit error, and with an observer one more number for the doubt.

    Args:
        region: Bounds ``(k, 2)``. Outside them, the nearest point inside decides.
        doubt_form: With an observer, W ``(n + p, n + p)``. The last number is log(1 + tr WΣ).
    """

    region: Tensor
    doubt_form: Tensor

    def __init__(self, region: Tensor, doubt_form: Tensor) -> None:
        super().__init__()
        self._register(region=region, doubt_form=doubt_form)

    def forward(self, error: Tensor, covariance: Tensor) -> Tensor:
        if len(self.doubt_form):
            doubt = (covariance * self.doubt_form).sum((1, 2)).clamp_min(0).log1p()
            error = torch.cat([error, doubt[:, None]], 1)
        return error.clamp(*self.region.T)


class Fitted(Float64Module):
    """An RBF module of k numbers, on top of a plane ``(k + 1, outputs)``."""

    plane: Tensor

    def __init__(self, rbf: RBF, plane: Tensor) -> None:
        super().__init__()
        self.rbf = rbf
        self._register(plane=plane)

    def forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self.plane[-1], x, self.plane[:-1]) + self.rbf(x)

    @staticmethod
    def design(rbf: RBF, x: Tensor) -> Tensor:
        """Return what the outputs are linear in: the bumps, x and 1."""
        return torch.cat([rbf.features(x), pad(x, (0, 1), value=1.0)], 1)

    @classmethod
    def of(cls, rbf: RBF, weights: Tensor) -> Fitted:
        """Return the function with these weights on the :meth:`design`."""
        count = len(rbf.weights)
        return cls(RBF(rbf.transforms, rbf.centres, weights[:count]), weights[count:])

    def pack(self) -> dict[str, Any]:
        return {"rbf": self.rbf.pack(), "plane": self.plane}

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> Fitted:
        return cls(RBF(**packed["rbf"]), packed["plane"])


class ExplicitController(Controller, kind="explicit"):
    """What :meth:`Controller.distil` returns.

    Args:
        task: The task.
        matcher: A small model, for the filter, the delay and the limits.
        observer: Its observer, if any.
        view: What the policy sees.
        policy: H regrets, of which the least picks the hold. Then what each hold's p unit inputs add to its gain's.
        aims: From a setpoint's unit error to the unit shifts of the resting state and input.
        limits: The task's limits, if any.
        holds: ``(H,)``.
        gains: Each hold's linear law, ``(H, p, n + 1)``.
    """

    holds: Tensor
    gains: Tensor

    def __init__(
        self,
        task: Task,
        matcher: FirstOrderMatcher,
        observer: Observer | None,
        view: View,
        policy: Fitted,
        aims: Fitted,
        limits: Limits | None,
        *,
        holds: Tensor,
        gains: Tensor,
    ) -> None:
        super().__init__(task, matcher, observer)
        self.view, self.policy, self.aims, self.limits = view, policy, aims, limits
        self._register(holds=holds, gains=gains)

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        inputs, regrets = self.options(situation)
        least, best = regrets.min(0)
        unit, hold = inputs.take_along_dim(best[None, :, None], 0)[0], self.holds[best]
        if self.limits is not None:
            unit, hold = keep_limits(self.motion(), self.objective, self.limits, situation.belief, unit, hold)
        return self.objective.inputs.from_unit(unit), torch.where(least.isfinite(), hold, torch.nan)

    def options(self, situation: Situation) -> tuple[Tensor, Tensor]:
        """Return each hold's unit input ``(H, S, p)``, not yet clipped, and its regret ``(H, S)``."""
        objective, gains = self.objective, self.gains
        error = objective.unit_error(situation.planned_state())
        outputs = self.policy(self.view(error, situation.belief.covariance))
        regrets, remainders = outputs[:, : len(gains)], outputs[:, len(gains) :].unflatten(1, gains.shape[:2])
        shift = situation.input_shift() / objective.inputs.half_range
        return linear_inputs(gains, error) + remainders.transpose(0, 1) + shift, regrets.T

    def aim(self, setpoint: Tensor) -> Aim:
        objective = self.objective
        error = setpoint_error(objective, setpoint.to(self.device))
        moved, own = self.aims(torch.stack([error, torch.zeros_like(error)]))
        state, input = (moved - own).split([len(objective.setpoint), self.gains.shape[1]])
        return Aim(state * objective.states.half_range, input * objective.inputs.half_range)

    def pack(self) -> dict[str, Any]:
        parts = {name: getattr(self, name).pack() for name in ("view", "policy", "aims")}
        return parts | {"limits": self.limits and self.limits.pack(), "laws": super().pack()}

    @classmethod
    def unpack(cls, task: Task, fields: dict[str, Any]) -> Controller:
        parts = View(**fields["view"]), Fitted.unpack(fields["policy"]), Fitted.unpack(fields["aims"])
        limits = Limits.unpack(fields["limits"])
        return cls(task, fields["matcher"], fields["observer"], *parts, limits, **fields["laws"])


def linear_inputs(gains: Tensor, error: Tensor) -> Tensor:
    """Return the unit inputs ``(H, S, p)`` of each hold's linear law at unit errors ``(S, n)``."""
    return (pad(error, (0, 1), value=1.0) @ gains.mT).clamp(-LINEAR_REACH, LINEAR_REACH)


def setpoint_error(objective: Objective, setpoint: Tensor) -> Tensor:
    """Return how far a new setpoint ``(m,)`` is from the task's, in half-ranges."""
    return objective.task.error(setpoint) / objective.states.half_range[: objective.readings]
