"""The default controller. From a belief with mean x₀, a decision solves

    minimise    Σ_{k=1..T} ℓ(x_k, u_{k−1})  +  Σ_j (price + spread(h_j) − ρ h_j)  +  V(x_T)
    over        holds h₁, h₂, … that cover the horizon T, and an input for each
    subject to  x_{k+1} = f(x_k, u_k),  u_k is the input of the hold that k lies in,  the bounds and the limits

and orders the first input and hold. Here f is the model's mean, and ℓ is the stage cost. spread(h) is what the
uncertainty costs that builds up in a silence of h steps, and ρ is the least of (price + spread(h)) / h. V is the cost
to go that value iteration has fitted.

With ``segments``, the h_j are the lengths of pieces, and one message carries the first few: see ``packets``.

Along a swing-up, ℓ and V give way to the cost of a deviation from its reference. The Bellman backup decides where no
plan reaches rest: far round a turn and off that reference, and wherever the GPs do not bear the best plan out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core.batches import joined, on_host, on_rows, take
from ...._core.tensors import chunk_size
from ....dynamics import Observer
from ....dynamics.local_model import LocalModel
from ....estimation import Belief
from ....task import Task
from ...controller import Controller
from ...limits import Limits
from ...link import Link
from ...outlook import Outlook
from ...rules.budget import Budget
from ...situation import Situation
from . import packets
from .at_rest import EstimationCost
from .backup import best_options
from .design import Design
from .nodes import horizon, nodes
from .reference import Reference
from .search import Search
from .value import LQRGains, Value

# Farther than so many radians from the setpoint, an angle that turns all the way round must be swung up.
LINEAR_ANGLE = 0.8


class View(IntEnum):
    """What a plant's decision looks along."""

    CONSTANT = 0  # a few holds, under a constant outlook
    SCHEDULED = 1  # the rows of a schedule or a forecast
    ROUTE = 2  # the reference of a swing-up
    ONE_HOLD = 3  # one hold, and then the fitted value


class Group(NamedTuple):
    """Plants that are searched together have this in common."""

    view: View = View.CONSTANT
    is_economic: bool = False  # whether they have a band or a price


class RecedingController(Controller, kind="receding"):
    """Compares sequences of holds over one horizon, so that the cost to go enters only at its far end.

    Args:
        task: The task.
        matcher: The model.
        observer: Its observer, if any.
        value: The cost to go.
        lqr: The holds to choose from, and their regulators.
        limits: The task's limits, if any.
        redundant: The mixes of unit inputs that move no reading, scaled by the root of their cost, ``(k, p)``.
        resting_rate: What the linear-quadratic design expects a step to cost at rest, the input's cost aside.
        estimation: With a filter, what its covariance costs.
        reference: Of a swing-up.
    """

    predicts = has_cost_to_go = True

    redundant: Tensor

    def __init__(
        self,
        task: Task,
        matcher: LocalModel,
        observer: Observer | None,
        value: Value,
        lqr: LQRGains,
        limits: Limits | None,
        redundant: Tensor,
        resting_rate: float,
        estimation: EstimationCost | None = None,
        reference: Reference | None = None,
    ) -> None:
        super().__init__(task, matcher, observer)
        self.value, self.lqr, self.limits, self.resting_rate = value, lqr, limits, resting_rate
        self.estimation, self.reference = estimation, reference
        self._register(redundant=redundant)
        self._searches: tuple[tuple[tuple[Group, torch.device, Budget | None], Search], ...] = ()

    def horizon(self, belief: Belief, outlook: Outlook) -> np.ndarray:
        return np.where(self._far_round(belief, outlook), 1, horizon(self.lqr.holds[0]))

    def heeds(self, outlook: Outlook) -> bool:
        return True

    def planned_rates(self, situation: Situation) -> np.ndarray | None:
        return np.where(self._views(situation) == View.CONSTANT, self.resting_rate, np.inf)

    def value_at(self, state: Tensor) -> Tensor:
        values = self.value(torch.cat([self.lqr.error[None], self.objective.unit_error(state)]))
        return values[1:] - values[0]

    def decide(self, situation: Situation) -> tuple[Tensor, Tensor]:
        unit, hold = self._by_group(self._order, situation)
        return self.objective.inputs.from_unit(unit), hold

    def options(self, situation: Situation, holds: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the best first unit input ``(H, S, p)`` with each of some first holds, and the totals ``(H, S)``."""

        def by_plant(group: Group, some: Situation) -> tuple[Tensor, Tensor]:
            if group.view == View.ONE_HOLD:
                inputs, totals = best_options(self.design(), some, holds)
            else:
                inputs, totals = self._search(group).options(some, holds)
            return inputs.transpose(0, 1), totals.T

        inputs, totals = self._by_group(by_plant, situation, len(holds))
        return inputs.transpose(0, 1), totals.T

    def design(self, group: Group = Group()) -> Design:  # noqa: B008
        """Return what all decisions for a group share."""
        task = self.objective.task
        # A relay under a band switches throughout the horizon, as if on a schedule.
        is_fine = group.view == View.SCHEDULED or (group.is_economic and task.input_levels is not None)
        return Design(
            self.objective,
            self.predictor(),
            nodes(self.lqr.holds, Link.of(task), is_fine, packets.planned_pieces(task), self.device),
            self.value,
            self.lqr,
            self.estimation,
            self.limits,
            self.redundant,
            None if self.window_rule is None else self.window_rule.margin,
            self.resting_rate,
            self.budget,
            self.reference if group.view == View.ROUTE else None,
            group.is_economic,
        )

    def _order(self, group: Group, situation: Situation) -> tuple[Tensor, Tensor]:
        if group.view == View.ONE_HOLD:
            return self._by_the_backup(situation)
        unit, hold, misleads = self._search(group).order(situation)
        # The fitted value knows neither a schedule nor a band.
        if group != Group() or self.value.remainder is None:
            return unit, hold.double()
        return on_rows(on_host(misleads), lambda _, some: self._by_the_backup(some), (unit, hold.double()), situation)

    def _by_the_backup(self, situation: Situation) -> tuple[Tensor, Tensor]:
        holds = self.lqr.holds
        inputs, totals = best_options(self.design(), situation, holds)
        if situation.earliest is not None:
            too_soon = np.array(holds)[:, None] < situation.earliest[:, 0].clip(max=holds[0])
            totals = totals.masked_fill(torch.from_numpy(too_soon).to(totals.device), torch.inf)
        least, best = totals.min(0)
        hold = torch.where(least.isfinite(), totals.new_tensor(holds)[best], torch.nan)
        return inputs.take_along_dim(best[None, :, None], 0)[0][:, None], hold

    @torch.inference_mode()
    def _by_group(
        self, answer: Callable[[Group, Situation], tuple[Tensor, Tensor]], situation: Situation, answers_each: int = 1
    ) -> tuple[Tensor, Tensor]:
        groups = list(self._groups(situation, answers_each))
        if len(groups) == 1:
            return answer(groups[0][0], situation)
        answers = joined([answer(group, take(situation, rows)) for group, rows in groups])
        return take(answers, np.concatenate([rows for _, rows in groups]).argsort())

    def _groups(self, situation: Situation, answers_each: int) -> Iterator[tuple[Group, np.ndarray]]:
        views = self._views(situation)
        economic = np.zeros(len(views), bool)
        if situation.outlook is not None:
            views = np.where(situation.outlook.changes(), View.SCHEDULED, views)
            # A swing-up has only to get there.
            economic = situation.outlook.is_economic() & (views <= View.SCHEDULED)
        for group in map(Group._make, sorted(set(zip(map(View, views), economic.tolist(), strict=True)))):
            rows = np.flatnonzero((views == group.view) & (economic == group.is_economic))
            size = chunk_size(self._elements(group, answers_each), self.device)
            yield from ((group, rows[first : first + size]) for first in range(0, len(rows), size))

    def _elements(self, group: Group, answers: int) -> int:
        """Return about the size of a decision's largest tensor, for each plant."""
        if group.view == View.ONE_HOLD:
            return 2 * len(self.lqr.holds) * self.lqr.holds[0] * len(self.lqr.error)
        return answers * self._search(group).elements

    def _views(self, situation: Situation) -> np.ndarray:
        """Return each plant's, as it would be under a constant outlook."""
        views = np.where(self._far_round(situation.belief, situation.outlook), View.ONE_HOLD, View.CONSTANT)
        if self.reference is None:
            return views
        return np.where(on_host(self.reference.locate(self.objective, self.value, situation)[0]), View.ROUTE, views)

    def _far_round(self, belief: Belief, outlook: Outlook | None) -> np.ndarray:
        objective, m = self.objective, self.objective.readings
        if not objective.task.angles or not objective.spans_a_turn():
            return np.zeros(len(belief.state), bool)
        setpoint = objective.setpoint[:m] if outlook is None else outlook.setpoints.at(0)
        error = on_host(objective.wrapped(belief.state[:, :m] - setpoint))
        return (np.abs(error[:, list(objective.task.angles)]) > LINEAR_ANGLE).any(1)

    def _search(self, group: Group) -> Search:
        """Return the search for a group. Its model at rest is made once for each device."""
        key = group, self.device, self.budget
        if key not in dict(self._searches):
            self._searches += ((key, Search(self.design(group))),)
        return dict(self._searches)[key]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_searches": ()}
