"""The best plan of a stable plant, by dynamic programming forwards over the nodes.

Where costs are flat inside a band, or an input has only a few levels, no descent finds that plan. Here each input
takes a few levels. At each node, a *survivor* is kept for each level and each cell of a reading: the cheapest plan so
far that holds that level and heads for that cell. From node k to the next, a survivor either

    goes on with its level,   or   sends a message and takes any level,

and its state moves by the model, as that is linearised at its level. A survivor keeps its whole state, so its cost is
exact. Only the choice within a cell is not. Several inputs are planned in turn, and share their messages.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.tensors import identity
from ....estimation.maps import Affine
from .design import Design, Facts
from .horizon import Stages
from .linear_model import Path, Tangents, chained, model_queries
from .stage_tables import CELLS, ReadingCosts, budget_table, hold_tables, reading_costs, summed, unit_of_cost

# An input without levels takes its resting value, and so many on each side. They lie closer together near rest.
LEVELS_PER_SIDE = 6
MOST_LEVELS = 2 * LEVELS_PER_SIDE + 1
# Under a flat price it is all the same when a store is filled. A bill that is paid now counts this share more than one
# at the last node, so that it is filled no sooner than need be. Earnings bear none, or it would sell only to buy back.
INTEREST = 0.02


class Plan(NamedTuple):
    holds: Tensor  # (S, N)
    path: Path
    tangents: Tangents  # that it was found on. They hold for its own inputs alone


class Moves(NamedTuple):
    """Over each interval and at each of L levels, state' = flow state + offset."""

    inputs: Tensor  # (S, L, N, p): the unit inputs
    flow: Tensor  # (S, L, N, n, n)
    offset: Tensor  # (S, L, N, n)
    reached: Tensor  # (S, L, N, n): one step from the path
    slopes: Tensor  # (S, L, N, n, n + p): of that step


def best_plan(design: Design, facts: Facts, stages: Stages, path: Path, resting: Tensor) -> Plan:
    """Return the best plan on the model near a path. Until its turn, an input keeps to that path.

    ``resting`` has the unit inputs at rest, ``(S, p)``.
    """
    unit, plants = unit_of_cost(design, stages, path), torch.arange(len(resting), device=resting.device)[:, None]
    changes = torch.zeros_like(path.inputs[..., 0], dtype=torch.bool)
    for index in _turns(design):
        moves = _moves(design, facts, path, index, _levels(design, index, resting[:, index]))
        levels, sends = _survivor(
            design, facts, stages, moves, reading_costs(design, stages, path, unit), unit, changes
        )
        own = Moves._make(part[plants, levels, design.nodes.places] for part in moves)
        tangents, start = Tangents(Path(path.states, own.inputs), own.reached, own.slopes), path.states[:, :1]
        states = chained(own.flow, own.offset[..., None], start.mT)[:, 0]
        states = states[plants, design.nodes.places.minimum(stages.end[:, None] - 1)]
        path = Path(torch.cat([start, states], 1), own.inputs)
        changes = changes | pad(levels.diff(dim=1) != 0, (1, 0))
    return Plan(_holds(design, stages, sends), path, tangents)


def _turns(design: Design) -> list[int]:
    """Return the inputs with levels first, since the others can make up for their steps."""
    levels = design.objective.task.input_levels
    return sorted(range(design.predictor.p), key=lambda index: levels is None or not levels[index])


def _levels(design: Design, index: int, resting: Tensor) -> Tensor:
    """Return those ``(S, L)`` of one unit input, which rests at ``(S,)``."""
    objective, of_the_task = design.objective, design.objective.task.input_levels
    own = of_the_task and of_the_task[index]
    if own and len(own) <= MOST_LEVELS:
        return objective.inputs.to_unit(resting.new_tensor(own)[:, None])[:, index].expand(len(resting), -1)
    shares = torch.linspace(-1, 1, MOST_LEVELS, dtype=resting.dtype, device=resting.device)
    levels = resting[:, None] + shares**2 * (shares.sign() - resting[:, None])
    return objective.admit(levels[..., None].expand(-1, -1, design.predictor.p))[..., index]


def _moves(design: Design, facts: Facts, path: Path, index: int, levels: Tensor) -> Moves:
    """Linearise the model along a path's states, with one of its inputs at each level."""
    objective, n = design.objective, design.predictor.n
    inputs = torch.where(identity(path.inputs)[index].bool(), levels[..., None, None], path.inputs[:, None])
    queries = [
        model_queries(objective, facts.belief, facts.signals, Path(path.states, each)) for each in inputs.unbind(1)
    ]
    states, acting = (
        torch.stack(parts).unflatten(1, inputs.shape[::2]).transpose(0, 1) for parts in zip(*queries, strict=True)
    )
    states, acting = states.flatten(0, 2), acting.flatten(0, 2)
    step = design.predictor.matcher.at(states, acting)
    flow, change = step.jacobian[..., :n], objective.wrapped(step.mean - states)[..., None]
    flow, change, _ = Affine(flow, change, 0 * flow).repeated_each(design.nodes.gaps * levels.numel())
    parts = flow, states + (change - flow @ states[..., None])[..., 0], step.mean, step.jacobian
    return Moves(inputs, *(part.nan_to_num(0, 0, 0).unflatten(0, inputs.shape[:3]) for part in parts))


def _survivor(
    design: Design, facts: Facts, stages: Stages, moves: Moves, costs: ReadingCosts, unit: Tensor, required: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the level of the best one in each interval, and whether a message begins that interval, both ``(S, N)``.

    Plans that end in one cell differ a little in what they have stored. So their totals include its ``costate``.
    """
    (plants, count, _, n), m = moves.offset.shape, design.objective.readings
    ending, going_on = hold_tables(design, stages, unit, required)
    surcharges = (
        None if facts.earliest is None or design.nodes.pieces > 1 else budget_table(design, facts.earliest, unit)
    )
    flows, offsets = _with_costs(moves, stages, design.objective.unit_idle_input())
    # A reading that lags would not tell a plan that has begun to move it from one that has not.
    heading = stages.terminal.heading() if n > 1 and stages.terminal else lambda states: states
    # The cells are of the reading whose heading this input moves by the most of them.
    sway = (heading(moves.offset[:, -1]) - heading(moves.offset[:, 0])).abs().sum(1, keepdim=True) / costs.width
    places = torch.arange(count * CELLS, device=unit.device).expand(plants, -1)
    key, own_cells = sway.argmax(2, keepdim=True).expand(-1, count * CELLS, -1), places % CELLS
    first_of_level, size = places - own_cells, count * CELLS

    states = facts.belief.state[:, None].expand(-1, size, -1)
    totals, began, sent = states.new_zeros(plants, size), torch.zeros_like(places), torch.zeros_like(places)
    ends, parents, last = stages.end.tolist(), [], places[:, :1]
    for node in range(max(ends)):
        ended = totals + ending[node].gather(1, began)
        if surcharges is not None:
            ended = ended + surcharges[node].gather(1, sent)
        least, level = ended.view(plants, count, CELLS).min(1)
        anew = (least + going_on[node, :, node, None]).gather(1, own_cells)
        kept = totals + going_on[node].gather(1, began)
        sends = anew < kept
        sources = torch.where(sends, level.gather(1, own_cells) * CELLS + own_cells, places)

        states = states.gather(1, sources[..., None].expand(-1, -1, n))
        moved = torch.baddbmm(offsets[node], states.view(-1, CELLS, n), flows[node]).view(plants, size, -1)
        states, linear_costs = moved[..., :n], moved[..., n]
        of_readings, cells = costs(node, states[..., :m])
        totals = anew.minimum(kept) + of_readings + linear_costs
        if n > 1:
            cells = costs.cells(heading(states))

        totals, winners = _least_of_each(totals, first_of_level + cells.gather(2, key)[..., 0], places)
        states = states.gather(1, winners[..., None].expand(-1, -1, n))
        began = began.masked_fill(sends, node).gather(1, winners)
        if surcharges is not None:
            sent = (sent.gather(1, sources) + sends).clamp_max(surcharges.shape[2] - 1).gather(1, winners)
        parents.append((sources + size * sends).gather(1, winners))
        if node + 1 in ends:
            at_the_end = summed(stages.horizon, states[:, :, None]) - states @ stages.costate[..., None]
            best = (totals + at_the_end[..., 0]).nan_to_num(torch.inf).argmin(1, keepdim=True)
            last = torch.where(stages.end[:, None] == node + 1, best, last)
    places, sends = _traced_back(parents, last, stages.end, len(design.nodes.gaps))
    return places // CELLS, sends


def _with_costs(moves: Moves, stages: Stages, idle: Tensor) -> tuple[Tensor, Tensor]:
    """Return the moves of rows of states, ``(N, S L, n, n + 1)`` and ``(N, S L, 1, n + 1)``.

    The last column is the inputs' cost, plus the change in the costate's term.
    """
    costate = stages.costate[:, None, None, None]
    flow = torch.cat([moves.flow, costate @ moves.flow - costate], 3).mT
    bills = summed(stages.inputs, moves.inputs) - summed(stages.inputs, idle.expand_as(moves.inputs[:, :1]))
    interest = INTEREST * torch.linspace(1, 0, bills.shape[2], dtype=bills.dtype, device=bills.device)
    costs = (bills + interest * bills.clamp_min(0))[..., None] + (costate @ moves.offset[..., None])[..., 0]
    offset = torch.cat([moves.offset, costs], 3)[..., None, :]
    return flow.flatten(0, 1).transpose(0, 1).contiguous(), offset.flatten(0, 1).transpose(0, 1).contiguous()


def _least_of_each(totals: Tensor, groups: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least total of each group and its place. All are ``(S, C)``. An empty group has inf."""
    least = torch.full_like(totals, torch.inf).scatter_reduce_(1, groups, totals, "amin")
    winners = places * (totals == least.gather(1, groups))
    return least, torch.zeros_like(winners).scatter_reduce_(1, groups, winners, "amax")


def _traced_back(parents: list[Tensor], place: Tensor, end: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return where the ancestors of a survivor ``(S, 1)`` at node ``end`` were, and which of them sent, ``(S, N)``.

    A parent is its place among C, plus C if it sent.
    """
    size, found = parents[0].shape[1], [place] * count
    is_planned = torch.arange(count, device=end.device) < end[:, None]
    sources = found.copy()
    for node in reversed(range(len(parents))):
        found[node] = place
        sources[node] = torch.where(is_planned[:, node, None], parents[node].gather(1, place), place)
        place = sources[node] % size
    return torch.cat(found, 1), torch.cat(sources, 1) >= size


def _holds(design: Design, stages: Stages, sends: Tensor) -> Tensor:
    """Return the holds ``(S, N)`` between messages at some nodes. The longest ones follow, and pass the horizon."""
    nodes, longest = design.nodes, design.lqr.holds[0]
    times = torch.where(sends, nodes.steps[:-1], nodes.steps[stages.end][:, None]).sort(1).values
    holds = pad(times, (1, 0)).diff(dim=1)
    return torch.where(holds > 0, holds, longest).clamp(design.lqr.holds[-1], longest)
