"""One call of ``learn``: its checked options, and the policy that each of its episodes explores around."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from .._core.tensors import Array, as_count
from ..control import Controller, RecedingController
from ..exceptions import deferred_warnings
from ..planning.planner import BasePlanner
from ..plants.batch import Separate
from ..plants.protocol import Plant, check_plant
from ..schedule import Schedule
from ..simulation.loop import Limit, Loop, safety
from ..simulation.policies import MOST_MISSING, AnyController, Policy, as_policy, check_controller, gap_tolerance
from ..task import Task
from ..trajectory import Trajectory
from .episodes import ESCAPED, escaped, within_endings
from .plans import Plan, without_link


class Course(NamedTuple):
    """What its episodes share."""

    plant: Plant
    task: Task
    steps: int
    limits: dict[str, Limit]
    safety_limits: Array | None
    guide: AnyController | None
    sparse: bool
    schedule: Schedule

    @classmethod
    def checked(
        cls,
        plant: Plant,
        task: Task,
        steps: int,
        safety_limits: Array | None,
        guide: AnyController | None,
        sparse: bool,
        setpoint: Array | None,
    ) -> Course:
        plant, steps = check_plant(plant), as_count(steps, "steps")
        limits = safety(safety_limits, task, task.initial_state) | {ESCAPED: partial(escaped, task)}
        guide = None if guide is None else check_controller(guide, "explore_around")
        return cls(
            plant, task, steps, limits, safety_limits, guide, sparse, Schedule.checked(task, setpoint, None, None)
        )

    def loop(self, seed: int, *, observer: bool) -> Loop:
        """Return that of an episode."""
        return self._loop(without_link(self.task), seed, MOST_MISSING * observer)

    def trial(self, seed: int, controller: Controller) -> Trajectory:
        """Run a controller as it is deployed."""
        loop = self._loop(self.task, seed, min(gap_tolerance(controller), MOST_MISSING))
        with deferred_warnings():
            loop.run(as_policy(controller, self.task, scheduled=self.schedule.is_given), self.steps)
        return loop.trajectory()

    def _loop(self, task: Task, seed: int, most_missing: float) -> Loop:
        plants = Separate([self.plant], [task.initial_state], [seed], task.sizes[0])
        return Loop(plants, task, [seed], self.limits, most_missing=most_missing, schedule=self.schedule)

    def policy(self, quick: Plan | None, planner: BasePlanner, *, has_failed: bool) -> Policy | None:
        """Return the user's guide, or else the quick plan. If it ``has_failed``, it keeps clear of an episode's end."""
        options: dict[str, Any] = {"learning": True, "sparse": self.sparse, "scheduled": self.schedule.is_given}
        if self.guide is not None:
            return as_policy(self.guide, self.task, name="explore_around", **options)
        if quick is None:
            return None
        controller = quick.controller
        # A swing-up's reference keeps to the bounds already.
        if has_failed and isinstance(controller, RecedingController) and controller.reference is None:
            controller = planner.quick_plan(
                quick.model, within_endings(without_link(self.task), self.safety_limits), None
            )
        return as_policy(controller, self.task, **options)
