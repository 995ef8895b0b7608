"""The default controller: it plans several messages ahead, and orders the first input and hold of the best plan."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core.batches import joined, on_host, take
from ...._core.tensors import chunk_size
from ....estimation import Belief
from ...link import Link
from ...outlook import Outlook
from ...rules.budget import Budget
from ...rules.safety_filter import keep_limits
from ...situation import Situation
from ..lookahead import Censoring, EstimationCost, LookaheadController, RedundancyCost, Reference
from .design import Design
from .nodes import horizon, nodes
from .search import Search

# Farther than so many radians from the setpoint, an angle that turns all the way round must be swung up.
LINEAR_ANGLE = 0.8


class View(IntEnum):
    """How far a plant's decision looks."""

    CONSTANT = 0  # over a few holds, under a constant outlook
    SCHEDULED = 1  # along the rows of a schedule or a forecast
    ONE_HOLD = 2  # to the fitted value or the reference of a swing-up, where one linear model would mislead


class Group(NamedTuple):
    """Plants that are searched together have this in common."""

    view: View
    is_economic: bool  # whether they have a band or a price


class RecedingController(LookaheadController, kind="receding"):
    """Compares sequences of holds over one horizon, so that the cost to go enters only at its far end.

    Args:
        *arguments: As for a lookahead.
        resting_rate: What the linear-quadratic design expects a step to cost at rest. Files up to version 7 have none.
            Their controllers never fall back, and look one hold ahead under a constant outlook.
        one_hold: Whether to look one hold ahead under a constant outlook, which tries each overrun on the GPs.
        **named: As for a lookahead.
    """

    def __init__(
        self, *arguments: Any, resting_rate: float | None = None, one_hold: bool = False, **named: Any
    ) -> None:
        super().__init__(*arguments, **named)
        self.resting_rate, self.one_hold = resting_rate, one_hold or resting_rate is None
        self._searches: tuple[tuple[tuple[Group, torch.device, Budget | None], Search], ...] = ()

    def horizon(self, belief: Belief, outlook: Outlook) -> np.ndarray:
        return np.where(self._far_round(belief, outlook), 1, horizon(self.lqr.holds[0]))

    def planned_rates(self, situation: Situation) -> np.ndarray | None:
        return None if self.resting_rate is None else np.where(self._swings(situation), np.inf, self.resting_rate)

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        return self._by_view(self._decide, situation)

    def options(self, situation: Situation, holds: Sequence[int]) -> tuple[Tensor, Tensor]:
        def by_plant(group: Group, some: Situation) -> tuple[Tensor, Tensor]:
            if group.view == View.ONE_HOLD:
                inputs, totals = LookaheadController.options(self, some, holds)
            else:
                inputs, totals = self._search(group).options(some, holds)
            return inputs.transpose(0, 1), totals.T

        inputs, totals = self._by_view(by_plant, situation)
        return inputs.transpose(0, 1), totals.T

    def _decide(self, group: Group, situation: Situation) -> tuple[Tensor, Tensor]:
        if group.view == View.ONE_HOLD:
            return super().decide(situation)
        unit, hold = self._search(group).order(situation)
        if self.limits is not None:
            # A plan keeps the limits only nearly, and only at its nodes.
            unit, hold = keep_limits(self.predictor(), self.objective, self.limits, situation, unit, hold)
        return self.objective.inputs.from_unit(unit), hold.double()

    @torch.inference_mode()
    def _by_view(
        self, answer: Callable[[Group, Situation], tuple[Tensor, Tensor]], situation: Situation
    ) -> tuple[Tensor, Tensor]:
        """Answer all plants that have the same view together."""
        groups = list(self._groups(situation))
        if len(groups) == 1:
            return answer(groups[0][0], situation)
        answers = joined([answer(group, take(situation, rows)) for group, rows in groups])
        return take(answers, np.concatenate([rows for _, rows in groups]).argsort())

    def _groups(self, situation: Situation) -> Iterator[tuple[Group, np.ndarray]]:
        views = np.where(self.one_hold | self._swings(situation), View.ONE_HOLD, View.CONSTANT)
        economic = np.zeros(len(views), bool)
        if situation.outlook is not None:
            economic = situation.outlook.is_economic()
            # The one-hold search knows no band and no price, so only a swing-up keeps it.
            if self.one_hold:
                views = np.where(economic & ~self._swings(situation), View.CONSTANT, views)
            views = np.where(situation.outlook.changes(), View.SCHEDULED, views)
        for group in map(Group._make, sorted(set(zip(map(View, views), economic.tolist(), strict=True)))):
            rows = np.flatnonzero((views == group.view) & (economic == group.is_economic))
            size = len(rows) if group.view == View.ONE_HOLD else chunk_size(self._search(group).elements, self.device)
            yield from ((group, rows[first : first + size]) for first in range(0, len(rows), size))

    def _swings(self, situation: Situation) -> np.ndarray:
        swings = self._far_round(situation.belief, situation.outlook)
        if (reference := self.part(Reference)) is None:
            return swings
        return swings | on_host(reference.locate(self.objective, self.value, situation)[0])

    def _far_round(self, belief: Belief, outlook: Outlook | None) -> np.ndarray:
        objective, m = self.objective, self.objective.readings
        if not objective.task.angles or not objective.spans_a_turn():
            return np.zeros(len(belief.state), bool)
        setpoint = objective.setpoint[:m] if outlook is None else outlook.setpoints.at(0)
        error = on_host(objective.wrapped(belief.state[:, :m] - setpoint))
        return (np.abs(error[:, list(objective.task.angles)]) > LINEAR_ANGLE).any(1)

    def _search(self, group: Group) -> Search:
        """Return the search for a group. Its model at rest is made once for each device."""
        key, view = (group, self.device, self.budget), group.view
        if key not in dict(self._searches):
            grid = nodes(self.lqr.holds, Link.of(self.objective.task), view == View.SCHEDULED, self.device)
            parts = self.part(EstimationCost), self.part(Censoring), self.part(RedundancyCost)
            design = Design(
                self.objective, self.predictor(), grid, self.value, self.lqr, *parts, self.budget, group.is_economic
            )
            self._searches += ((key, Search(design)),)
        return dict(self._searches)[key]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_searches": ()}

    def pack(self) -> dict[str, Any]:
        return super().pack() | {"resting_rate": self.resting_rate, "one_hold": self.one_hold}
