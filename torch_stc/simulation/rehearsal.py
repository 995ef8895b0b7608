"""Run a controller on its own model, from many starts at once, to compare plans without touching the plant."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import CPU
from ..control.controller import Controller
from ..control.situation import Situation
from ..estimation import Belief, Estimator, Predictor
from ..estimation.silence import Window, is_evidence, stretches

# In half-ranges: a run has settled within the first, and goes no farther than the second.
NEAR, GONE = 0.3, 10.0


class ModelRuns(NamedTuple):
    totals: Tensor  # (S,): the cost of all steps and messages
    breaches: Tensor  # (S,): the farthest that each run passed a limit, in half-ranges
    settled: Tensor  # (S,): whether each run ended near the setpoint
    ends: Tensor  # (S, n): the last states
    beliefs: Belief  # those that were decided from, in all runs


@torch.no_grad()
def run_on_model(
    controller: Controller, world: Predictor, starts: Tensor, steps: int, *, loads: Tensor | None = None, seed: int = 0
) -> ModelRuns:
    """Run from the states ``(S, n)`` on the model ``world``, with its noise, its uncertainty and the task's link.

    ``loads``, ``(S, p)``, act from a third of the way on. The same seed gives every controller the same noise.
    """
    objective, observer, count = controller.objective, world.observer, len(starts)
    task, m, generator = objective.task, objective.readings, torch.Generator(CPU).manual_seed(seed)

    def normal(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=CPU).to(like.device)

    estimator = Estimator(controller.predictor(), task, count)
    state, on_the_way = starts, deque(estimator.on_the_way)
    held, due = starts.new_zeros(count, world.p), starts.new_zeros(count)
    totals, breaches, beliefs = torch.zeros_like(due), torch.zeros_like(due), []
    # The model errs the same way from step to step.
    bias = normal(starts)
    windows = None if controller.window_rule is None else _Windows(controller, estimator, starts[:, :m])
    for step in range(steps):
        gets_through = (torch.special.ndtr(normal(due)) >= task.loss) | (step == 0)
        reading = state[:, :m] if observer is None else state[:, :m] + observer.noise * normal(state[:, :m])
        if windows is not None:
            due = windows.watch(step, reading, due)
        sending = due <= step
        heard = sending & gets_through
        if observer is not None and not observer.buffered:
            reading = reading.masked_fill(~heard[:, None], torch.nan)
        estimator.filter.read(reading)
        if heard.any():
            beliefs.append(estimator.ahead().take(heard))
            held = held.clone()
            held[heard], hold = controller.order(Situation(beliefs[-1]))
            due[heard] = step + hold.double()
            if windows is not None:
                windows.renew(step, heard, reading, held, due)
        estimator.advance(held)

        on_the_way.append(held)
        input = on_the_way.popleft() + (loads if loads is not None and 3 * step >= steps else 0)
        if observer is not None:
            input = input + observer.input_variance.sqrt() * normal(input)
        mean, _, variance = world.matcher.at(state, input)
        noise = world.matcher.posterior.noise
        state = mean + noise.sqrt() * normal(mean) + (variance - noise).clamp_min(0).sqrt() * bias
        state = objective.state(objective.unit_error(state).nan_to_num(0).clamp(-GONE, GONE))
        totals += objective.error_cost(objective.error(state)) + objective.effort(held) + task.message_cost * sending
        breaches = breaches.maximum(task.excess(state[:, :m].cpu()).amax(1).to(state.device))
        if (objective.unit_error(state).abs().amax(1) > 0.99 * GONE).all():
            # Every run has lost its plant, and would search at each step that is left.
            totals += (steps - 1 - step) * (objective.error_cost(objective.error(state)) + task.message_cost)
            break
    settled = objective.unit_error(state)[:, :m].abs().amax(1) < NEAR
    return ModelRuns(totals, breaches, settled, state, Belief.joined(beliefs))


class _Windows:
    """The windows in force in S runs, and the steps at which they were ordered."""

    def __init__(self, controller: Controller, estimator: Estimator, readings: Tensor) -> None:
        self._controller, self._estimator, task = controller, estimator, controller.objective.task
        self._window, self._since = Window.open(readings), torch.zeros_like(readings[:, 0])
        ends = [end for _, end in stretches(task.max_hold, len(estimator.on_the_way)) if end >= task.min_hold]
        self._ends = readings.new_tensor(ends)

    def watch(self, step: int, reading: Tensor, due: Tensor) -> Tensor:
        """Return the steps ``(S,)`` at which the nodes are due now. The filter hears of the others' silence."""
        age, observer = step - self._since, self._controller.observer
        wakes = self._window.outside(reading).any(1) & (age >= self._controller.objective.task.min_hold)
        due = torch.where(wakes, due.clamp_max(step), due)
        telling = (age[:, None] == self._ends).any(1) & is_evidence(age, due - self._since) & (due > step)
        if observer is not None and not observer.buffered and telling.any():
            self._estimator.filter.read_silence(self._where(telling, self._window, Window.open(reading)))
        return due

    def renew(self, step: int, heard: Tensor, reading: Tensor, held: Tensor, due: Tensor) -> None:
        """Give the nodes that were ``heard`` the windows of their new orders."""
        controller, holds = self._controller, (due - step) * heard
        assert controller.window_rule is not None
        new = controller.window_rule(controller.objective, self._estimator, reading, held, holds)
        self._window, self._since = self._where(heard, new, self._window), self._since.masked_fill(heard, step)

    @staticmethod
    def _where(rows: Tensor, chosen: Window, other: Window) -> Window:
        return Window(*(torch.where(rows[:, None], *ends) for ends in zip(chosen, other, strict=True)))
