"""The default planner: continuous inputs, and a resolution that grows towards the setpoint."""

from __future__ import annotations

import copy
from dataclasses import KW_ONLY, dataclass, replace

import torch

from ..._core.tensors import as_count, as_number
from ..._core.user_code import Function
from ...control import Controller, RecedingController
from ...control.holds import spaced_holds
from ...control.link import Link
from ...control.policies.receding.backup import Backup, coarse_inputs, lqr_inputs
from ...control.policies.receding.reference import Reference
from ...control.situation import Situation
from ...dynamics import GPDynamics
from ...exceptions import ConvergenceWarning, deferred_warnings, warn
from ...task import Task
from ..budget_design import design_budget
from ..lq_design import PLANNING_HOLDS, LQDesign
from ..planner import BasePlanner, as_model, check_match, check_memory, start_of
from ..routes import find_reference
from . import sampling
from .bellman import Bellman
from .checks import check_arrival, check_rest, swinging_up
from .lqg import estimation_cost
from .spacing import choose_spacing

DECISION_HOLDS = 32
# Learning may never see a load move. On a timer, a run allows for this drift until it has measured its own.
FIRST_DRIFT = 4e-3
# An episode is short and its model is rough, so it holds no longer than this, unless ``min_hold`` does.
LONGEST_QUICK_HOLD = 20
# The value only scales the cost at a plan's horizon, so its rollouts need linearise no more often than this.
VALUE_SPACING = 1.0
# Every sample keeps its rollouts. So beyond this hold the centres become fewer in proportion, down to so many.
LONG_HOLD, LEAST_RESOLUTION = 30, 128
# Beyond so many states and inputs, they become fewer as the work of a sample grows.
LARGE_PLANT, FEWEST_CENTRES = (8, 2), 32


@dataclass(frozen=True)
class MultiscalePlanner(BasePlanner):
    """Minimises the expected cost of every step, plus the input's cost, plus the price of every message.

    Args:
        resolution: The most RBF centres. It need not grow with the number of states. Holds beyond 30 get fewer, and
            so do plants with more than about 8 states and 2 inputs.
        tolerance: Stop when a round changes the cost to go by less than this share, on average.
        max_iterations: The most rounds. Each improves the inputs, and then sweeps the value. Running out of
            rounds gives a ``ConvergenceWarning``.
    """

    _: KW_ONLY
    resolution: int = 512
    tolerance: float = 0.02
    max_iterations: int = 20

    has_quick_plan = True

    def __post_init__(self) -> None:
        vars(self).update(
            resolution=as_count(self.resolution, "resolution", least=FEWEST_CENTRES),
            tolerance=as_number(self.tolerance, "tolerance", positive=True),
            max_iterations=as_count(self.max_iterations, "max_iterations"),
        )

    def plan(self, model: GPDynamics | Function, task: Task) -> Controller:
        """Return a controller for ``task``, on the model's device. The model may be equations, as for a prior mean."""
        model = as_model(model, task)
        return self.finish(model, task, self.quick_plan(model, task, None))

    @torch.no_grad()
    def quick_plan(self, model: GPDynamics, task: Task, previous: Controller | None) -> Controller:
        """It has a few short holds on a timer, and its cost to go is the quadratics alone."""
        check_match(model, task)
        self._check_size(task, len(model.gps))
        with deferred_warnings():
            on_a_timer = replace(task, wake=False, message_budget=None, segments=1)
            unpriced = replace(on_a_timer, input_price=None)
        longest = max(task.min_hold, min(task.max_hold, LONGEST_QUICK_HOLD))
        design = LQDesign.of(model, unpriced, longest, PLANNING_HOLDS)
        reference = find_reference(design, start_of(model, task), _reference_of(previous))
        controller = unfitted_controller(design, reference, quick=True)
        controller.objective.task = on_a_timer
        return controller

    @torch.no_grad()
    def finish(self, model: GPDynamics, task: Task, quick: Controller | None) -> Controller:
        self._check_size(task, len(model.gps))
        budget = None if task.message_budget is None else design_budget(model, task, start_of(model, task))
        price = task.message_cost if budget is None else budget.price
        # With never a message to spare, no window could be watched.
        wake = task.wake and (budget is None or budget.most_spare > 0)
        with deferred_warnings():
            unpriced = replace(task, input_price=None, message_budget=None, message_cost=price, wake=wake)
        controller = self._planned(model, unpriced, quick, 0 if budget is None else budget.period)
        # Prices change as a run goes, so its decisions take them, and its value need not know them.
        controller.objective.task = copy.deepcopy(task)
        controller.budget = budget and budget._replace(longest_hold=min(budget.longest_hold, controller.lqr.holds[0]))
        return controller

    def _planned(self, model: GPDynamics, task: Task, quick: Controller | None, period: int) -> RecedingController:
        design = LQDesign.of(model, task, task.max_hold, DECISION_HOLDS, period)
        reference, start = _reference_of(quick), start_of(model, task)
        unfitted = unfitted_controller(design, reference)
        controller = copy.deepcopy(unfitted)
        with deferred_warnings() as warnings:
            self._iterate(controller, design, model, reference is not None or design.objective.spans_a_turn())
        if reference is None:
            check_arrival(controller, start)
        else:
            controller = swinging_up(controller, unfitted, start, model.transitions.states)
        for warning in warnings if controller.value.remainder is not None else ():
            warn(warning)
        check_rest(design, controller)
        return controller

    def _iterate(self, controller: RecedingController, design: LQDesign, model: GPDynamics, swings: bool) -> None:
        """Fit the controller's value and its cost per step at rest."""
        objective, value, holds = controller.objective, controller.value, design.planning_holds
        visited, resolution = (
            objective.unit_error(model.transitions.states),
            self._resolution(objective.task, len(model.gps)),
        )
        errors, value.remainder = sampling.nest(
            value.region, visited, controller.lqr.error, design.curvature, design.floor, resolution
        )

        predictor = controller.predictor(averaged=True)
        shared, belief = controller.design()._replace(predictor=predictor), predictor.certain(objective.state(errors))
        situation = Situation(belief._replace(covariance=design.covariance.expand(len(errors), -1, -1)))
        spacing = 0.0 if swings else max(controller.spacing, VALUE_SPACING)
        options = Backup(shared, situation, holds, lqr_inputs(shared, situation, holds), spacing)
        spread = objective.unit_belief(design.equilibrium.state, design.covariance[: predictor.n, : predictor.n])[1]
        bellman = Bellman(value, errors, spread, swings=swings)
        for _ in range(self.max_iterations):
            before = bellman.values()
            options.improve(coarse_inputs(shared)[:, None])
            bellman.solve(options)
            value.rate = float(bellman.rate)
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

    def check(self, task: Task, *, observer: bool = False) -> None:
        self._check_size(task, len(task.state_bounds))

    def _resolution(self, task: Task, n: int) -> int:
        resolution = min(self.resolution, max(LEAST_RESOLUTION, self.resolution * LONG_HOLD // task.max_hold))
        share = min(_averaging(*LARGE_PLANT) / _averaging(n, len(task.input_bounds)), 1)
        return max(int(share * resolution), FEWEST_CENTRES)

    def _check_size(self, task: Task, n: int) -> None:
        p, link = len(task.input_bounds), Link.of(task)
        centres = sampling.GROUPS * sampling.group_size(n, self._resolution(task, n))
        steps = (
            sum(spaced_holds(task.min_hold, task.max_hold, PLANNING_HOLDS))
            + task.max_hold
            + (PLANNING_HOLDS + 1) * link.longest
        )
        features = (PLANNING_HOLDS + 4) * centres * len(link.odds)
        rollouts = steps * n * (6 * n + 4 * p + 4 * (p + 2) ** 2) + PLANNING_HOLDS * task.max_hold * 2 * (p + 2) ** 2
        check_memory(
            sampling.SAMPLES_PER_CENTRE * centres * (features + rollouts + _averaging(n, p)),
            f"a plan for {n} states, {p} inputs, {centres:,} centres and holds of up to {task.max_hold:,} steps",
            "lower resolution or max_hold, or plan for a part of the plant",
        )


def _averaging(n: int, p: int) -> int:
    """Return the numbers that one sample takes: a few n × n matrices for each state's GP and each candidate's end."""
    return PLANNING_HOLDS * n**2 * (10 * n + 6 * (p + 2) ** 2)


def unfitted_controller(design: LQDesign, reference: Reference | None, *, quick: bool = False) -> RecedingController:
    """Return the controller as it is before value iteration. A ``quick`` one lacks what only that would use."""
    controller = design.controller(far=not quick or reference is not None or design.objective.spans_a_turn())
    controller.reference, controller.estimation = reference, estimation_cost(design)
    if reference is None and not (quick and design.observer is None):
        controller.spacing = choose_spacing(controller, design)
    if controller.observer is not None and controller.window_rule is None:
        controller.observer.drift = max(controller.observer.drift, FIRST_DRIFT)
    return controller


def _reference_of(controller: Controller | None) -> Reference | None:
    return controller.reference if isinstance(controller, RecedingController) else None
