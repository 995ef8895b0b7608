"""The default planner: continuous inputs, and a resolution that grows towards the setpoint."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from ..._core.tensors import as_count, as_number
from ...dynamics import GPDynamics
from ...exceptions import ConvergenceWarning, RunWarning, deferred_warnings, warn
from ...task import Task
from ..controller import Controller
from ..holds import spaced_holds
from ..link import Link
from ..planner import BasePlanner, check_match, check_memory
from ..situation import Situation
from . import levels
from .bellman import Bellman
from .choice import choose
from .controller import LookaheadController
from .draft import PLANNING_HOLDS, Draft
from .lookahead import Lookahead, Settling
from .route import Route
from .routing import find_route

DECISION_HOLDS = 32
# An episode is short and its model is rough, so a draft holds no longer than this, unless ``min_hold`` does.
LONGEST_DRAFT_HOLD = 20
# Every sample keeps its rollouts. So beyond this hold the centres become fewer in proportion, down to so many.
LONG_HOLD, LEAST_RESOLUTION = 200, 128
# A plan whose readings deviate by more than so many half-ranges at rest is reported.
LOOSE = 0.25


@dataclass(frozen=True)
class MultiscalePlanner(BasePlanner):
    """Minimises the expected cost of every step, plus the input's cost, plus the price of every message.

    Args:
        resolution: The most RBF centres. It need not grow with the number of states. Holds beyond 200 get fewer.
        tolerance: Stop when a round changes the cost to go by less than this share, on average.
        max_iterations: The most rounds. Each improves the inputs, and then sweeps the value. Running out of
            rounds gives a ``ConvergenceWarning``.
    """

    _: KW_ONLY
    resolution: int = 512
    tolerance: float = 0.02
    max_iterations: int = 20

    drafts = True

    def __post_init__(self) -> None:
        vars(self).update(
            resolution=as_count(self.resolution, "resolution", least=32),
            tolerance=as_number(self.tolerance, "tolerance", positive=True),
            max_iterations=as_count(self.max_iterations, "max_iterations"),
        )

    def plan(self, model: GPDynamics, task: Task) -> Controller:
        """Return a controller for ``task``, on the model's device."""
        return self.finish(model, task, self.draft(model, task, None))

    @torch.no_grad()
    def draft(self, model: GPDynamics, task: Task, previous: Controller | None) -> Controller:
        check_match(model, task)
        self._check_size(task, len(model.gps))
        longest = max(task.min_hold, min(task.max_hold, LONGEST_DRAFT_HOLD))
        draft = Draft(model, task, longest, PLANNING_HOLDS)
        return draft.controller(find_route(draft, _start(model, task), _route_of(previous)), exploring=True)

    @torch.no_grad()
    def finish(self, model: GPDynamics, task: Task, draft: Controller | None) -> Controller:
        self._check_size(task, len(model.gps))
        linear, route = Draft(model, task, task.max_hold, DECISION_HOLDS), _route_of(draft)
        fitted, plain = (linear.controller(each) for each in (None, route))
        with deferred_warnings() as warnings:
            self._iterate(fitted, linear, model)
        if (estimation_cost := linear.estimation_cost()) is not None:
            fitted.allow_for_estimation(estimation_cost)
            plain.allow_for_estimation(estimation_cost)
        best = choose(fitted, plain, _start(model, task))
        for warning in warnings if best is fitted else ():
            warn(warning)
        _check_spread(linear)
        return best

    def _iterate(self, controller: LookaheadController, draft: Draft, model: GPDynamics) -> None:
        """Fit the controller's value and resting rate."""
        objective, value, holds = controller.objective, controller.value, draft.planning_holds
        visited, rest = objective.unit_error(model.transitions.states), objective.unit_error(draft.rest.state)
        errors, value.remainder = levels.nest(
            value.region, visited, rest, draft.curvature, draft.floor, self._resolution(objective.task)
        )

        motion = controller.motion(averaged=True)
        belief = motion.certain(objective.state(errors))._replace(covariance=draft.doubt.expand(len(errors), -1, -1))
        linear = objective.admit(controller.linear_inputs(errors)[[controller.holds.index(hold) for hold in holds]])
        goal = Settling(objective, value)
        options = Lookahead(motion, objective, controller.limits, goal, Situation(belief), holds, linear)
        coarse = controller.coarse_inputs()[:, None]
        doubt = objective.unit_belief(draft.rest.state, draft.doubt[: motion.n, : motion.n])[1]
        bellman = Bellman(value, errors, doubt)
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

    def check(self, task: Task, *, observer: bool = False) -> None:
        self._check_size(task, len(task.state_bounds))

    def _resolution(self, task: Task) -> int:
        return min(self.resolution, max(LEAST_RESOLUTION, self.resolution * LONG_HOLD // task.max_hold))

    def _check_size(self, task: Task, n: int) -> None:
        p, link = len(task.input_bounds), Link.of(task)
        centres = levels.GROUPS * levels.group_size(n, self._resolution(task))
        steps = (
            sum(spaced_holds(task.min_hold, task.max_hold, PLANNING_HOLDS))
            + task.max_hold
            + (PLANNING_HOLDS + 1) * link.longest
        )
        features = (PLANNING_HOLDS + 4) * centres * len(link.odds)
        paths = steps * n * (6 * n + 4 * p + 4 * (p + 2) ** 2) + PLANNING_HOLDS * task.max_hold * 2 * (p + 2) ** 2
        # Averaging each state's GP over a belief takes a few n × n matrices, and so does each candidate's end.
        averaging = PLANNING_HOLDS * n**2 * (10 * n + 6 * (p + 2) ** 2)
        check_memory(
            levels.SAMPLES_PER_CENTRE * centres * (features + paths + averaging),
            f"a plan for {n} states, {centres:,} centres and holds of up to {task.max_hold:,} steps",
            "lower resolution or max_hold",
        )


def _check_spread(draft: Draft) -> None:
    spread = draft.resting_spread()
    if spread.max() > LOOSE:
        warn(
            RunWarning(
                f"by the learned model, state {spread.argmax()} strays by {spread.max():.0%} of a half-range between "
                f"messages even at rest, with holds of {draft.resting_hold}. Lower message_cost or min_hold, allow "
                "more input_levels, or gather more data"
            )
        )


def _route_of(controller: Controller | None) -> Route | None:
    return controller.route if isinstance(controller, LookaheadController) else None


def _start(model: GPDynamics, task: Task) -> Tensor:
    """Return the state that runs start from, as far as it is known."""
    state = model.transitions.states[0].clone() if model.observer is None else model.observer.start.clone()
    if task.initial_state is not None:
        state[: len(task.initial_state)] = task.initial_state
    return state
