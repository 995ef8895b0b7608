"""How a controller's decisions are disturbed while it learns.

Only a hold of one step shows the model a transition, so exploring means sending more messages.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.coordinates import Box
from ..dynamics import GPDynamics
from ..simulation.loop import Policy
from ..task import Task


class Exploration:
    """One episode's policy, on the CPU.

    Args:
        task: The task.
        policy: What to explore around, if there is anything yet.
        model: The model so far, if any.
        rate: How often to explore, from 0 to 1. None is the strategy's own choice.
        attempts: How many episodes came before this one.
        generator: The source of all randomness.
    """

    default_rate: float

    def __init__(
        self,
        task: Task,
        policy: Policy | None,
        model: GPDynamics | None,
        rate: float | None,
        attempts: int,
        generator: torch.Generator,
    ) -> None:
        self.task, self.policy, self.model, self.generator = task, policy, model, generator
        self.rate = self.default_rate if rate is None else rate
        self.attempts, self.inputs = attempts, Box(task.input_bounds)

    def __call__(self, state: Tensor) -> tuple[Tensor, int]:
        raise NotImplementedError

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.generator.device)

    def _random_input(self, size: float = 1.0) -> Tensor:
        return self.inputs.from_unit(size * (2 * self._uniform(len(self.inputs.centre)) - 1))


class EpsilonGreedy(Exploration):
    """The paper's: with probability ε, a message carries a uniformly random input and a hold of one step."""

    default_rate = 0.3

    def __call__(self, state: Tensor) -> tuple[Tensor, int]:
        if self._uniform() < self.rate:
            return self._random_input(), 1
        return (self.inputs.centre, 1) if self.policy is None else self.policy(state)


class Probing(Exploration):
    """Makes a share of all *steps* probes, so that data keeps coming when holds have become long.

    A probe is the policy's input plus a dither, held for one step. The dithers' sizes span decades: small ones
    refine the model where the controller rests, and large ones widen it.
    """

    default_rate = 0.25
    # The most that a dither may move a state in one step, in half-ranges.
    LARGEST_KICK = 0.3
    # The largest dither, in half-ranges of the input, while no model tells what it does.
    BLIND_DITHER = 0.3
    DITHER_SPAN = 20

    _wait = 0

    def __call__(self, state: Tensor) -> tuple[Tensor, int]:
        if self.policy is None:
            # With no policy after an earlier episode, that one was thrown out at once: try more gently, in turns.
            return self._random_input(0.25 ** (self.attempts % 4)), 1
        input, hold = self.policy(state)
        if self._wait > 0 or self.rate == 0:
            hold = min(hold, self._wait or hold)
            self._wait = max(self._wait - hold, 0)
            return input, hold
        # The number of steps until the next success of a coin tossed at every step.
        self._wait = 0 if self.rate == 1 else int(math.log1p(-self._uniform()) / math.log1p(-self.rate))
        size = self._largest_dither(state, input) * self.DITHER_SPAN ** -self._uniform()
        unit = self.inputs.to_unit(input) + size * (2 * self._uniform(len(input)) - 1)
        # Reflected at the limits, where clipping would undo half of the dithers.
        return self.inputs.from_unit(2 * unit.clamp(-1, 1) - unit), 1

    def _largest_dither(self, state: Tensor, input: Tensor) -> Tensor | float:
        if self.model is None:
            return self.BLIND_DITHER
        nudges = torch.diag(0.1 * self.inputs.half_range)
        up, down = self.model.predict(state, input + torch.stack([nudges, -nudges])).mean.cpu()
        kicks = self.task.error(up - down + self.task.setpoint) / Box(self.task.state_bounds).half_range / 0.2
        return (self.LARGEST_KICK / kicks.abs().amax(1)).clamp_max(1)
