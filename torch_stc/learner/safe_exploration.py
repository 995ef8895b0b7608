"""Keep exploration inside ``state_limits``, by whatever is known of the plant so far."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.coordinates import Box
from .._core.rows import revised
from .._core.tensors import CPU
from ..control.equilibrium import find_equilibrium
from ..control.limits import Limits
from ..control.objective import Objective
from ..dynamics import GPDynamics
from ..estimation import Estimator, Predictor
from ..estimation.prediction import disturbed, loaded
from ..simulation.policies import Message
from ..task import Task

# A linear fit is asked this many steps ahead, and keeps this many half-ranges from the limits.
LINEAR_STEPS, LINEAR_CLEARANCE = 4, 0.1


class ModelLimitCheck:
    """Follows one episode with the model, and says how far inputs would take it past the limits."""

    def __init__(self, task: Task, model: GPDynamics) -> None:
        self._objective = Objective(task, model.observer).to(model.device)
        self._predictor = Predictor(model.reduced(task.sizes[2]), model.observer, self._objective.inputs.half_range)
        self._estimator, self._device = Estimator(self._predictor, task), model.device
        self._limits = Limits.of(self._objective, find_equilibrium(self._predictor.matcher, self._objective))

    def hear(self, message: Message) -> None:
        if message.disturbances is not None:
            steps, now = 0 if message.held is None else len(message.readings), message.disturbances[:1]
            self._estimator.disturbances = revised(self._estimator.disturbances, now.to(self._device), steps)
        for reading in message.readings.to(self._device):
            if message.held is not None:
                self._estimator.advance(message.held.to(self._device)[None])
            self._estimator.filter.read(reading[None])

    def breach(self, inputs: Tensor, hold: int) -> Tensor:
        """Return the summed excess ``(C,)`` of holding each of ``(C, p)``, margins included."""
        assert self._limits is not None
        inputs = inputs.to(self._device)
        copies = torch.zeros_like(inputs[:, 0], dtype=torch.int64)
        state, covariance, load = self._estimator.ahead().take(copies)[:3]
        acting = disturbed(loaded(inputs, load), self._estimator.disturbances[0])
        total, n = torch.zeros_like(inputs[:, 0]), self._predictor.n
        for step in range(1, hold + 1):
            state, covariance, _ = self._predictor(state, covariance, acting)
            constraints = self._limits.terminal if step == hold else self._limits.path
            total += (
                constraints.excess(Limits.placed(self._objective, state), covariance[:, :n, :n]).clamp_min(0).sum(1)
            )
        return total.nan_to_num(torch.inf).to(CPU)


class LinearLimitCheck:
    """The same before there is a model: a linear fit through the steps of this episode."""

    def __init__(self, task: Task) -> None:
        self._task, self._states, self._inputs = task, Box(task.state_bounds), Box(task.input_bounds)
        self._readings: list[Tensor] = []
        self._rows: list[Tensor] = []
        self._linear_fit: Tensor | None = None

    def hear(self, message: Message) -> None:
        n = len(self._states.centre)
        for reading in self._task.error(message.readings) / self._states.half_range:
            if message.held is not None:
                held = self._inputs.to_unit(message.held)
                self._rows.append(torch.cat([self._readings[-1], held, held.new_ones(1), reading - self._readings[-1]]))
            self._readings.append(reading)
        rows = [row for row in self._rows if row.isfinite().all()]
        if rows and len(rows) > len(rows[0]) - n:
            table = torch.stack(rows)
            self._linear_fit = torch.linalg.pinv(table[:, :-n], rtol=1e-7) @ table[:, -n:]

    def responses(self) -> Tensor | None:
        """Return the most that a half-range of each input moves a state in one step, ``(p,)``, once that is known."""
        n = len(self._states.centre)
        return None if self._linear_fit is None else self._linear_fit[n:-1].abs().amax(1)

    def breach(self, inputs: Tensor, hold: int) -> Tensor:
        total = torch.zeros_like(inputs[:, 0])
        if self._linear_fit is None:
            return total
        error, rest = self._readings[-1].expand(len(inputs), -1), self._inputs.to_unit(inputs)
        for _ in range(max(hold, LINEAR_STEPS)):
            error = error + torch.cat([error, rest, torch.ones_like(rest[:, :1])], 1) @ self._linear_fit
            for side in (LINEAR_CLEARANCE, -LINEAR_CLEARANCE):
                total += self._task.excess(self._task.setpoint + (error + side) * self._states.half_range).sum(1)
        return total
