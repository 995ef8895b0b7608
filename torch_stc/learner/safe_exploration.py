"""Keep exploration inside ``state_limits``, by whatever is known of the plant so far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.batches import take
from .._core.coordinates import Box, wrap
from .._core.tensors import CPU
from ..control import Controller
from ..control.equilibrium import find_equilibrium
from ..control.limits import Limits
from ..control.run import Message, Report, Runtime
from ..control.run.step import take_in
from ..dynamics import GPDynamics
from ..estimation.prediction import disturbed
from ..task import Task
from ..transitions import Transitions
from ..validation.excursions import excursion

# A linear fit is asked this many steps ahead, and keeps this many half-ranges from the limits.
LINEAR_STEPS, LINEAR_CLEARANCE = 4, 0.1


class ModelLimitCheck:
    """Follows one episode as a run does, and says how far inputs would take it past the limits."""

    def __init__(self, task: Task, model: GPDynamics) -> None:
        # It is never asked to decide.
        self._controller = Controller(task, model.reduced(task.sizes[2]), model.observer).to(model.device)
        self._predictor, objective = self._controller.predictor(), self._controller.objective
        self._limits = Limits.of(objective, find_equilibrium(self._predictor.matcher, objective))
        self._runtime = Runtime(self._controller, guards=False, tests_drift=False, logged_steps=0)
        self._state = self._runtime.start(1)

    def hear(self, message: Report) -> None:
        now = None if message.disturbances is None else message.disturbances[:1]
        report, order = message._replace(disturbances=now, elapsed=len(message.readings)), self._state.order
        heard = Message.of([report], order, self._runtime.task, self._runtime.device)
        state, self._belief, _ = take_in(self._runtime, self._state, heard)
        self._state = state._replace(order=order._replace(hold=order.min_hold))

    def breach(self, inputs: Tensor, hold: int) -> Tensor:
        """Return the summed excess ``(C,)`` of holding each of ``(C, p)``, margins included."""
        assert self._limits is not None
        acting = disturbed(inputs.to(self._runtime.device), self._state.outlook.disturbances.at(0))
        means, covariances, _ = self._predictor.rollout(take(self._belief, np.zeros(len(inputs), int)), [acting] * hold)
        n = self._predictor.n
        means, covariances = Limits.placed(self._controller.objective, means), covariances[..., :n, :n]
        on_the_way = self._limits.path.excess(means[:, :-1], covariances[:, :-1]).clamp_min(0).sum((1, 2))
        at_the_end = self._limits.terminal.excess(means[:, -1], covariances[:, -1]).clamp_min(0).sum(1)
        return (on_the_way + at_the_end).nan_to_num(torch.inf).to(CPU)


class LinearLimitCheck:
    """The same before there is a model, by a linear fit through the steps so far. The bounds count too."""

    def __init__(self, task: Task, earlier: Transitions | None = None) -> None:
        self._task, self._states, self._inputs = task, Box(task.state_bounds), Box(task.input_bounds)
        self._reading = task.setpoint
        self._rows: list[Tensor] = []
        self._linear_fit: Tensor | None = None
        self._inverse = task.setpoint.new_zeros(sum(task.sizes[:2]) + 1, 0)
        if earlier is not None:
            self._add(*(part.to(CPU) for part in (earlier.states, earlier.inputs, earlier.next_states)))

    def hear(self, message: Report) -> None:
        if message.held is not None:
            before = torch.cat([self._reading[None], message.readings[:-1]])
            self._add(before, message.held.expand(len(before), -1), message.readings)
        self._reading = message.readings[-1]

    def _add(self, states: Tensor, inputs: Tensor, next_states: Tensor) -> None:
        n, error = states.shape[1], self._unit_error(states)
        changes = wrap(next_states - states, self._task.angles) / self._states.half_range
        rows = torch.cat([error, self._inputs.to_unit(inputs), torch.ones_like(error[:, :1]), changes], 1)
        self._rows += rows[rows.isfinite().all(1)].unbind()
        if len(self._rows) > rows.shape[1] - n:
            table = torch.stack(self._rows)
            self._inverse = torch.linalg.pinv(table[:, :-n], rtol=1e-7)
            self._linear_fit = self._inverse @ table[:, -n:]

    def _unit_error(self, states: Tensor) -> Tensor:
        return self._task.error(states) / self._states.half_range

    def responses(self) -> Tensor | None:
        """Return the most that a half-range of each input moves a state in one step, ``(p,)``, once that is known."""
        n = len(self._states.centre)
        return None if self._linear_fit is None else self._linear_fit[n:-1].abs().amax(1)

    def breach(self, inputs: Tensor, hold: int) -> Tensor:
        total = torch.zeros_like(inputs[:, 0])
        for row in self._ahead(inputs, hold):
            for side in (LINEAR_CLEARANCE, -LINEAR_CLEARANCE):
                state = self._task.setpoint + (row[:, : len(self._reading)] + side) * self._states.half_range
                total += self._task.excess(state).sum(1) + (excursion(self._task, state) - 1).clamp_min(0)
        return total

    def leverage(self, inputs: Tensor, hold: int) -> Tensor:
        """Return how much the steps under each of some inputs ``(C, p)`` would tell the fit, ``(C,)``."""
        leverages = ((row @ self._inverse).square().sum(1) for row in self._ahead(inputs, hold))
        return sum(leverages, torch.zeros_like(inputs[:, 0]))

    def _ahead(self, inputs: Tensor, hold: int) -> Iterator[Tensor]:
        """Yield the unit error, the unit input and 1 after each of the next steps, once there is a fit."""
        if self._linear_fit is None:
            return
        error, unit = self._unit_error(self._reading).expand(len(inputs), -1), self._inputs.to_unit(inputs)
        row = torch.cat([error, unit, torch.ones_like(unit[:, :1])], 1)
        for _ in range(max(hold, LINEAR_STEPS)):
            row = row + pad(row @ self._linear_fit, (0, unit.shape[1] + 1))
            yield row
