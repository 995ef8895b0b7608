"""How a controller's decisions are disturbed while it learns.

Without buffering, only a hold of one step shows the GPs a transition, so exploring means sending more messages. A
sparse episode holds its inputs instead, and identification bridges the gaps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.coordinates import Box
from .._core.pieces import first_piece
from .._core.tensors import CPU
from ..control.live import ONLY_PLANT
from ..control.objective import Objective
from ..control.run import Report
from ..dynamics import GPDynamics
from ..simulation.policies import Policy
from ..task import Task
from ..transitions import Transitions
from ..validation.excursions import ABSURD, excursion
from .safe_exploration import LinearLimitCheck, ModelLimitCheck

# The most that a random input may move a state, in half-ranges.
LARGEST_RESPONSE = 0.3
# A probe should move some state by so many deviations of its noise.
VISIBLE = 10.0
# The first random inputs span this share of their range, and grow to all of it in so many steps.
FIRST_SIZE, GROWING_STEPS = 0.02, 15
# A state and an input within this many half-ranges of those that ended an episode count as the same.
SAME = 0.1
# A random input may last for this many steps, or for this share of a long episode.
LONGEST_RANDOM_HOLD, RANDOM_HOLD_SHARE = 20, 0.1
# In a sparse episode it lasts for at least this share of the longest that it may.
SHORTEST_SHARE = 0.2


class Setting(NamedTuple):
    """What an episode knows when it starts."""

    task: Task
    policy: Callable[[Report], tuple[Tensor, int]] | None  # what to explore around, if there is anything yet
    model: GPDynamics | None
    rate: float | None  # how often to explore, from 0 to 1; None is the strategy's own choice
    observer: bool
    attempts: int  # the episodes before this one
    endings: Tensor  # (K, n + p): the last reading and input of each episode that tripped
    generator: torch.Generator  # the source of all randomness
    steps: int  # of the episode
    sparse: bool = False  # whether only the newest reading of a message is used
    earlier: Transitions | None = None  # the steps of the episodes and logs before


def ask_alone(policy: Policy, message: Report) -> tuple[Tensor, int]:
    """Return the first input for the one plant of an episode, and for how long it is held."""
    order = policy(ONLY_PLANT, [message])
    return torch.from_numpy(order.inputs[0, 0]), int(first_piece(order.inputs, order.hold)[0])


class Exploration:
    """One episode's policy, on the CPU."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.task = setting, setting.task
        self.inputs, self._scale = Box(self.task.input_bounds), Box(self.task.state_bounds).half_range
        # The steps for which ``min_hold`` still keeps the input, and the readings that have come meanwhile.
        self._kept_for = 0
        self._unanswered: list[Tensor] = []

    def __call__(self, message: Report) -> tuple[Tensor, int]:
        """Answer a message. A hold below ``min_hold`` becomes that many holds of one step, all with the same input."""
        if self.setting.sparse:
            unread = torch.full_like(message.readings[:-1], torch.nan)
            input, hold = self._order(message._replace(readings=torch.cat([unread, message.readings[-1:]])))
            return input, max(hold, self.task.min_hold)
        self._unanswered.append(message.readings)
        if self._kept_for and message.held is not None:
            self._kept_for -= 1
            return message.held[0], 1
        input, hold = self._order(message._replace(readings=torch.cat(self._unanswered)))
        self._unanswered.clear()
        if hold >= self.task.min_hold:
            return input, hold
        self._kept_for = self.task.min_hold - 1
        return input, 1

    def _order(self, message: Report) -> tuple[Tensor, int]:
        reading = message.readings[-1]
        # An error code says nothing to a controller that would take it for the state.
        if message.held is not None and not self.setting.observer and excursion(self.task, reading) > ABSURD:
            return message.held[0], 1
        input, hold = self.choose(message)
        input, idle = self.task.admit(input), self.task.idle_input
        for share in (0.5, 0.25, 0.1, 0.0):
            if not self._tripped(reading, input):
                break
            input, hold = self.task.admit(idle + share * (input - idle)), 1
        return input, hold

    def choose(self, message: Report) -> tuple[Tensor, int]:
        raise NotImplementedError

    def _tripped(self, reading: Tensor, input: Tensor) -> bool:
        if not len(self.setting.endings):
            return False
        readings, inputs = self.setting.endings.split([len(reading), len(input)], 1)
        apart = self.task.error(readings - reading + self.task.setpoint) / self._scale
        return bool((torch.cat([apart, (inputs - input) / self.inputs.half_range], 1).abs().amax(1) < SAME).any())

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.setting.generator, dtype=torch.float64, device=CPU)

    def _signed(self, *batch: int) -> Tensor:
        return 2 * self._uniform(*batch, len(self.inputs.centre)) - 1

    def _random_hold(self, longest: int) -> int:
        """Return 1, or with an observer a hold of any length, since slow hidden states answer only to those."""
        if self.setting.sparse:
            return max(round(longest * SHORTEST_SHARE ** float(self._uniform())), 1)
        return int((longest + 1) ** self._uniform()) if self.setting.observer else 1


def choose_exploration(setting: Setting, *, greedy: bool) -> Exploration:
    """Return the paper's rule if ``greedy``, or else random inputs until there is a policy to probe around."""
    if greedy:
        return EpsilonGreedy(setting)
    return RandomInputs(setting) if setting.policy is None else Probing(setting)


class EpsilonGreedy(Exploration):
    """The paper's: with probability ε, a message carries a uniformly random input and a hold of one step."""

    def choose(self, message: Report) -> tuple[Tensor, int]:
        policy, rate = self.setting.policy, 0.3 if self.setting.rate is None else self.setting.rate
        if self._uniform() < rate:
            return self.inputs.from_unit(self._signed()), 1
        return (self.inputs.centre, 1) if policy is None else policy(message)


class RandomInputs(Exploration):
    """Random inputs, for a plant of which nothing is known yet.

    They start small, around the idle input, and grow. A linear fit of the steps so far caps their size, and chooses
    those that keep the plant inside its bounds and limits.
    """

    # It draws so many, and takes the more informative of two that are safest.
    CANDIDATES, CHOICES = 16, 2

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._limit_check = LinearLimitCheck(self.task, setting.earlier)
        self._steps = 0 if setting.earlier is None else len(setting.earlier)
        # Still no fit after an earlier episode means that it was thrown out at once: try more gently, in turns.
        gentleness = 0.25 ** (setting.attempts % 4) if self._limit_check.responses() is None else 1.0
        self._size = torch.full_like(self.inputs.centre, gentleness)

    def choose(self, message: Report) -> tuple[Tensor, int]:
        # Only the extremes of a small range would ever reach another level.
        least = 0.75 * Objective(self.task).level_gaps() if self.task.input_levels else 0 * self._size
        self._limit_check.hear(message)
        self._steps += len(message.readings)
        size = self._size * FIRST_SIZE ** (1 - min(self._steps / GROWING_STEPS, 10))
        responses = self._limit_check.responses()
        size = size if responses is None else size.minimum(LARGEST_RESPONSE / responses)
        # No hold is longer than all the steps before it, since they are all that is known.
        size, hold = size.clamp_max(1).maximum(least), 1 if responses is None else min(self._hold(), self._steps)
        middle = self.inputs.to_unit(self.task.idle_input).clamp(size - 1, 1 - size)
        candidates = self.task.admit(self.inputs.from_unit(middle + size * self._signed(self.CANDIDATES)))
        breaches = self._limit_check.breach(candidates, max(hold, self.task.min_hold)).nan_to_num(torch.inf)
        # A sparse episode spends messages on its limits, and not on its bounds.
        looks_again = breaches.min() > 0 and not (self.setting.sparse and self.task.state_limits is None)
        safest = candidates[breaches == breaches.min()][: self.CHOICES]
        return safest[self._limit_check.leverage(safest, hold).argmax()], 1 if looks_again else hold

    def _hold(self) -> int:
        longest = max(LONGEST_RANDOM_HOLD, int(RANDOM_HOLD_SHARE * self.setting.steps))
        return self._random_hold(min(longest, self.task.max_hold))


class Probing(Exploration):
    """Makes a share of all *steps* probes, so that data keeps coming when holds have become long.

    A probe is the policy's input plus a dither. The dithers' sizes span a wide range: small ones refine the model
    where the controller rests, and large ones widen it.
    """

    # The largest dither, in half-ranges of the input, while no model tells what it does.
    DITHER_WITHOUT_MODEL = 0.3
    # The default share of probes, and the ratio of the largest dither to the smallest. Noise would hide small ones.
    PLAIN, WITH_OBSERVER = (0.25, 20), (0.5, 4)
    # Under limits, a dither shrinks through these shares until it is as safe as the policy's own input.
    SHARES = (1.0, -1.0, 0.5, -0.5, 0.2, -0.2, 0.0)

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        rate, self._span = self.WITH_OBSERVER if setting.observer or setting.sparse else self.PLAIN
        self._rate, self._wait = rate if setting.rate is None else setting.rate, 0
        model = setting.model
        self._matcher = None if model is None else model.reduced(self.task.sizes[2])
        self._objective = Objective(self.task, None if model is None else model.observer)
        self._limit_check: ModelLimitCheck | LinearLimitCheck | None = None
        if self.task.state_limits is not None:
            self._limit_check = LinearLimitCheck(self.task) if model is None else ModelLimitCheck(self.task, model)

    def choose(self, message: Report) -> tuple[Tensor, int]:
        assert self.setting.policy is not None
        input, hold = self.setting.policy(message)
        if self._limit_check is not None:
            self._limit_check.hear(message)
        if self._wait > 0 or self._rate == 0:
            hold = max(min(hold, self._wait or hold), min(hold, self.task.min_hold))
            self._wait = max(self._wait - hold, 0)
            return input, hold
        hold = self._random_hold(hold)
        length = max(hold, self.task.min_hold)
        # The number of probes' lengths until the next success of a coin that is tossed after each.
        self._wait = 0 if self._rate == 1 else length * int(math.log1p(-self._uniform()) / math.log1p(-self._rate))
        smallest, largest = self._dither_range(message.readings[-1], input, length)
        size = largest * (smallest / largest).nan_to_num(1) ** self._uniform()
        dither = size.maximum(self._objective.level_gaps()) * self._signed()
        if self._limit_check is None:
            return self._dithered(input, dither), hold
        candidates = self._dithered(input, dither.new_tensor(self.SHARES)[:, None] * dither)
        breaches = self._limit_check.breach(candidates, length)
        return candidates[(breaches <= breaches[-1]).long().argmax()], hold

    def _dithered(self, input: Tensor, dither: Tensor) -> Tensor:
        unit = self.inputs.to_unit(self.task.admit(input)) + dither
        # Reflected at the bounds, where clipping would undo half of the dithers.
        return self.task.admit(self.inputs.from_unit(2 * unit.clamp(-1, 1) - unit))

    def _dither_range(self, reading: Tensor, input: Tensor, hold: int) -> tuple[Tensor, Tensor]:
        """Return the smallest and the largest, ``(p,)``. One that the noise would hide teaches nothing."""
        if self._matcher is None:
            largest = torch.full_like(input, self.DITHER_WITHOUT_MODEL)
            return largest / self._span, largest
        objective, device = self._objective, self._matcher.device
        state = torch.cat([reading, objective.setpoint[len(reading) :]])
        state = torch.where(state.isfinite(), state, objective.setpoint)
        jacobian = self._matcher.linearise(state.to(device), input.to(device))[2].to(CPU)
        A, B = jacobian.split([len(state), len(input)], 1)
        moves = B
        for _ in range(hold - 1):
            moves = A @ moves + B
        moves = (moves * self.inputs.half_range).abs()
        largest = (LARGEST_RESPONSE * objective.states.half_range[:, None] / moves).amin(0).nan_to_num(0).clamp_max(1)
        hidden = (VISIBLE * self._matcher.noise.to(CPU).sqrt()[:, None] / moves).amin(0).nan_to_num(0)
        return hidden.clamp(largest / self._span, largest), largest
