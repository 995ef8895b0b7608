"""The closed loop: one run of a policy on a plant, with every value checked on its way."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from .._core.batching import Job, alone
from .._core.coordinates import Box, as_bounds, wrap_around
from .._core.rows import first_rows
from .._core.tensors import CPU, Array, as_tensor
from ..control.order import DRIFT, SENSOR_FAULT, Order
from ..exceptions import RunWarning, warn
from ..plants import Plant
from ..plants.environments import Environment
from ..plants.protocol import offered_disturbances
from ..task import Task
from ..trajectory import Trajectory
from .channel import Channel
from .policies import Message, Policy

Limit: TypeAlias = Callable[[list[Tensor]], bool]

DIVERGED = "the state was no longer finite"
FINISHED = "the plant ended the run"
UNSAFE = "the state left safety_limits"


@dataclass
class Sent:
    """One message."""

    order: Order  # in force after it
    lost: bool
    cut: int = 0  # the steps by which the window ended the hold early


class Loop:
    """A run in progress. What it has measured stays readable after an exception.

    Args:
        plant: The plant.
        task: If given, states and inputs are checked against its sizes, and only inputs that it allows are sent.
        limits: Maps a reason for ending the run to a test of the states so far.
        channel: The link. By default a perfect one.
        most_missing: How many readings in a row may be NaN before that ends the run.
        schedule: The setpoint at each step, ``(s, n)``, if it is not the task's.
        disturbed: The task whose disturbances the plant must offer. By default ``task``.
    """

    def __init__(
        self,
        plant: Plant,
        task: Task | None,
        limits: dict[str, Limit],
        channel: Channel | None = None,
        *,
        most_missing: float = 0,
        schedule: Tensor | None = None,
        disturbed: Task | None = None,
    ) -> None:
        self.plant, self.task, self.limits = plant, task, limits
        self.channel, self.most_missing = channel or Channel(), most_missing
        self.states: list[Tensor] = []
        self.inputs: list[Tensor] = []
        self.schedule, self._disturbed = schedule, disturbed or task
        self.disturbances: list[Tensor] = []
        self._forecast: Tensor | None = None
        self.sent: list[Sent] = []
        self.stopped: str | None = None
        self.truncated = self._clipped = False
        self._missing = 0

    def run(self, policy: Policy, steps: int, initial_state: Tensor | None, seed: int | None) -> None:
        alone(self.job(policy, steps, initial_state, seed))

    def job(self, policy: Policy, steps: int, initial_state: Tensor | None, seed: int | None) -> Job[None]:
        """Do the same as a job, which can share its decisions with those of other runs."""
        try:
            if seed is not None and hasattr(self.plant, "reseed"):
                self.plant.reseed(seed)
            start = self.plant.reset(None if initial_state is None else initial_state.clone())
            state = self._measure(start, "reset")
            if not self._usable(state):
                raise ValueError(f"the plant's reset returned {state.tolist()}, which is not finite")
            self._arrive(state)
            yield from self._exchange(policy, steps)
            if self.stopped == FINISHED and len(self.inputs) == steps:
                self.stopped = None
        finally:
            if hasattr(self.plant, "end_episode"):
                self.plant.end_episode()

    def trajectory(self) -> Trajectory:
        """Return the run so far. The plant must have been reset."""
        states = torch.stack(self.states)
        _, p, d = (0, 0, 0) if self.task is None else self.task.sizes
        inputs = torch.stack(self.inputs[: len(states) - 1]) if len(states) > 1 else states.new_zeros(0, p)
        facts = [
            (each.order.hold, each.cut, each.lost, each.order.status == SENSOR_FAULT, each.order.status == DRIFT)
            for each in self.sent
        ]
        holds, cut, lost, faults, drifts = torch.tensor(facts, dtype=torch.int64, device=CPU).view(-1, 5).T.contiguous()
        windows = [torch.stack(each.order.window, 1) for each in self.sent if each.order.window is not None]
        return Trajectory(
            states,
            inputs,
            holds,
            self.stopped,
            self.task,
            lost=lost.bool(),
            truncated=self.truncated and self.stopped == FINISHED,
            cut=cut,
            windows=torch.stack(windows) if windows else None,
            faults=faults.bool(),
            drifts=drifts.bool(),
            disturbances=torch.stack(self.disturbances)[: len(inputs)]
            if self.disturbances
            else inputs.new_zeros(len(inputs), d),
            setpoints=None if self.schedule is None else first_rows(self.schedule, len(states)),
        )

    def _exchange(self, policy: Policy, steps: int) -> Job[None]:
        """Send messages until the run ends. The first always gets through, since it is what starts a run."""
        order, heard = None, 0
        while self.stopped is None and len(self.inputs) < steps:
            if order is not None and self.channel.loses():
                self.sent.append(Sent(order._replace(hold=1), lost=True))
            else:
                schedule = self.schedule if order is None else None
                order = yield from policy(
                    Message(torch.stack(self.states[heard:]), order and order.input, self._forecast, schedule)
                )
                order, heard = order._replace(input=self._admit(order.input)), len(self.states)
                self.sent.append(Sent(order, lost=False))
            self._hold(self.sent[-1], steps - len(self.inputs))

    def _hold(self, sent: Sent, steps_left: int) -> None:
        for steps in range(1, steps_left + 1):
            input = self.channel.deliver(sent.order.input)
            state = self._measure(self.plant.step(input.clone()), "step")
            if not self._usable(state):
                self.stopped = DIVERGED
                return
            self.inputs.append(input)
            self._arrive(state)
            if self.stopped is None and getattr(self.plant, "finished", False):
                self.stopped, self.truncated = FINISHED, bool(getattr(self.plant, "truncated", False))
            if self.stopped is not None:
                return
            if sent.order.ends(steps, state):
                sent.cut = sent.order.hold - steps
                return

    def _usable(self, state: Tensor) -> bool:
        self._missing = 0 if all(map(math.isfinite, state.tolist())) else self._missing + 1
        return not self._missing or (self._missing <= self.most_missing and not state.isinf().any())

    def _arrive(self, state: Tensor) -> None:
        self.states.append(state)
        if self._disturbed is not None and self._disturbed.disturbance_bounds is not None:
            self._forecast = offered_disturbances(self.plant, self._disturbed.sizes[2])
            self.disturbances.append(self._forecast[0].clone())
        self.stopped = next((reason for reason, crossed in self.limits.items() if crossed(self.states)), None)

    def _measure(self, value: Array, method: str) -> Tensor:
        name = f"the state that the plant's {method} returned"
        state = as_tensor(value, name, device=CPU, finite=False).detach().flatten().clone()
        size = len(self.task.state_bounds) if self.task else len((self.states or [state])[0])
        if len(state) != size:
            raise ValueError(f"{name} has {len(state)} entries, but {size} were expected")
        return state

    def _admit(self, input: Tensor) -> Tensor:
        """Return what will really be applied of an input, so that the record is true."""
        if not input.isfinite().all():
            raise ValueError(f"the controller returned the input {input.tolist()}; it was not sent to the plant")
        input = input if self.task is None else self.task.admit(input)
        applied = self.plant.applied(input) if isinstance(self.plant, Environment) else input
        # An action space in float32 rounds its bounds.
        if not self._clipped and not torch.allclose(applied, input, rtol=1e-6, atol=0):
            self._clipped = True
            warn(
                RunWarning(
                    "the environment's action space clips some inputs, so the clipped ones were recorded; narrow "
                    "input_bounds to the action space"
                )
            )
        return applied


def safety(limits: Array | None, task: Task | None, start: Tensor | None) -> dict[str, Limit]:
    """Return the test for users' ``safety_limits``, having checked them against the start."""
    if limits is None:
        return {}
    bounds = as_bounds(limits, "safety_limits", finite=False)
    angles, centre = () if task is None else task.angles, Box(bounds).centre.nan_to_num(0, 0, 0)

    def outside(state: Tensor) -> bool:
        if len(state) != len(bounds):
            raise ValueError(f"safety_limits describes {len(bounds)} states, but the plant has {len(state)}")
        state = wrap_around(state, centre, angles)
        return bool(((state < bounds[:, 0]) | (state > bounds[:, 1])).any())

    if task is not None:
        outside(task.setpoint)  # checks the size
    if start is not None and outside(start):
        raise ValueError(f"the start {start.tolist()} is outside safety_limits; move it or widen them")
    return {UNSAFE: lambda states: outside(states[-1])}
