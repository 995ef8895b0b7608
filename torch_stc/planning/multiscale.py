"""The default planner: continuous inputs, and a resolution that grows towards the setpoint."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import as_count, as_number, chunk_size, identity
from ..dynamics import GPDynamics
from ..dynamics.first_order import FirstOrderMatcher
from ..dynamics.posterior import Posterior
from ..exceptions import ConvergenceWarning, warn
from ..task import Task
from . import levels
from .bellman import Bellman
from .controller import Controller
from .lookahead import Lookahead
from .objective import Objective
from .planner import check_match, check_memory
from .rbf import RBF
from .resting import resting_point
from .riccati import HeldLQ, Regulator, minimum
from .value import Value

PLANNING_HOLDS = 6
DECISION_HOLDS = 32
# The innermost level reaches this far, in half-ranges, unless noise blurs more than that.
FINEST = 0.02


@dataclass(frozen=True)
class MultiscalePlanner:
    """Minimises the expected cost of every step, plus the input's cost, plus the price of every message.

    Args:
        resolution: The most RBF centres. It need not grow with the number of states.
        tolerance: Stop when a round changes the cost to go by less than this share, on average.
        max_iterations: The most rounds. Each improves the inputs, and then sweeps the value. Running out of
            rounds gives a ``ConvergenceWarning``.
    """

    _: KW_ONLY
    resolution: int = 512
    tolerance: float = 0.02
    max_iterations: int = 20

    def __post_init__(self) -> None:
        vars(self).update(
            resolution=as_count(self.resolution, "resolution", least=32),
            tolerance=as_number(self.tolerance, "tolerance", positive=True),
            max_iterations=as_count(self.max_iterations, "max_iterations"),
        )

    @torch.no_grad()
    def plan(self, model: GPDynamics, task: Task) -> Controller:
        """Return a controller for ``task``, on the model's device."""
        check_match(model, task)
        self._check(task)
        objective, matcher = Objective(task).to(model.device), model._reduced()
        rest = resting_point(matcher, objective)
        lq = HeldLQ(objective, rest)
        regulators = {hold: lq.regulator(hold) for hold in spaced_holds(task, DECISION_HOLDS)}
        resting_hold = min(reversed(regulators), key=lambda hold: regulators[hold].rate)
        best = regulators[resting_hold]
        holds = sorted({resting_hold, *spaced_holds(task, PLANNING_HOLDS)}, reverse=True)

        curvature, visited = best.form[:-1, :-1], objective.unit_error(model.transitions.states)
        floor = FINEST**2 * np.trace(curvature) / len(curvature) + (best.form * lq.spreads[resting_hold - 1]).sum()
        errors, remainder = levels.nest(
            objective.region(), visited, objective.unit_error(rest.state), curvature, floor, self.resolution
        )
        value = Value(errors.new_tensor(_schedules(lq, best, holds, floor)), objective.region(), remainder)
        controller = LookaheadController(
            task,
            matcher,
            value,
            holds=tuple(regulators),
            rate=0.0,
            gains=errors.new_tensor(np.stack([regulator.gain for regulator in regulators.values()])),
            rest=torch.cat([errors[0], objective.inputs.to_unit(rest.input)]),
        ).to(model.device)
        self._iterate(controller, errors, holds)
        return controller

    def _iterate(self, controller: LookaheadController, errors: Tensor, holds: list[int]) -> None:
        """Fit the controller's value and resting rate at the unit errors ``(S, n)``, of which rest is first."""
        objective, value = controller._objective, controller._cost_to_go
        linear = controller._linear_inputs(errors)[[controller._holds.index(hold) for hold in holds]]
        options = Lookahead(controller._matcher, objective, value, objective.state(errors), holds, linear)
        coarse = controller._coarse_inputs()[:, None]
        bellman = Bellman(value, errors)
        for _ in range(self.max_iterations):
            before = bellman.values()
            options.improve(coarse)
            bellman.solve(options)
            controller._rate = float(bellman.rate)
            change = float((bellman.values() / before).log().abs().mean())
            if change < self.tolerance:
                return
        warn(
            ConvergenceWarning(
                f"value iteration still changed the cost to go by {change:.1%} in round {self.max_iterations}, "
                f"above the tolerance of {self.tolerance:.1%}. Gather more data, narrow state_bounds to what the "
                "inputs can recover, or raise max_iterations"
            )
        )

    def _check(self, task: Task) -> None:
        n, p = len(task.state_bounds), len(task.input_bounds)
        centres = levels.GROUPS * levels.group_size(n, self.resolution)
        steps, candidates = sum(spaced_holds(task, PLANNING_HOLDS)) + task.max_hold, (p + 2) ** 2
        each = (PLANNING_HOLDS + 4) * centres + steps * n * (6 * n + 4 * p + 4 * candidates)
        check_memory(
            levels.SAMPLES_PER_CENTRE * centres * each,
            f"a plan for {n} states, {centres:,} centres and holds of up to {task.max_hold:,} steps",
            "lower resolution or max_hold",
        )


def spaced_holds(task: Task, most: int) -> list[int]:
    """Return the allowed holds, longest first: all of them, or ``most`` in geometric steps."""
    if task.max_hold - task.min_hold < most:
        return list(range(task.max_hold, task.min_hold - 1, -1))
    holds = [task.min_hold]
    for left in range(most - 1, 0, -1):
        holds.append(max(holds[-1] + 1, round(holds[-1] * (task.max_hold / holds[-1]) ** (1 / left))))
    return holds[::-1]


def _schedules(lq: HeldLQ, resting: Regulator, holds: list[int], floor: float) -> np.ndarray:
    """Return the forms of "k holds of one length, then the resting hold for ever", all at least ``floor``."""
    forms = [resting.form]
    for hold in holds if np.isfinite(resting.rate) else ():
        form = resting.form
        for count in range(1, 65):
            form = lq.backup(form, hold)[0]
            form[-1, -1] -= resting.rate * hold
            if not np.abs(form).max() < 1e50:
                break
            if count in (1, 2, 3, 5, 8, 16, 32, 64):
                forms.append(form.copy())
    stacked = np.stack(forms)
    stacked[:, -1, -1] += [floor - min(minimum(form), 0) for form in forms]
    return stacked


class LookaheadController(Controller, kind="lookahead"):
    """Chooses input and hold together, by looking one hold ahead to the cost to go."""

    _gains: Tensor
    _rest: Tensor

    def __init__(
        self,
        task: Task,
        matcher: FirstOrderMatcher,
        value: Value,
        *,
        holds: tuple[int, ...],
        rate: float,
        gains: Tensor,
        rest: Tensor,
    ) -> None:
        super().__init__(task)
        self._matcher, self._cost_to_go, self._holds, self._rate = matcher, value, holds, rate
        self._register(_gains=gains, _rest=rest)

    def _decide(self, state: Tensor) -> tuple[Tensor, Tensor]:
        size = chunk_size(sum(self._holds) * 8 * state.shape[1], state.device)
        inputs, holds = zip(*map(self._search, state.split(size)), strict=True)
        return torch.cat(inputs), torch.cat(holds)

    @torch.inference_mode()
    def _search(self, state: Tensor) -> tuple[Tensor, Tensor]:
        linear = self._linear_inputs(self._objective.unit_error(state))[:, None]
        coarse = self._coarse_inputs()[None, 1:, None].expand(len(linear), -1, len(state), -1)
        starts = torch.cat([linear, coarse], 1)
        holds = [hold for hold in self._holds for _ in range(starts.shape[1])]
        # Linearising at the mean halves the time to decide, and differs only at second order in the spread.
        options = Lookahead(
            self._matcher.at_mean, self._objective, self._cost_to_go, state, holds, starts.flatten(0, 1)
        )
        inputs, totals = options.finish()
        total, best = (totals - self._rate * options.holds).min(0, keepdim=True)
        unit = inputs.take_along_dim(best[..., None], 0)[0]
        hold = torch.where(total.isfinite(), options.holds.gather(0, best), torch.nan)[0]
        return self._objective.inputs.from_unit(unit), hold

    def _linear_inputs(self, error: Tensor) -> Tensor:
        """Return each hold's LQR input ``(H, S, p)`` for unit errors ``(S, n)``."""
        return (error @ self._gains[..., :-1].mT + self._gains[:, None, :, -1]).clamp(-1, 1)

    def _coarse_inputs(self) -> Tensor:
        """Return the resting input, and that with each entry at each of its limits, ``(2p + 1, p)``."""
        rest = self._rest[-self._gains.shape[1] :]
        axes = 2 * identity(rest)
        return torch.cat([rest[None], rest + axes, rest - axes]).clamp(-1, 1)

    def _value(self, state: Tensor) -> Tensor:
        errors = torch.cat([self._rest[None, : state.shape[1]], self._objective.unit_error(state)])
        values = self._cost_to_go(errors)
        return values[1:] - values[0]

    def _pack(self) -> dict[str, Any]:
        return {
            "posterior": self._matcher.posterior._pack(),
            "value": self._cost_to_go._pack(),
            "search": {"holds": self._holds, "rate": self._rate, "gains": self._gains, "rest": self._rest},
        }

    @classmethod
    def _unpack(cls, task: Task, fields: dict[str, Any]) -> Controller:
        value = Value(**fields["value"] | {"remainder": RBF(**fields["value"]["remainder"])})
        return cls(task, FirstOrderMatcher(Posterior(**fields["posterior"])), value, **fields["search"])
