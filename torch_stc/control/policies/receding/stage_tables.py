"""A horizon's costs as tables by node, so that dynamic programming need only look them up."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.tensors import identity
from .design import Design
from .horizon import Stages
from .linear_model import Path
from .terms import Term

# The readings are divided into so many cells.
CELLS = 96
# These span the readings at which a step costs no more than so many messages and steps at the dearest input. Those are
# looked for within so many half-ranges of a path.
AFFORDABLE, REACH = 4.0, 1.5
# What is forbidden costs so many times that. Unlike inf, this still ranks plans of which none is allowed.
FORBIDDEN = 1e7


class ReadingCosts(NamedTuple):
    """The cost of each of m readings while the others are on a path. It is linear within each of B cells."""

    low: Tensor  # (S, 1, m): where the first cell begins
    width: Tensor  # (S, 1, m): of a cell
    intercepts: Tensor  # (N, S, B, m)
    slopes: Tensor  # (N, S, B, m): by the place, which counts in cells

    def __call__(self, interval: int, readings: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cost ``(S, C)`` of readings ``(S, C, m)`` at the end of an interval, and their cells."""
        places = (readings - self.low) / self.width
        cells = _cells(places)
        costs = torch.addcmul(
            self.intercepts[interval].gather(1, cells), self.slopes[interval].gather(1, cells), places
        )
        return costs.sum(2), cells

    def cells(self, readings: Tensor) -> Tensor:
        return _cells((readings - self.low) / self.width)


class HoldTables(NamedTuple):
    """Entry (k, s, i) is of plant s at node k, in a hold that began at node i.

    A hold is paid for as it goes: by each node, the least that it can still come to. So holds of all ages compare.
    """

    ending: Tensor  # (N, S, N): what is left to pay if it ends here
    going_on: Tensor  # (N, S, N): what is paid if it lasts for another interval


def summed(terms: list[Term], signal: Tensor) -> Tensor:
    """Return the cost ``(S, C, J)`` of terms that share a signal ``(S, C, J, k)``."""
    costs = (term.cost.value(signal[..., term.entries]) * term.weights[:, None] for term in terms)
    return sum(costs, torch.zeros_like(signal[..., 0]))


def unit_of_cost(design: Design, stages: Stages, path: Path) -> Tensor:
    """Return that of a message and of a step at the dearest input, ``(S,)``."""
    bounds = design.objective.extreme_inputs()[:, None, :, None] * identity(path.inputs)
    bills = summed(
        stages.inputs, bounds.flatten(0, 2)[None, :, None].expand(len(path.inputs), -1, *path.inputs.shape[1:])
    )
    return design.link().price + ((bills.amax(1) - bills.amin(1)) / design.nodes.lengths).amax(1) + 1e-12


def reading_costs(design: Design, stages: Stages, path: Path, unit: Tensor) -> ReadingCosts:
    """Tabulate them twice: over a wide range, and then over what a good plan can reach."""
    m = design.objective.readings
    readings, reach = path.states[..., :m], REACH * design.objective.states.half_range[:m]
    least, most = readings.amin(1, keepdim=True), readings.amax(1, keepdim=True)
    points, costs = _tabulated(stages, readings, least - reach, most + reach)
    rates = (costs - costs.amin(2, keepdim=True)) / design.nodes.lengths[:, None, None, None]
    planned = (design.nodes.places[:, None] < stages.end)[..., None, None]
    too_dear = ~((rates <= AFFORDABLE * unit[:, None, None]) & planned).any(0)
    spacing = points[:, 1:2] - points[:, :1]
    low = points.masked_fill(too_dear, torch.inf).amin(1, keepdim=True).minimum(least) - spacing
    high = points.masked_fill(too_dear, -torch.inf).amax(1, keepdim=True).maximum(most) + spacing

    costs = _tabulated(stages, readings, low, high)[1]
    slopes = costs.diff(dim=2)
    return ReadingCosts(low, (high - low) / CELLS, costs[:, :, :-1] - slopes * _count(slopes, CELLS)[:, None], slopes)


def _tabulated(stages: Stages, readings: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Return evenly spaced points ``(S, B + 1, m)``, and the costs ``(N, S, B + 1, m)`` of each reading there."""
    points = low + (high - low) * _count(low, CELLS + 1)[:, None] / CELLS
    alone = [torch.where(own, points[:, :, None], readings[:, None, 1:]) for own in identity(readings).bool()]
    costs = torch.stack([summed(stages.readings, each) for each in alone], 3)
    return points, costs.nan_to_num(0).permute(2, 0, 1, 3).contiguous()


def hold_tables(design: Design, stages: Stages, unit: Tensor, required: Tensor) -> HoldTables:
    """Return them for plans that have a message at each node where one is ``required``, ``(S, N)``."""
    nodes, forbidden = design.nodes, FORBIDDEN * unit[:, None, None]
    longest, shortest = design.lqr.holds[0], design.lqr.holds[-1]
    ages = nodes.steps[:, None] - nodes.steps[:-1]
    lengths = ages.clamp(0, longest)

    def by_node(first: Tensor, later: Tensor) -> Tensor:
        return torch.where(nodes.places == 0, first[:, lengths], later[:, lengths])

    costs = [table.minimum(forbidden[:, 0]) for table in stages.hold_costs[:2]]
    paid = by_node(*(table.flip(1).cummin(1).values.flip(1) for table in costs)) * (ages > 0)
    crowds = (required[..., None] & (ages[:-1] > 0) & (ages[:-1] < shortest)).any(1)
    may_not_end = (ages[:-1] < shortest) | crowds[..., None]
    must_end = ((ages[1:] > longest) | required[..., None]) & (ages[:-1] > 0)
    ending, going_on = (
        (by_node(*costs) - paid)[:, :-1] + forbidden * may_not_end,
        paid.diff(dim=1) + forbidden * must_end,
    )
    return HoldTables(ending.transpose(0, 1), going_on.transpose(0, 1))


def budget_table(design: Design, earliest: Tensor, unit: Tensor) -> Tensor:
    """Return what a message at each node costs beyond the planned price, after so many others, ``(N, S, k + 1)``."""
    assert design.budget is not None
    freed = (earliest[:, None] <= design.nodes.steps[:-1, None]).sum(2).T
    before = _count(earliest, earliest.shape[1] + 1)
    surcharges = unit.new_tensor(design.budget.surcharges())[(freed[..., None] - before).clamp_min(0)]
    # Once all are spent, the plan's own first messages come free again.
    return surcharges + FORBIDDEN * unit[:, None] * ((before >= freed[..., None]) & (before < earliest.shape[1]))


def _cells(places: Tensor) -> Tensor:
    return places.nan_to_num(0).clamp(0, CELLS - 1).long()


def _count(like: Tensor, size: int) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device)
