"""Search for the best plan: take the best of a few sequences of holds, then of its neighbours, and linearise again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batches import chosen, on_host, on_rows
from ...objective import Objective
from ...rules.safety_filter import keep_limits_in_pieces
from ...situation import Situation
from . import timings
from .at_rest import RestingTables
from .design import Design, Facts
from .horizon import Horizon, pose, stages
from .linear_model import Path, Tangents, linearised
from .packets import packed
from .plans import NEGLIGIBLE, Plans
from .relaxation import relaxed
from .resting_model import RestingModel
from .segmentation import proposals
from .stage_tables import CELLS
from .terminal import FARTHEST
from .trellis import MOST_LEVELS, best_plan

# The most rounds of a descent on the first model, and on each later one. With none, only the inputs are found again.
FIRST_ROUNDS, LATER_ROUNDS = 3, (2, 2, 1, 0)
# The holds that a round may edit, under a constant outlook and under one that changes.
REACH, SCHEDULED_REACH = 2, 4
# A model holds if the GPs move its plan by less than this share of the plan's own moves, plus so many half-ranges.
MISS_SHARE, MISS = 0.03, 2e-3
# A path that is off by so many half-ranges tells little about the costs or the model.
FAR = 0.5
# Of two plans that cost the same, the one with the longer first hold wins by up to this share of a message's price.
PATIENCE = 0.05
# When an input will leave its bound is uncertain, so a message comes after this share of the planned time.
SATURATED_SHARE = 0.75
# Where errors grow by more than this over the horizon, no plan of a few levels lasts that long.
MOST_GROWTH = 20.0
# With more levels than this, a descent that rounds its inputs tracks a setpoint as well as the trellis does.
FEW_LEVELS = 3
# The trellis plans again at most so often.
LATER_TRELLISES = 2


class Best(NamedTuple):
    """The best plan so far of each of S plants."""

    holds: Tensor  # (S, K)
    path: Path
    end: Tensor  # (S,): the node of its horizon
    miss: Tensor  # (S,): how far the GPs would move its readings, in half-ranges
    settled: Tensor  # (S,): whether the model that it was found on holds along it
    message: Tensor  # (S, H + 1): what the next one costs at each step


class Search:
    """The search of one controller, on one set of nodes.

    Attributes:
        elements: About the size of its largest tensor, for each plant.
    """

    def __init__(self, design: Design) -> None:
        objective, predictor, nodes, value, lqr, tables = design[:6]
        self._predictor, self._objective, self._nodes = predictor, objective, nodes
        self._scheduled, self._price = nodes.scheduled, design.link().price
        self._reach = SCHEDULED_REACH if nodes.scheduled or nodes.pieces > REACH else REACH
        self._tables = RestingTables(objective, predictor, value, lqr, tables)
        self._at_rest = RestingModel(predictor, objective, nodes, lqr, None if tables is None else tables.drifts)
        n, p, count = predictor.n, predictor.p, len(nodes.steps)
        is_stable = math.log(self._at_rest.growth) * sum(nodes.gaps) < math.log(MOST_GROWTH)
        levels = objective.task.input_levels
        has_few_levels = levels is not None and all(own and len(own) <= FEW_LEVELS for own in levels)
        self._suits_a_trellis = is_stable and design.reference is None and (design.is_economic or has_few_levels)
        # With one state and one input, its cells leave nothing out.
        suffices = n == p == 1 or levels is not None
        self._design = design._replace(has_trellis=self._suits_a_trellis and suffices)
        self.elements = max(count**2 * p * (n + p), self._suits_a_trellis * count * CELLS * max(MOST_LEVELS, n * n))

    def order(self, situation: Situation) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next message's unit inputs ``(S, s, p)`` and hold ``(S,)``, and where the GPs are far off."""
        best = self._search(Facts.of(self._design, situation, self._tables(situation.belief)), situation)
        units, hold, limits = best.path.inputs[:, :1], best.holds[:, 0], self._design.limits
        if self._nodes.pieces > 1:
            units, hold = packed(self._nodes, best.path, best.message)
        elif self._design.margin is not None:
            hold = hold.maximum(self._saturated(best))
        # A plan keeps the limits only nearly, and only at its nodes.
        if limits is not None:
            units, hold = keep_limits_in_pieces(self._predictor, self._objective, limits, situation, units, hold)
        return units, hold, best.miss > FAR

    def options(self, situation: Situation, holds: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the first unit input ``(H, S, p)`` and the total ``(H, S)`` of the best plan with each first hold."""
        facts = Facts.of(self._design, situation, self._tables(situation.belief))
        best = self._search(facts, situation)
        horizon, firsts = self._along(facts, best.path), best.holds.new_tensor(holds)
        sequences = timings.beginning_with(self._nodes, firsts, best.holds, horizon.hold_costs.resting)
        plans = Plans(self._design, horizon, sequences.flatten(1, 2))
        totals, places = self._scores(plans).view(sequences.shape[:3]).min(2)
        inputs = plans.inputs[..., : self._predictor.p].unflatten(1, sequences.shape[1:3])
        return inputs.take_along_dim(places[..., None, None], 2)[:, :, 0].transpose(0, 1), totals.T

    def _saturated(self, best: Best) -> Tensor:
        """Return a hold ``(S,)`` for most of the time that a plan's first input stays at its bounds.

        Messages meanwhile would only read the plant and change no order. The window guards against a surprise.
        """
        sides, nodes = self._objective.sides(best.path.inputs), self._nodes
        stays = (sides * sides[:, :1] > 0).all(2)
        steps = nodes.steps[stays.cumprod(1).sum(1).minimum(best.end)]
        return nodes.allowed[(SATURATED_SHARE * steps).long().clamp_max(len(nodes.allowed) - 1)]

    def _search(self, facts: Facts, situation: Situation) -> Best:
        """Most plans stay within the data, and are found sooner without the cost of leaving them."""
        guess = self._guess(facts, situation)
        best = self._from(facts._replace(extrapolation=None), guess)
        if facts.extrapolation is None:
            return best
        gaps = self._nodes.lengths * (self._nodes.places < best.end[:, None])
        leaves = facts.extrapolation.along(best.path, gaps) * best.holds[:, 0] > NEGLIGIBLE * self._price
        return on_rows(on_host(leaves), lambda _, *some: self._from(*some), best, facts, guess)

    def _from(self, facts: Facts, guess: Path) -> Best:
        if self._design.has_trellis:
            return self._on_the_trellis(facts, guess)
        best = self._by_descent(facts, guess)
        return self._challenged(facts, best, guess) if self._suits_a_trellis else best

    def _on_the_trellis(self, facts: Facts, guess: Path) -> Best:
        """Plan again along a plan while its model does not hold. Inputs without levels are then refined."""
        path, resting = guess, guess.inputs[:, 0]
        if self._predictor.p > 1:
            path = _within_reach(relaxed(self._nodes, self._near(facts, guess), self._price)[0], guess, self._objective)
        best = self._trellis_along(facts, path, resting)
        for _ in range(LATER_TRELLISES):
            best = on_rows(~on_host(best.settled), self._trellis_again, best, facts, resting)
        if self._objective.level_gaps().all():
            return best
        # The input that would rest at an edge lies between the trellis's levels, so it has more messages than need be.
        horizon = self._along(facts, best.path)
        near = timings.neighbours(self._nodes, best.holds, horizon.hold_costs.resting, self._reach)
        periodic = horizon.hold_costs.resting[:, None, None].expand_as(near[:, :1])
        holds, path = self._descend(horizon, torch.cat([periodic, near], 1), FIRST_ROUNDS)
        return best._replace(holds=holds, path=path)

    def _trellis_along(self, facts: Facts, path: Path, resting: Tensor) -> Best:
        model = self._at_rest.along(facts.belief, facts.signals, path, facts.rest.drift_index)
        costs = stages(self._design, facts, model, is_a_plan=False)
        holds, path, tangents = best_plan(self._design, facts, costs, path, resting)
        # A store forgets no error, so no model holds to the horizon. Later decisions mend what lies past a first hold.
        miss, size, _ = self._distances(facts, tangents, path, costs.end.clamp_max(len(self._nodes.from_nodes) - 1))
        return Best(holds, path, costs.end, miss, miss < MISS_SHARE * size + MISS, costs.hold_costs.message)

    def _trellis_again(self, best: Best, facts: Facts, resting: Tensor) -> Best:
        return self._trellis_along(facts, best.path, resting)

    def _challenged(self, facts: Facts, best: Best, guess: Path) -> Best:
        """Take the trellis's plan where it is better. A descent may stop short, and a cell may hide a slow state."""
        horizon, start = self._along(facts, best.path), best.path.states[:, 0]
        holds, path, _ = best_plan(self._design, facts, horizon.stages, best.path, guess.inputs[:, 0])
        own, rival = (
            Plans(self._design, horizon, best.holds[:, None]),
            Plans(self._design, horizon, holds[:, None], path),
        )
        found = best._replace(holds=rival.holds[:, 0], path=rival.path(0 * best.end, start))
        wins = on_host(self._scores(rival) < self._scores(own))[:, 0]
        return on_rows(wins, lambda _, winner: winner, best, found)

    def _by_descent(self, facts: Facts, guess: Path) -> Best:
        near_the_best = None
        horizon = self._near(facts, guess) if facts.route is None else self._along(facts, guess)
        if self._design.relaxes:
            path, near_the_best = relaxed(self._nodes, horizon, self._price)
            horizon = self._near(facts, _within_reach(path, guess, self._objective))
        openings = timings.openings(self._nodes, horizon.hold_costs.resting)
        if self._scheduled or self._design.relaxes:
            openings = torch.cat([openings, proposals(self._nodes, horizon, self._price, near_the_best)], 1)
        best = self._judged(facts, horizon, *self._descend(horizon, openings, FIRST_ROUNDS))
        if (going := ~on_host(best.settled)).any():
            misleads = (best.miss > FAR)[:, None, None]
            best = best._replace(path=Path._make(map(partial(torch.where, misleads), guess, best.path)))
        for rounds in LATER_ROUNDS:
            if not going.any():
                break
            best = on_rows(going, partial(self._on_its_own_path, rounds), best, facts)
            going = ~on_host(best.settled)
        return best

    def _guess(self, facts: Facts, situation: Situation) -> Path:
        """Return a path that fades towards the route or the setpoints, under the input that belongs there."""
        objective, lqr, state = self._objective, self._design.lqr, facts.belief.state
        if facts.route is not None:
            states, inputs = facts.route.path
            return Path(states + (state - states[:, 0])[:, None] * self._nodes.fading, inputs)
        resting = facts.signals.setpoints + lqr.error * objective.states.half_range
        if objective.task.angles:
            state = self._at_rest.state + objective.wrapped(state - self._at_rest.state)
            resting = state[:, None] + objective.wrapped(resting.diff(dim=1, prepend=state[:, None])).cumsum(1)
        states = resting + (state - resting[:, 0])[:, None] * self._nodes.fading
        # The target is not kept up while rows change.
        shift = (situation._replace(target=None) if self._scheduled else situation).input_shift()
        input = (lqr.input + shift / objective.inputs.half_range).clamp(-1, 1).expand(len(state), -1)
        return Path(states, input[:, None].expand(-1, len(self._nodes.gaps), -1))

    def _on_its_own_path(self, rounds: int, best: Best, facts: Facts) -> Best:
        horizon, sequences = self._along(facts, best.path), best.holds[:, None]
        if rounds:
            resting = horizon.hold_costs.resting
            near = timings.neighbours(self._nodes, best.holds, resting, self._reach)
            sequences = torch.cat([near, timings.openings(self._nodes, resting)], 1)
        return self._judged(facts, horizon, *self._descend(horizon, sequences, rounds))

    def _judged(self, facts: Facts, horizon: Horizon, holds: Tensor, path: Path) -> Best:
        """Ask the GPs whether the model that a plan was found on holds along it."""
        miss, size, change = self._distances(facts, horizon.model.tangents, path, horizon.end)
        settled = (miss < MISS_SHARE * size + MISS) & (change < FAR)
        return Best(holds, path, horizon.end, miss, settled, horizon.hold_costs.message)

    def _distances(self, facts: Facts, tangents: Tangents, path: Path, end: Tensor) -> Tensor:
        """Return how far a path's readings are from the GPs', from their start and from the tangents', ``(3, S)``."""
        scale, planned = self._objective.states.half_range, (self._nodes.places < end[:, None])[..., None]
        moves = self._at_rest.misses(facts.belief, facts.signals, tangents, path)
        reached = path.states[:, 1:]
        distances = torch.stack([moves, reached - path.states[:, :1], reached - tangents.path.states[:, 1:]]) / scale
        return torch.where(planned, distances[..., : self._objective.readings], 0.0).abs().amax((2, 3))

    def _near(self, facts: Facts, guess: Path) -> Horizon:
        model = self._at_rest.along(facts.belief, facts.signals, guess, facts.rest.drift_index)
        return pose(self._design, facts, model, self._at_rest, is_a_plan=False)

    def _along(self, facts: Facts, path: Path) -> Horizon:
        model = linearised(
            self._predictor, self._objective, self._nodes, facts.belief, facts.signals, path, self._design.lqr.input
        )
        return pose(self._design, facts, model, self._at_rest, is_a_plan=True)

    def _descend(self, horizon: Horizon, sequences: Tensor, rounds: int) -> tuple[Tensor, Path]:
        """Take the best of some sequences ``(S, C, K)``, then the best of its neighbours, and so on.

        The first sequence of a round stays unless another is really better. That ends its plant's descent.
        """
        resting, nominal = horizon.hold_costs.resting, horizon.model.tangents.path
        going = torch.ones_like(resting, dtype=torch.bool)
        for left in reversed(range(max(rounds, 1))):
            plans = Plans(self._design, horizon, sequences, margin=(PATIENCE + NEGLIGIBLE) * self._price)
            scores = self._scores(plans)
            least, best = scores.min(1)
            going = going & (scores[:, 0] > least + NEGLIGIBLE * self._price / 10)
            best = best * going
            holds = chosen(plans.holds, best)
            if not left or not going.any():
                break
            sequences = timings.neighbours(self._nodes, holds, resting, self._reach)
        return holds, _within_reach(plans.path(best, nominal.states[:, 0]), nominal, self._objective)

    def _scores(self, plans: Plans) -> Tensor:
        return plans.totals - PATIENCE * self._price / self._design.lqr.holds[0] * plans.holds[..., 0]


def _within_reach(path: Path, nominal: Path, objective: Objective) -> Path:
    reach = FARTHEST * objective.states.half_range
    return path._replace(states=path.states.nan_to_num(0).clamp(nominal.states - reach, nominal.states + reach))
