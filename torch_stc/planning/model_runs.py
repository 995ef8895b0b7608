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
    for step in range(steps):
        sending = due <= step
        heard = sending & ((torch.special.ndtr(normal(due)) >= task.loss) | (step == 0))
        reading = state[:, :m] if observer is None else state[:, :m] + observer.noise * normal(state[:, :m])
        if observer is not None and not observer.buffered:
            reading = reading.masked_fill(~heard[:, None], torch.nan)
        estimator.filter.read(reading)
        if heard.any():
            beliefs.append(estimator.ahead().take(heard))
            held = held.clone()
            held[heard], hold = controller.order(Situation(beliefs[-1]))
            due[heard] = step + hold.double()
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
