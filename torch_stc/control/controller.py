"""The base class of all controllers: it checks arguments, keeps orders within the task, and saves."""

from __future__ import annotations

import copy
import math
from pathlib import Path
from typing import Any, ClassVar, overload

import numpy as np
import torch
from torch import Tensor

from .._compat import current
from .._core import archive
from .._core.input_levels import snap
from .._core.tensors import Array, Device, as_count, as_device, as_vectors, number_or
from .._core.user_code import Function, check_code, with_code
from ..dynamics import Observer
from ..dynamics.equations import check_saved_equations
from ..dynamics.first_order import local_model
from ..dynamics.local_model import LocalModel
from ..dynamics.own_kernels import KernelMaker
from ..dynamics.posterior import Posterior
from ..estimation import Belief, Predictor
from ..estimation.filter import Filter
from ..exceptions import RunWarning, deferred_warnings, warn
from ..portable import Portable
from ..task import Task, check_task
from .equilibrium import disturbed_target, find_equilibrium
from .fleet import MOST_PLANTS, Fleet
from .folds import holdable
from .limits import Limits
from .live import Live, runs_of
from .objective import Objective
from .outlook import Outlook
from .rules.budget import Budget
from .rules.moves import MoveRule
from .rules.safety_filter import SAME_INPUT, keep_limits_in_pieces
from .rules.windows import WindowRule
from .run import Runtime
from .run.hand_over import check_signals, replayed_steps, taken_over
from .situation import Situation, TargetShift

# What every kind of controller saves.
SHARED_FIELDS = "posterior", "observer", "window_rule", "move_rule", "budget", "spacing"


class Controller(Portable):
    """A self-triggered controller: for a measured state, an input and how many steps to hold it.

    Planners and baselines make controllers. Each is a ``torch.nn.Module``: ``controller(state)`` decides, and
    ``.to(device)`` moves it. Only a distilled one's input carries gradients.
    """

    kinds: ClassVar[dict[str, type[Controller]]] = {}
    kind: ClassVar[str | None] = None
    # Whether its holds rest on the model's predictions, so that ``evaluate`` should check those.
    predicts: ClassVar[bool] = False
    # Whether a decision evaluates the task's costs.
    needs_costs: ClassVar[bool] = True
    # Whether it has a value function, and whether gradients pass through its input.
    has_cost_to_go: ClassVar[bool] = False
    is_differentiable: ClassVar[bool] = False
    unsaved = "task", "matcher", "observer"

    def __init_subclass__(cls, *, kind: str | None = None) -> None:
        """Register ``kind``, the name under which saved files know the class. It can never change."""
        super().__init_subclass__()
        cls.kind = kind
        if kind is not None:
            cls.kinds[kind] = cls

    def __init__(self, task: Task, matcher: LocalModel | None = None, observer: Observer | None = None) -> None:
        super().__init__()
        self.objective = Objective(check_task(task), observer)
        self.matcher, self.observer = copy.deepcopy(matcher), copy.deepcopy(observer)
        self.window_rule: WindowRule | None = None
        self.move_rule: MoveRule | None = None
        self.limits: Limits | None = None
        self.budget = Budget.of(task)
        # How seldom its model need be linearised during a hold.
        self.spacing = 0.0
        self._planned_target: tuple[Tensor, Tensor] | None = None
        self._holdable: Tensor | None = None

    @property
    def task(self) -> Task:
        """A copy of the task that it was made for. Changing that changes nothing here."""
        return copy.deepcopy(self.objective.task)

    @task.setter
    def task(self, task: Task) -> None:
        if not check_task(task).is_same_problem(self.objective.task):
            raise ValueError("a controller cannot take another task; plan again, or pass setpoint= to start()'s result")
        self.objective.task = copy.deepcopy(task)

    @property
    def device(self) -> torch.device:
        """Where the controller computes."""
        return self.objective.setpoint.device

    def forward(self, state: Array) -> tuple[Tensor, Tensor]:
        """Decide for ``(..., n)``. Call it as ``controller(state)``.

        Returns:
            The input ``(..., p)`` and the integer hold ``(...)``, both inside the task's limits.

        Raises:
            TypeError: With an observer, a delay, disturbances, a budget or pieces, which need the memory of ``start``.
        """
        task = self.objective.task
        if self.needs_memory:
            cause = "it predicts through the delay" if task.delay else "it follows the disturbances"
            cause = "it counts its messages" if self.budget else cause
            cause = "it sends pieces" if task.segments > 1 else cause
            cause = "it filters its readings" if self.observer else cause
            raise TypeError(
                f"this controller needs memory, since {cause}; use live = controller.start(), then live(reading)"
            )
        if self.window_rule is not None:
            warn(RunWarning("these holds count on a window; use live = controller.start(), and then live.window"))
        if self.move_rule is not None:
            warn(RunWarning("move_cost needs the last input; use live = controller.start(), then live(reading)"))
        n, p, _ = task.sizes
        state = as_vectors(state, "state", n, f"state_bounds describes {n} states", device=self.device)
        batch = state.shape[:-1]
        if 0 in batch:
            return state.new_zeros(*batch, p), state.new_zeros(batch, dtype=torch.int64)
        decide = self._admitted_decision if self.is_differentiable else self.pieces
        inputs, hold = decide(self.first_situation(state.reshape(-1, n)))
        return inputs.reshape(*batch, p), hold.reshape(batch)

    def cost_to_go(self, state: Array) -> Tensor:
        """Return the value function ``(...)``: how much more a run from ``(..., n)`` costs than one that rests.

        It is differentiable in the state. With an observer, that is a run's first reading. Under a band or a price it
        is that of tracking the band's middle for free.

        Raises:
            TypeError: For a distilled controller or a baseline, which have none.
        """
        if not self.has_cost_to_go:
            raise TypeError("this controller has no value function; ask the planner's own, before distilling")
        n = len(self.objective.task.setpoint)
        state = as_vectors(state, "state", n, f"state_bounds describes {n} states", device=self.device)
        flat = state.reshape(-1, n)
        whole = flat if self.observer is None else self.first_situation(flat).belief.state
        return self.value_at(whole).reshape(state.shape[:-1])

    @overload
    def start(self, *, after: Live | None = None) -> Live: ...
    @overload
    def start(self, *, plants: int, after: Fleet | None = None) -> Fleet: ...

    def start(self, *, plants: int | None = None, after: Live | Fleet | None = None) -> Live | Fleet:
        """Return the memory of one run. Call it with each reading, and it returns the input and the hold.

        Args:
            plants: Run so many at once, up to 100,000. The result is then a ``Fleet``.
            after: The run of an earlier controller, if this one takes over its plant, or the fleet of as many plants.
                The order in force, the log, and any setpoint, schedule or forecast that it was given carry over.
        """
        if plants is not None and as_count(plants, "plants") > MOST_PLANTS:
            raise ValueError(f"plants is {plants:,}, over the limit of {MOST_PLANTS:,}; start several fleets")
        # A fleet logs only what its successor needs.
        replayed = replayed_steps(self.objective.task)
        started = Live(self) if plants is None else Fleet(Runtime(self, logged_steps=replayed), int(plants))
        if after is not None:
            if not isinstance(after, Live | Fleet):
                raise TypeError(f"after must be what an earlier start() returned, found {type(after).__name__}")
            earlier, runs = runs_of(after), runs_of(started)
            if len(earlier) != len(runs):
                raise ValueError(f"after has {len(earlier)} plants; use start(plants={len(earlier)}, after=...)")
            check_signals(earlier.runtime.task, runs.runtime.task)
            runs.state = taken_over(runs.runtime, earlier.state)
        return started

    def distil(self, *, progress: bool = True) -> Controller:
        """Return a small explicit policy that behaves like this controller, with no search.

        Both are run on the model, and a ``RunWarning`` says if the new one falls short. Its input is differentiable in
        the state, and after ``requires_grad_()`` in its ``parameters()`` too.
        """
        from ..distillation import distil

        return distil(self, progress)

    def export_c(self, folder: archive.FilePath, *, name: str) -> Path:
        """Write ``name.h``, ``name.c`` and ``name_example.c``, distilling first if need be. Return the folder."""
        from ..deployment.c import export_c

        return export_c(self, folder, name)

    def save(self, path: archive.FilePath) -> None:
        """Write the controller and its task to one file, atomically."""
        archive.write(path, "controller", self.contents())

    @staticmethod
    def load(
        path: archive.FilePath,
        *,
        device: Device = None,
        cost: Function | None = None,
        input_cost: Function | None = None,
        prior_mean: Function | None = None,
        kernel: KernelMaker | None = None,
    ) -> Controller:
        """Read a saved controller, or the controller of a saved learner, onto ``device``.

        A file holds no code, so pass again each function of your own that it was made with. A distilled controller
        decides without them.
        """
        device, of_the_model = as_device(device), {"prior_mean": prior_mean, "kernel": kernel}
        code: dict[str, Any] = {"cost": cost, "input_cost": input_cost} | of_the_model

        def build(content: dict[str, Any]) -> Controller:
            if content["controller"] is None:
                raise ValueError(f"{path} holds a learner that has no controller yet; use Learner.load")
            content = current(content)
            searches = Controller.kinds[content["controller"]["kind"]].needs_costs
            needed = {"controller": content["controller"], "task": searches and content["task"]}
            check_code(content, code, needed=needed, spare=of_the_model)
            return Controller.from_contents(with_code(content, code))

        controller = archive.read(path, ("controller", "learner"), build).to(device)
        check_saved_equations(controller)
        return controller

    # What follows is for the library's other parts.

    @property
    def needs_memory(self) -> bool:
        """Whether a decision depends on more than the newest reading."""
        task = self.objective.task
        return (
            self.observer is not None
            or task.delay > 0
            or task.disturbance_bounds is not None
            or self.budget is not None
            or task.segments > 1
        )

    @property
    def follows_load(self) -> bool:
        """Whether a run without an observer estimates a load once a reading has passed a limit or a window."""
        return self.observer is None and (self.window_rule is not None or self.limits is not None)

    def keeps_limits(self, situation: Situation, inputs: Tensor, hold: Tensor) -> Tensor:
        """Return which plants stay within any limits under inputs ``(S, s, p)`` that were not chosen for them."""
        if self.limits is None:
            return torch.ones_like(hold, dtype=torch.bool)
        units = self.objective.inputs.to_unit(inputs)
        safe, safe_hold = keep_limits_in_pieces(self.predictor(), self.objective, self.limits, situation, units, hold)
        return ((safe - units).abs().amax((1, 2)) < SAME_INPUT) & (safe_hold >= hold)

    def safe_input(self, outlook: Outlook) -> Tensor:
        """Return the inputs ``(S, p)`` to hold without a reading.

        Unless the task has one, it is the resting input. A relay stays off where that lies between its levels.
        """
        task = self.objective.task
        if task.safe_input is not None:
            return task.safe_input.to(self.device).repeat(len(outlook.setpoints.counts), 1)
        return snap(self.resting_input(outlook), task.input_levels, no_stronger=True)

    def resting_input(self, outlook: Outlook) -> Tensor:
        """Return the inputs ``(S, p)`` at which the model rests at the present setpoint, within their bounds."""
        with deferred_warnings():
            return self.objective.inputs.clip(self.planned_target()[1] + self.target_shift(outlook.at(0)).input)

    def planned_target(self) -> tuple[Tensor, Tensor]:
        """Return the state and the input at which the model rests at the task's own setpoint."""
        if self._planned_target is None or self._planned_target[0].device != self.device:
            with deferred_warnings():
                self._planned_target = find_equilibrium(self.predictor().matcher, self.objective)[:2]
        return self._planned_target

    def holdable(self) -> Tensor:
        """Return the range ``(m, 2)`` of the setpoints that it aims at, short of any fold of the equilibria."""
        if self._holdable is None:
            self._holdable = holdable(self.predictor().matcher, self.objective, *self.planned_target())
        return self._holdable.to(self.device)

    def horizon(self, belief: Belief, outlook: Outlook) -> np.ndarray:
        """Return how many rows of its outlook each plant's decision looks at. By default only the present one."""
        if not self.heeds(outlook):
            warn(
                RunWarning(
                    "this controller does not take a band or a price as it runs, so it only tracks the band's middle; "
                    "use the default planner's"
                )
            )
        if (outlook.steps_until_schedule_moves(self.objective.task) < self.objective.task.max_hold).any():
            warn(
                RunWarning(
                    "this controller does not look ahead, so it follows a schedule late; use the default planner's, "
                    "and do not distil it"
                )
            )
        return np.ones(len(belief.state), int)

    def heeds(self, outlook: Outlook) -> bool:
        """Return whether its decisions allow for the outlook's bands and prices."""
        return not outlook.is_economic().any()

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        """Return inputs ``(S, p)`` or their rows ``(S, s, p)``, and whole holds ``(S,)``. Every subclass gives this."""
        raise NotImplementedError

    def planned_rates(self, situation: Situation) -> np.ndarray | None:
        """Return what it expects a step to cost in the long run ``(S,)``, if it can fall back when runs cost more."""
        return None

    def value_at(self, state: Tensor) -> Tensor:
        """Return the cost to go ``(S,)`` from whole states ``(S, n)``, if it ``has_cost_to_go``."""
        raise NotImplementedError

    @torch.no_grad()
    def pieces(self, situation: Situation) -> tuple[Tensor, Tensor]:
        """Decide, within the task's bounds, levels and holds. The inputs are rows, ``(S, s, p)``."""
        return self._admitted_decision(situation)

    def order(self, situation: Situation) -> tuple[Tensor, Tensor]:
        """Return the same with only the first input, ``(S, p)``."""
        inputs, hold = self.pieces(situation)
        return inputs[:, 0], hold

    def _admitted_decision(self, situation: Situation) -> tuple[Tensor, Tensor]:
        task, box = self.objective.task, self.objective.inputs
        inputs, hold = self.decide(situation)
        inputs = inputs.reshape(hold.shape[0], -1, task.sizes[1])
        # A state of 1e200 overflows. The answer is then a neutral input, and a new measurement soon.
        if math.isnan(number_or(inputs.sum() + hold.sum(), math.nan)):
            failed = inputs.isnan().flatten(1).any(1) | hold.isnan()
            inputs = torch.where(failed[:, None, None], box.centre, inputs)
            hold = torch.where(failed, task.min_hold, hold)
        return snap(box.clip(inputs), task.input_levels), hold.clamp(task.min_hold, task.max_hold).long()

    def maps(self, readings: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        """Return the cost to go, the input and the hold after each of the first readings ``(S, n)``."""
        readings = readings.to(self.device)
        situation = self.first_situation(readings)
        input, hold = (
            self.order(situation) if self.needs_memory or self.window_rule or self.move_rule else self(readings)
        )
        return self.value_at(situation.belief.state) if self.has_cost_to_go else None, input.detach(), hold

    def predictor(self, *, averaged: bool = False) -> Predictor:
        """Return the model that carries its beliefs forward."""
        if self.matcher is None:
            raise ValueError("this controller holds no model, which that needs; make it again from the model")
        input_range, wake = self.objective.inputs.half_range, self.window_rule is not None
        return Predictor(self.matcher, self.observer, input_range, averaged=averaged, wake=wake, spacing=self.spacing)

    def first_situation(self, reading: Tensor) -> Situation:
        """Return the situation after the first readings ``(S, n)`` of S runs, leaving out any delay."""
        task = self.objective.task
        if self.observer is None:
            belief = Belief(reading, reading.new_zeros(*reading.shape, reading.shape[1]))
        else:
            filter = Filter(self.predictor(), task.angles)
            belief = filter.belief(filter.read(filter.start(len(reading)), reading)[0])
        if task.band is None and task.input_price is None:
            return Situation(belief)
        typical = reading.new_zeros(0) if self.matcher is None else self.matcher.typical_disturbance
        return Situation(belief, None, Outlook.planned(task, typical, len(reading)))

    def target_shift(self, condition: Tensor) -> TargetShift:
        """Return how far setpoints and disturbances ``(S, m + d)`` move the steady-state target."""
        conditions = list(map(tuple, condition.tolist()))
        shifts = {each: self._one_target_shift(condition.new_tensor(each)) for each in dict.fromkeys(conditions)}
        return TargetShift._make(map(torch.stack, zip(*map(shifts.get, conditions), strict=True)))

    def _one_target_shift(self, condition: Tensor) -> tuple[Tensor, Tensor]:
        objective = self.objective
        if torch.equal(condition.cpu(), objective.task.setpoint):
            return torch.zeros_like(objective.setpoint), torch.zeros_like(objective.inputs.centre)
        setpoint, disturbance = condition.tensor_split([objective.readings])
        matcher, moved = self.predictor().matcher, objective.around(setpoint)
        state, input = self.planned_target()
        new = disturbed_target(matcher, moved, disturbance) if len(disturbance) else find_equilibrium(matcher, moved)
        return new[0] - state, new[1] - input

    def contents(self) -> dict[str, Any]:
        if self.kind is None:
            raise TypeError(f"a {type(self).__name__} cannot be saved; only this library's controllers can")
        shared = {
            "posterior": self.matcher and self.matcher.posterior.pack(),
            "observer": self.observer and self.observer.pack(),
            "window_rule": self.window_rule and self.window_rule.pack(),
            "move_rule": self.move_rule and self.move_rule.pack(),
            "budget": self.budget and tuple(self.budget),
            "spacing": self.spacing,
        }
        return {"task": self.objective.task.pack(), "controller": {"kind": self.kind, "fields": self.pack() | shared}}

    @classmethod
    def from_contents(cls, contents: dict[str, Any]) -> Controller:
        task, packed = Task.unpack(contents["task"]), contents["controller"]
        if "outdated" in packed:
            from ..renewal import renewed

            return renewed(Controller.from_fields(task, None, packed["fields"]), packed["kind"], packed["fields"])
        return cls.from_fields(task, packed["kind"], packed["fields"])

    @staticmethod
    def from_fields(task: Task, kind: str | None, fields: dict[str, Any]) -> Controller:
        """Return the controller of a ``kind``. Without one it has only the model and the rules, and cannot decide."""
        own = dict(fields)
        posterior, observer, window_rule, move_rule, budget, spacing = map(own.pop, SHARED_FIELDS)
        model: dict[str, Any] = {
            "matcher": posterior and local_model(Posterior.unpack(posterior), task.sizes[2]),
            "observer": observer and Observer(**observer),
        }
        controller = (
            Controller(task, **model) if kind is None else Controller.kinds[kind].unpack(own, task=task, **model)
        )
        controller.window_rule = window_rule and WindowRule(**window_rule)
        controller.move_rule = move_rule and MoveRule(**move_rule)
        controller.budget, controller.spacing = budget and Budget(*budget), spacing
        return controller

    def get_extra_state(self) -> Tensor:
        # A user's own subclass has only its buffers to offer.
        return super().get_extra_state() if self.kind else self.objective.setpoint.new_zeros(0, dtype=torch.uint8)
