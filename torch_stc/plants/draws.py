"""Many plants that a controller's own small model thinks possible, stepped as one batch."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import all_on_host, on_host
from .._core.rows import Rows
from .._core.tensors import CPU
from ..control.objective import Objective
from ..dynamics.draws import Draw
from ..dynamics.uncertainty import Uncertainty
from ..estimation import Predictor
from .batch import Ending

# A plant is lost once a state is so many half-ranges from the setpoint.
GONE = 10.0


class Logged(NamedTuple):
    """A run of T steps, as a model sees it."""

    states: Tensor  # (T + 1, n)
    inputs: Tensor  # (T, p + d): those that acted, after any dead time


class Draws:
    """``Plants`` with a model's noise and dead time. Each errs from its mean the same way from step to step.

    Args:
        model: The model.
        objective: Gives the setpoint and the half-ranges.
        starts: The whole states, ``(S, n)``.
        steps: The most that each will take.
        loads: ``(S, p)``. They act from a third of the way on.
        seed: With the same, each plant has the same noise at each step, whatever it is ordered.
        uncertainty: If given, each plant takes one of its corrections and dead times, in their order.
        functions: If given, each plant follows its own of these, or the model's mean, and has no other error.
        disturbances: ``(steps, d)``, which the plants also offer as an exact forecast. By default the typical ones.
        logged: If given, each plant is pushed by what its own model misses of this run, in place of noise. So under
            the same inputs it would repeat the run.

    Attributes:
        states: The true ones at the start and after each step, ``(S, steps + 1, n)``.
    """

    def __init__(
        self,
        model: Predictor,
        objective: Objective,
        starts: Tensor,
        steps: int,
        loads: Tensor | None,
        seed: int,
        uncertainty: Uncertainty | None = None,
        functions: Draw | Literal["mean"] | None = None,
        disturbances: Tensor | None = None,
        logged: Logged | None = None,
    ) -> None:
        self._model, self._objective, observer = model, objective, model.observer
        generator, count = torch.Generator(CPU).manual_seed(seed), len(starts)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=starts.dtype, device=CPU).to(starts.device)

        self._functions, self._bias = functions, normal(count, model.n)
        self._state_noise = model.matcher.noise.sqrt() * normal(count, steps, model.n)
        self._added = starts.new_zeros(count, steps, model.p)
        self._sensor_noise = starts.new_zeros(count, steps + 1, objective.readings)
        self._on_the_way, self._uncertainty = self._added[:, :0], uncertainty
        self._dead_times = np.full(count, 0 if observer is None else observer.dead_time)
        if uncertainty is not None:
            self._dead_times = on_host(uncertainty.dead_times)[:count]
        if isinstance(functions, Draw) and functions.dead_times is not None:
            self._dead_times = functions.dead_times
        if observer is not None:
            self._added = observer.input_variance.sqrt() * normal(*self._added.shape)
            self._sensor_noise = observer.noise * normal(*self._sensor_noise.shape)
            self._on_the_way = observer.earlier_input.repeat(count, self._dead_times.max(), 1)
        if logged is not None:
            self._added, self._state_noise = 0 * self._added, self._pushes(logged, count)
            self._on_the_way = logged.inputs[0, : model.p].expand_as(self._on_the_way).clone()
        self._disturbances = None if disturbances is None or not disturbances.numel() else disturbances.cpu()
        if loads is not None:
            self._added[:, -(-steps // 3) :] += loads[:, None]
        self.states = starts[:, None].repeat(1, steps + 1, 1)
        # Inputs are held for many steps, so the device keeps a copy.
        self._ordered, self._inputs = np.zeros((count, model.p)), starts.new_zeros(count, model.p)
        self._clocks, self._lost = np.zeros(count, int), np.zeros(count, bool)

    def reset(self) -> np.ndarray:
        return on_host(self.states[:, 0, : self._objective.readings] + self._sensor_noise[:, 0])

    def step(self, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        objective = self._objective
        plants, now = torch.from_numpy(rows), torch.from_numpy(self._clocks[rows])
        if not np.array_equal(inputs, self._ordered[rows]):
            self._ordered[rows] = inputs
            self._inputs = self.states.new_tensor(self._ordered)
        acting = self._inputs[plants]
        if longest := self._on_the_way.shape[1]:
            queue = Rows.queued(self._on_the_way[plants], acting[:, None])
            acting, self._on_the_way[plants] = queue.at(longest - self._dead_times[rows]), queue.span(1, longest)
        state, acting = self.states[plants, now], acting + self._added[plants, now]
        if self._disturbances is not None:
            acting = torch.cat([acting, self._disturbances[now].to(acting.device)], 1)
        reached = self._reached(state, acting, rows) + self._state_noise[plants, now]
        error = objective.unit_error(reached).nan_to_num(0).clamp(-GONE, GONE)
        self.states[plants, now + 1] = reached = objective.state(error)
        self._clocks[rows] += 1
        readings, errors = all_on_host(reached[:, : objective.readings] + self._sensor_noise[plants, now + 1], error)
        self._lost[rows] |= np.abs(errors).max(1) == GONE
        return readings

    def _pushes(self, logged: Logged, count: int) -> Tensor:
        states, inputs = logged
        reached = [self._reached(states[:-1], inputs, np.full(len(inputs), row)) for row in range(count)]
        return self._objective.wrapped(states[1:] - torch.stack(reached))

    def _reached(self, state: Tensor, acting: Tensor, rows: np.ndarray) -> Tensor:
        matcher, plants = self._model.matcher, torch.from_numpy(rows)
        if isinstance(self._functions, Draw):
            return self._functions(state, matcher.points(state, acting)[:, state.shape[1] :], rows)
        if self._functions == "mean":
            return matcher.mean(state, acting)
        mean, _, variance = matcher.at(state, acting)
        if (uncertainty := self._uncertainty) is not None:
            mean = mean + uncertainty.corrections(matcher.points(state, acting), uncertainty.draws[plants])
        return torch.addcmul(mean, (variance - matcher.noise).clamp_min(0).sqrt(), self._bias[plants])

    def give_up(self, rows: np.ndarray) -> None:
        """End some runs after their next step."""
        self._lost[rows] = True

    def applied(self, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return inputs

    def forecast(self, row: int, size: int) -> Tensor | None:
        rows = self._disturbances
        return None if rows is None else rows[min(self._clocks[row], len(rows) - 1) :]

    def finished(self, rows: np.ndarray) -> np.ndarray:
        return self._lost[rows]

    def ending(self, row: int) -> Ending:
        return Ending()

    def close(self) -> None:
        pass
