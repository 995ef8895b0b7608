"""Choose the controller that is handed over: the planner's, unless another does clearly better.

It meets periodic LQG on draws of the model. After episodes it also meets the plant itself, in a trial without probes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..control import Controller
from ..exceptions import RunWarning, deferred_warnings, warn
from ..planning.planner import BasePlanner, start_of
from ..schedule import Schedule
from ..simulation.comparison import Stretch, excess, expected
from ..simulation.scenario import Scenario
from ..task import Task
from ..trajectory import Trajectory
from ..validation import Evidence
from ..validation.verdict import CLEARLY, outdone
from .episodes import ESCAPED
from .plans import Plan, Proven, without_link

# A trial disappoints if it costs more than any draw, and this share more than the middle one.
SURPRISE = 1.0
# It has kept to its plan if it has gone at most so many times as far as that.
DETOUR = 1.1


class Delivery(NamedTuple):
    plan: Plan
    evidence: Evidence
    trial: Trajectory | None = None

    def with_concern(self, concern: str) -> Delivery:
        warn(RunWarning(concern))
        return self._replace(plan=self.plan._replace(concerns=tuple(dict.fromkeys([*self.plan.concerns, concern]))))

    def instead(self, plan: Plan) -> Delivery:
        """Return it for another model and controller, on the same data."""
        plan = self.plan._replace(model=plan.model, controller=plan.controller)
        return Delivery(plan, replace(self.evidence, model=plan.model, controller=plan.controller))


def compared(delivery: Delivery) -> Delivery:
    """Return periodic LQG in its place, if that is clearly better on the draws."""
    if (finding := outdone(delivery.evidence)) is None:
        return delivery
    plain = delivery.plan._replace(controller=delivery.evidence.plain)  # type: ignore[arg-type]
    return delivery.instead(plain).with_concern(f"{finding}, so that is the controller now. Gather more data")


def tried(
    delivery: Delivery, run: Callable[[Controller], Trajectory], proven: Proven | None, planner: BasePlanner
) -> Delivery:
    """Run it on the plant. If it disappoints, or an episode did clearly better, run those rivals too."""
    task, trial = delivery.evidence.screened.task, run(delivery.plan.controller)
    if _was_foreseen(delivery, trial):
        return delivery._replace(trial=trial)
    disappointment, rivals = _disappointment(delivery, trial), {}
    if disappointment and (plain := delivery.evidence.rival) is not None:
        rivals["periodic LQG"] = delivery.plan._replace(controller=plain)
    if proven is not None and _is_clearly_less(proven.rate, _rate(trial, task)):
        rivals["the controller of an earlier episode"] = _for_service(proven.plan, task, planner)

    best, least, choice = delivery._replace(trial=trial), _rate(trial, task), ""
    for name, plan in rivals.items():
        theirs = run(plan.controller)
        if _is_clearly_less(_rate(theirs, task), least):
            best, least = delivery.instead(plan)._replace(trial=theirs), _rate(theirs, task)
            choice = f". It was replaced by {name}, which cost {theirs.total(task):.3g}"
    if not (disappointment or choice):
        return best
    outcome = disappointment or f"cost {trial.total(task):.3g}"
    return best.with_concern(f"in a trial on the plant, the controller {outcome}{choice}. Learn for more episodes")


def _was_foreseen(delivery: Delivery, trial: Trajectory) -> bool:
    """Return whether it was ended on a detour outside the bounds that all draws take too, and come back from."""
    task, draws = delivery.evidence.screened.task, delivery.evidence.ours
    if trial.stopped != ESCAPED or draws is None or draws.lost.any():
        return False
    return bool((task.error(trial.filled()).abs().amax(0) <= DETOUR * draws.farthest.amin(0)).all())


def _for_service(quick: Plan, task: Task, planner: BasePlanner) -> Plan:
    """Return an episode's plan as it ran, unless the task has a link or rules that episodes leave out."""
    if without_link(task) is task:
        return quick
    with deferred_warnings():
        return quick._replace(controller=planner.finish(quick.model, task, quick.controller))


def _rate(trial: Trajectory, task: Task) -> float:
    """Return its total for each step, or inf if it failed."""
    return np.inf if trial.failed else trial.total(task) / max(len(trial.inputs), 1)


def _is_clearly_less(rate: float, other: float) -> bool:
    return other - rate > CLEARLY * abs(rate)


def _disappointment(delivery: Delivery, trial: Trajectory) -> str | None:
    """Return how a trial fell short of the same run on draws of the model, if it did."""
    (model, controller), task, steps = delivery.plan[:2], delivery.evidence.screened.task, len(trial.inputs)
    if trial.failed:
        return f"ended after {steps} steps, because {trial.stopped}"
    if not (steps and isinstance(controller, Controller)):
        return None
    start, readings = start_of(model, task), trial.filled()
    start[: task.sizes[0]] = readings[0]
    stretch = Stretch(start, steps, Scenario(Schedule(trial.setpoints), trial.disturbances))
    with deferred_warnings():
        draws = expected(controller, model, task, [stretch]).scores
    surplus = excess(trial.scores(task), draws)
    if surplus.min() > 0 and np.median(surplus) > SURPRISE:
        return f"cost {trial.total(task):.3g}, where its plan expected {draws.total.median():.3g}"
    return None
