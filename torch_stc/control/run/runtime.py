"""What stays the same during the runs of a controller, and the state that does not."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._core.rows import Rows
from ...dynamics import Observer
from ...dynamics.local_model import LocalModel
from ...estimation import Belief, Predictor
from ...estimation.health import Health
from ...estimation.silence import Window
from ...estimation.tracker import Estimate, Tracker
from ..link import Link
from ..objective import Objective
from ..order import OK, Order
from ..outlook import Outlook
from ..rules.budget import Budget
from ..rules.fallback import Fallback
from ..rules.moves import MoveRule
from ..rules.windows import WindowRule
from ..situation import Situation, TargetShift
from . import log


class Decider(Protocol):
    """What a run needs of its ``Controller``."""

    objective: Objective
    matcher: LocalModel | None
    observer: Observer | None
    window_rule: WindowRule | None
    move_rule: MoveRule | None
    budget: Budget | None

    @property
    def follows_load(self) -> bool: ...
    def predictor(self) -> Predictor: ...
    def holdable(self) -> Tensor: ...
    def horizon(self, belief: Belief, outlook: Outlook) -> np.ndarray: ...
    def target_shift(self, condition: Tensor) -> TargetShift: ...
    def pieces(self, situation: Situation) -> tuple[Tensor, Tensor]: ...
    def planned_rates(self, situation: Situation) -> np.ndarray | None: ...
    def safe_input(self, outlook: Outlook) -> Tensor: ...
    def resting_input(self, outlook: Outlook) -> Tensor: ...
    def keeps_limits(self, situation: Situation, input: Tensor, hold: Tensor) -> Tensor: ...


class Target(NamedTuple):
    """The last steady-state target of S plants. It is kept because finding one takes a search."""

    condition: Tensor  # (S, m + d): the setpoint and the disturbance that it is for
    shift: TargetShift


class RunState(NamedTuple):
    """All that the runs of S plants remember.

    Beliefs and signals are tensors on the controller's device. Counts, flags and orders are arrays on the host, so
    that a branch on them never waits for the device.
    """

    order: Order  # in force. Its hold is 0 before the first message
    outlook: Outlook  # at the last message
    estimate: Estimate | None
    target: Target
    regrets: Tensor  # (S, p): of the move rule
    fallback: Fallback
    log: Rows | None  # on the CPU
    ages: np.ndarray | None  # (S, k): under a budget, of the last messages


class Runtime:
    """A controller, and what follows its plants.

    Args:
        controller: It decides.
        tracks: Whether to follow the plants. Otherwise a reading is taken as the state.
        guards: Whether to check the sensors.
        tests_drift: Whether to test for drift and to give cautions. Neither changes an order.
        logged_steps: How many of the newest steps to keep.
    """

    def __init__(
        self,
        controller: Decider,
        *,
        tracks: bool = True,
        guards: bool = True,
        tests_drift: bool = True,
        logged_steps: int = log.MOST_STEPS,
    ) -> None:
        self.controller, self.task, self.logged_steps = controller, controller.objective.task, logged_steps
        self.device, self.overrun = controller.objective.setpoint.device, Link.of(self.task).longest
        self.tracker, self.health, self.warns = None, None, tests_drift
        if tracks and controller.matcher is not None:
            predictor, follows_load = controller.predictor(), controller.follows_load
            self.health = Health(predictor, self.task) if guards else None
            self.tracker = Tracker(
                predictor, self.task, follows_load=follows_load, health=self.health, tests_drift=tests_drift
            )

    def start(self, count: int) -> RunState:
        """Return the state of so many runs before their first message."""
        controller, task, (m, p, d) = self.controller, self.task, self.task.sizes
        zeros = controller.objective.setpoint.new_zeros
        typical = zeros(d) if controller.matcher is None else controller.matcher.typical_disturbance
        window = None if controller.window_rule is None else Window.open(count, 1, m)
        idle = np.tile(task.idle_input.numpy(), (count, 1, 1))
        no_shift = TargetShift(zeros(count, len(controller.objective.setpoint)), zeros(count, p))
        return RunState(
            Order(idle, np.zeros(count, int), window, np.full(count, OK), np.full(count, task.min_hold)),
            Outlook.planned(task, typical, count),
            None if self.tracker is None else self.tracker.start(count),
            Target(zeros(count, m + d) + torch.nan, no_shift),
            zeros(count, p),
            Fallback.start(count),
            log.start(task, count) if self.logged_steps else None,
            None if controller.budget is None else controller.budget.start(count),
        )
