"""Keep a learner's models and controllers up to date with its data."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ..control import Controller
from ..dynamics import GPDynamics
from ..dynamics.equations import check_saved_equations
from ..exceptions import RunWarning, SetpointWarning, deferred_warnings, warn
from ..planning.planner import BasePlanner
from ..task import Task
from ..trajectory import Trajectory
from ..transitions import Transitions
from ..validation import ScreenedData
from ..validation.excursions import failed
from . import saving
from .modelling import Modeller

# Identification takes most of the time of learning, so while episodes go well it waits for this many times the data.
LEAST_GROWTH = 1.4


class Plan(NamedTuple):
    """A model and its controller. They are one value, so they change together."""

    model: GPDynamics
    controller: Controller
    transitions: int  # how many steps the dataset had
    concerns: tuple[str, ...] = ()  # what the planner has said against the controller


class Proven(NamedTuple):
    """The quick plan whose episode cost least."""

    plan: Plan
    rate: float  # that episode's total for each step


class Plans:
    """The quick plan that episodes run, and the full one that the user gets.

    Each quick plan builds on the last. A full plan never feeds back into them, so it makes no difference when,
    or how often, one is asked for.
    """

    def __init__(self, modeller: Modeller) -> None:
        self.modeller = modeller
        self.quick: Plan | None = None
        self.full: Plan | None = None
        self.proven: Proven | None = None

    def note(self, run: Trajectory) -> None:
        """Take note of an episode of the quick plan."""
        if self.quick is not None and len(run.inputs) and not run.failed:
            rate = run.total() / len(run.inputs)
            if self.proven is None or rate < self.proven.rate:
                self.proven = Proven(self.quick, rate)

    def update_quick(self, screened: ScreenedData, planner: BasePlanner, history: list[dict[str, Any]]) -> None:
        """Make the quick plan for the data, if any model can be made of them."""
        count, last = screened.measured, self.quick
        if not count or (last and last.transitions == count):
            return
        surprised = not last or len(history) <= 1 or failed(history[-1])
        growth = count / last.transitions if last else math.inf
        if self.modeller.observer and not (surprised or screened.dataset.is_sparse or growth >= LEAST_GROWTH):
            return
        # The order and the dead time are searched for again whenever the steps have passed a power of four.
        searching = surprised or (last is not None and count.bit_length() // 2 > last.transitions.bit_length() // 2)
        if model := self.modeller(screened, last and last.model, "quick" if searching else "hinted"):
            policy = planner.quick_plan(model, without_link(screened.task), last and last.controller)
            self.quick = Plan(model, policy, count)

    def update_full(self, screened: ScreenedData, planner: BasePlanner, history: list[dict[str, Any]]) -> None:
        """Make the full plan for the data, if any model can be made of them."""
        if self.full and self.full.transitions == screened.measured:
            return
        with deferred_warnings() as warnings:
            plan = self._made_in_full(screened, planner, history)
        if plan is not None:
            self.full = plan._replace(concerns=concerns(warnings))
        for warning in warnings:
            warn(warning)

    def _made_in_full(self, screened: ScreenedData, planner: BasePlanner, history: list[dict[str, Any]]) -> Plan | None:
        task = screened.task
        if self.modeller.observer or screened.dataset.is_sparse:
            model = self.modeller(screened, self.quick and self.quick.model, "thorough")
            return None if model is None else Plan(model, planner.plan(model, task), screened.measured)
        with deferred_warnings() as warnings:
            self.update_quick(screened, planner, history)
        if (quick := self.quick) is None:
            return None
        if planner.has_quick_plan or without_link(task) is not task:
            return quick._replace(controller=planner.finish(quick.model, task, quick.controller))
        for warning in warnings:
            warn(warning)
        return quick

    def pack(self) -> dict[str, Any]:
        shares_model = bool(self.full and self.quick and self.full.model is self.quick.model)
        proven = self.proven and _pack(self.proven.plan, False) | {"rate": self.proven.rate}
        return _pack(self.full, False) | {"initial": _pack(self.quick, shares_model), "proven": proven}

    def restore(self, content: dict[str, Any], data: Transitions, task: Task, planner: BasePlanner) -> None:
        def unpack(packed: dict[str, Any], task: Task) -> Plan | None:
            if (saved := packed["model"]) is None:
                return None
            if saved.get("shared") and self.full is not None:
                model = self.full.model
            else:
                model = saving.unpack_model(saved, data, task, self.modeller.prior_mean)
            controller = saving.unpack_controller(packed["controller"], task, data.states.device)
            controller = planner.plan(model, task) if controller is None else controller
            check_saved_equations(model)
            return Plan(model, controller, saved["transitions"], tuple(saved["concerns"]))

        self.full = unpack(content, task)
        self.quick = unpack(content["initial"], without_link(task))
        plan = (proven := content["proven"]) and unpack(proven, without_link(task))
        self.proven = plan and Proven(plan, proven["rate"])


def concerns(warnings: list[Warning]) -> tuple[str, ...]:
    """Return those of a planner's warnings that speak against its controller."""
    return tuple(dict.fromkeys(str(each) for each in warnings if isinstance(each, RunWarning | SetpointWarning)))


def without_link(task: Task) -> Task:
    """Return the task that episodes run under, since learning takes the plant as it is."""
    has_a_link = task.loss or task.delay or task.wake or task.message_budget or task.segments > 1
    if not has_a_link and task.move_cost is None:
        return task
    with deferred_warnings():
        return replace(task, loss=0.0, delay=0, wake=False, move_cost=None, message_budget=None, segments=1)


def _pack(plan: Plan | None, shares_model: bool) -> dict[str, Any]:
    if plan is None:
        return {"model": None, "controller": None}
    model = {"shared": True} if shares_model else {"contents": plan.model.contents()}
    return {
        "model": model | {"transitions": plan.transitions, "concerns": list(plan.concerns)},
        "controller": saving.pack_controller(plan.controller),
    }
