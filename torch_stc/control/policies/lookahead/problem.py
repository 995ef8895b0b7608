"""The optimal control problem of one decision, and the contract of the parts that amend it."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor

from ...._core.tensors import Float64Module
from ...objective import Objective
from ...situation import Situation
from .rollouts import RolloutIndex, Rollouts
from .value import Value


class Ends(NamedTuple):
    """Where E rollouts are when the next message comes, under each of C candidate inputs."""

    error: Tensor  # (C, E, n): the mean unit error
    spread: Tensor  # (E, n, n): its covariance
    steps: Tensor  # (E,): the steps since the decision


class Problem(NamedTuple):
    """For each of S plants and H holds, find the input with the least

        total = Σ_steps (state cost + input cost − rate) + price of a message + terminal cost.

    The costs are asked about many rows at once. Row r belongs to plant r mod S.
    """

    objective: Objective
    value: Value
    situation: Situation
    holds: tuple[int, ...]  # longest first
    places: list[int]  # of each among the controller's holds
    lengths: Tensor  # (H, 1): the mean steps of each hold, with those that lost messages add
    guesses: Tensor  # (H, S, p): the unit inputs to start from
    rate: Tensor | float  # (S,): the cost of a step at rest
    state_cost: Callable[[Tensor, Tensor], Tensor]  # of means (C, T, n) and covariances (T, n, n), as (C, T)
    terminal_cost: Callable[[Ends], Tensor]  # (C, E)
    input_cost: Callable[[Tensor], Tensor] | None = None  # beyond the task's own: of unit inputs (C, R, p), as (C, R)
    score: Callable[[Tensor], Tensor] = lambda totals: totals  # from the totals (H, S) to what holds are compared by
    drift: Tensor | None = None  # (S,): of the load. By default the model's own
    spans: tuple[float, ...] = (2.0,)  # further starts lie so far from the resting unit input, on both sides
    rounds: int = 1  # the Newton steps that a rollout checks
    lazy: bool = False  # whether that is left out for a plant whose best option needs only a short step
    spacing: float = 0.0  # how seldom the rollouts linearise the model
    censor: Callable[[Rollouts, RolloutIndex, Tensor], Rollouts] | None = None  # of rollouts from states (R, n)
    woken_rate: float = 0.0  # what a step costs once the node has woken


class Part(Float64Module):
    """Something that a planner gives to a lookahead. Before each search, every part in turn amends the problem."""

    kinds: ClassVar[dict[str, type[Part]]] = {}
    kind: ClassVar[str]

    def __init_subclass__(cls, *, kind: str) -> None:
        """Register ``kind``, the name under which saved files know the class. It can never change."""
        super().__init_subclass__()
        cls.kind = kind
        cls.kinds[kind] = cls

    def amend(self, problem: Problem) -> Problem:
        raise NotImplementedError
