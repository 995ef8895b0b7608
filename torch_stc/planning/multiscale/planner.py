"""The default planner: continuous inputs, and a resolution that grows towards the setpoint."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor

from ..._core.tensors import as_count, as_number
from ...dynamics import GPDynamics
from ...exceptions import ConvergenceWarning, warn
from ...task import Task
from ..controller import Controller
from ..objective import Objective
from ..planner import BasePlanner, check_match, check_memory
from ..resting import resting_point
from ..riccati import HeldLQ, Regulator, minimum
from . import levels
from .bellman import Bellman
from .controller import LookaheadController
from .lookahead import Lookahead
from .value import Value

PLANNING_HOLDS = 6
DECISION_HOLDS = 32
# The innermost level reaches this far, in half-ranges, unless noise blurs more than that.
FINEST = 0.02


@dataclass(frozen=True)
class MultiscalePlanner(BasePlanner):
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
        self.check(task)
        objective, matcher = Objective(task).to(model.device), model.reduced()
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
        objective, value = controller.objective, controller.value
        linear = controller.linear_inputs(errors)[[controller.holds.index(hold) for hold in holds]]
        options = Lookahead(controller.matcher, objective, value, objective.state(errors), holds, linear)
        coarse = controller.coarse_inputs()[:, None]
        bellman = Bellman(value, errors)
        for _ in range(self.max_iterations):
            before = bellman.values()
            options.improve(coarse)
            bellman.solve(options)
            controller.rate = float(bellman.rate)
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

    def check(self, task: Task) -> None:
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
