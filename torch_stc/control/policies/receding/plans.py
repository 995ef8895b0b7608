"""The best inputs of many sequences of holds, all over one horizon and on one linear model."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...link import Link
from . import box_qp, packets, timings
from .design import Design
from .horizon import Horizon
from .linear_model import Path
from .terms import Quadratic, expanded, moves, signals_at, total

# Newton's method takes at most so many steps after its first, and tries these shares of each.
MOST_ROUNDS, FRACTIONS = 6, (1.0, 0.5, 0.2, 0.04)
# A first step of more than so many half-ranges is taken only if it lowers the cost. Near a kink, a smaller one misses
# alike in all plans, and to mend that in some of them would buy messages. Inside a band any step may be too far.
FAR_STEP = 0.5
# Totals that differ by less than this share of a message's price count as equal.
NEGLIGIBLE = 0.02
# Without the trellis, the inputs of so many holds are rounded to their levels. Later ones pay the mean cost of that.
ROUNDED = 2


class Plans:
    """For each of S plants, C sequences of K holds.

    Their inputs are looked for ``near`` those of a path, by default the one of the linearisation. With a ``margin``, a
    plan that cannot come so near its plant's least total may keep inputs that are not its best.

    Attributes:
        holds: ``(S, C, K)``, as any budget allows them.
        inputs: The best unit input of each hold, ``(S, C, K p)``.
        totals: What each plan costs up to the horizon and from there on, less a constant of its plant, ``(S, C)``.
    """

    def __init__(
        self, design: Design, horizon: Horizon, holds: Tensor, near: Path | None = None, margin: float | None = None
    ) -> None:
        objective, nodes, self._design = design.objective, design.nodes, design
        self._near = horizon.model.tangents.path if near is None else near
        if horizon.earliest is not None:
            holds = timings.put_off(nodes, holds, horizon.earliest)
        self._objective, self._nodes, self._horizon, self.holds = objective, nodes, horizon, holds
        self._plants, last = torch.arange(len(holds), device=holds.device)[:, None, None], len(nodes.gaps)
        times, sent = self._later_messages()
        # The node at which each hold begins, and then the last. A hold that is not needed begins and ends there.
        self._edges = pad(pad(torch.where(sent, nodes.nearest[times * sent], last), (1, 0)), (0, 1), value=last)
        self._of_holds = self._hold_costs(sent) + self._of_the_budget(times, sent)

        bounded = self._in_own_inputs(horizon.bounded)
        if horizon.change_weight is not None:
            bounded = bounded._replace(
                hessian=bounded.hessian + _change_form(horizon.change_weight, self._may_be_late(sent))
            )
        cost = bounded if horizon.others is None else bounded.plus(self._in_own_inputs(horizon.others))
        low, high = self._bounds(cost)
        contest = None if margin is None or horizon.other_terms else box_qp.Contest(self._of_holds, margin)
        self.inputs = box_qp.minimise(cost.hessian, cost.gradient, low, high, contest=contest)
        totals = cost(self.inputs)
        if horizon.other_terms:
            self.inputs, totals = self._refined(bounded, self.inputs, totals, low, high)
        self.totals = (totals + self._of_holds).nan_to_num(torch.inf, torch.inf)

    def path(self, chosen: Tensor, start: Tensor) -> Path:
        """Return where one plan ``(S,)`` of each plant leads from states ``(S, n)``. At its horizon it stays."""
        plants, model, places = self._plants[:, 0], self._horizon.model, self._nodes.places
        edges = self._edges[plants[:, 0], chosen]
        inputs = self.inputs[plants[:, 0], chosen].unflatten(1, (edges.shape[1] - 1, -1))
        states = model.free - (model.steps[plants, edges].diff(dim=1) * inputs[..., None, None]).sum((1, 2))
        states = states[plants, places.minimum(self._horizon.end[:, None] - 1)]
        acting = (places[:, None] >= edges[:, None, 1:-1]).sum(2)
        return Path(torch.cat([start[:, None], states], 1), inputs[plants, acting])

    def _later_messages(self) -> tuple[Tensor, Tensor]:
        """Return their steps ``(S, C, K - 1)``, and which are sent. One just before the horizon would serve only V."""
        horizon, times = self._horizon, self.holds[..., :-1].cumsum(2)
        # The trellis's inputs suit only its own times.
        quiet = 0 if self._design.has_trellis else horizon.hold_costs.resting // 2
        sent = times < (self._nodes.steps[horizon.end] - quiet)[:, None, None]
        # There is room for far more than most plans need. That is slow under a schedule, or with Newton's steps.
        is_slow = self._nodes.scheduled or self._design.is_economic or horizon.other_terms
        count = max(int(sent.sum(2).max()), 1) if is_slow else None
        return times[..., :count], sent[..., :count]

    def _hold_costs(self, sent: Tensor) -> Tensor:
        """Return their sum ``(S, C)``. The horizon cuts the last hold short, so that one is not charged."""
        costs, whole = self._horizon.hold_costs, (self._plants, self.holds[..., 1 : sent.shape[2]])
        if (pieces := self._nodes.pieces) > 1:
            runs_out = self.holds[..., :pieces].sum(2).clamp_max(len(self._nodes.allowed) - 1)
            of_pieces = packets.of_pieces(self._design.link(), pieces, sent)
            return costs.message.cummin(1).values.gather(1, runs_out) + of_pieces
        later = costs.later[whole]
        if self._objective.task.input_levels is not None:
            later[..., : ROUNDED - 1] -= costs.rounding[whole][..., : ROUNDED - 1]
        return costs.first.gather(1, self.holds[..., 0]) + (later * sent[..., 1:]).sum(2)

    def _may_be_late(self, sent: Tensor) -> Tensor:
        """Return which changes of the input. The pieces of one message come on time, unless the dead time is wrong."""
        needs_a_message = torch.arange(sent.shape[2], device=sent.device) >= self._nodes.pieces - 1
        cautious = self._horizon.cautious
        return sent & (needs_a_message if cautious is None else needs_a_message | (cautious > 0)[:, None, None])

    def _of_the_budget(self, times: Tensor, sent: Tensor) -> Tensor | float:
        """Return what the messages cost ``(S, C)`` beyond the planned price. Each leaves one fewer for the next."""
        earliest, surcharges = self._horizon.earliest, self._horizon.surcharges
        if earliest is None or surcharges is None:
            return 0.0
        freed = torch.searchsorted(earliest, times.flatten(1).contiguous(), right=True).view_as(times)
        in_hand = (freed - torch.arange(times.shape[2], device=times.device)).clamp_min(0)
        return (surcharges[in_hand] * sent).sum(2)

    def _in_own_inputs(self, shared: Quadratic) -> Quadratic:
        """Return the same cost in the inputs of each plan's holds.

        Hold j is a step of the input at node e_j, less the same step at e_{j+1}. With G the Hessian in the steps,

            H_jk = G[e_j, e_k] − G[e_{j+1}, e_k] − G[e_j, e_{k+1}] + G[e_{j+1}, e_{k+1}].
        """
        edges, plants, count = self._edges, self._plants, len(self._nodes.steps)
        by_node = shared.hessian.unflatten(2, (count, -1)).unflatten(1, (count, -1))  # (S, N + 1, p, N + 1, p)
        rows, columns = edges[..., :, None], edges[..., None, :]
        by_edge = by_node[plants[..., None], rows, :, columns]  # (S, C, K + 1, K + 1, p, p)
        by_hold = by_edge.diff(dim=2).diff(dim=3)
        hessian = by_hold.transpose(3, 4).flatten(4).flatten(2, 3)
        gradient = -shared.gradient.unflatten(1, (count, -1))[plants, edges].diff(dim=2)
        return Quadratic(hessian, gradient.flatten(2), shared.constant[:, None])

    def _bounds(self, cost: Quadratic) -> tuple[Tensor, Tensor]:
        """Return the inputs' bounds. The first few take their nearest levels in turn, and the rest make up for it."""
        objective, high = self._objective, torch.ones_like(cost.gradient)
        low, p = -high, len(objective.inputs.centre)
        if objective.task.input_levels is None:
            return low, high
        if self._design.has_trellis:
            has_levels = (objective.level_gaps() > 0).repeat(low.shape[2] // p)
            levels = objective.admit(self._nominal_inputs().unflatten(2, (-1, p))).flatten(2)
            return torch.where(has_levels, levels, low), torch.where(has_levels, levels, high)
        for start in range(0, min((ROUNDED + self._nodes.pieces - 1) * p, low.shape[2]), p):
            own, has_levels = slice(start, start + p), objective.level_gaps() > 0
            level = objective.admit(box_qp.minimise(cost.hessian, cost.gradient, low, high)[..., own])
            low[..., own], high[..., own] = torch.where(has_levels, level, -1.0), torch.where(has_levels, level, 1.0)
        return low, high

    def _refined(self, bounded: Quadratic, inputs: Tensor, promised: Tensor, *bounds: Tensor) -> tuple[Tensor, Tensor]:
        """Take Newton's steps along each plan's own path, while the last misjudged the cost of one that could win.

        An error of either sign counts: an expansion beyond a limit or an edge also charges a plan inside it.
        """
        terms, tolerance = self._horizon.other_terms, NEGLIGIBLE * Link.of(self._objective.task).price
        slopes = [-term.steps[self._plants, self._edges].diff(dim=2).flatten(2, 3) for term in terms]
        # Where a cost has little curvature, the first step can lead far from the path that it was expanded along.
        nominal = self._nominal_inputs().clamp(*bounds)
        (totals, signals), of_the_path = self._costs(bounded, slopes, inputs), self._costs(bounded, slopes, nominal)
        is_far = (inputs - nominal).abs().amax(2) > FAR_STEP * (not self._design.is_economic)
        stays = is_far & (totals > of_the_path[0])
        inputs, totals = torch.where(stays[..., None], nominal, inputs), torch.where(stays, of_the_path[0], totals)
        signals = [torch.where(stays[..., None, None], *pair) for pair in zip(of_the_path[1], signals, strict=True)]
        going = torch.ones_like(totals[:, :1], dtype=torch.bool)
        for _ in range(MOST_ROUNDS):
            error = (totals - promised).abs()
            could_win = totals - error + self._of_holds <= (totals + self._of_holds).amin(1, keepdim=True)
            going = going & (could_win & (error > tolerance + 1e-9 * totals.abs())).any(1, keepdim=True)
            if not going.any():
                break
            cost = bounded.plus(expanded(terms, slopes, signals))
            step = box_qp.minimise(cost.hessian, cost.gradient, *bounds) - inputs
            promised = cost(inputs + step)
            moved = moves(slopes, step)
            tried = [bounded(inputs + each * step) + total(terms, _along(signals, moved, each)) for each in FRACTIONS]
            trials = torch.stack([totals, *tried], 2)
            best = (trials.nan_to_num(torch.inf).argmin(2) * going)[..., None]
            share = step.new_tensor([0, *FRACTIONS])[best]
            inputs, signals = inputs + share * step, _along(signals, moved, share[..., None])
            totals = trials.gather(2, best)[..., 0]
        return inputs, totals

    def _nominal_inputs(self) -> Tensor:
        """Return the mean over each hold of the inputs that they are near, ``(S, C, K p)``."""
        nodes, inputs = self._nodes, self._near.inputs
        edges = self._edges.minimum(self._horizon.end[:, None, None])
        sums = pad((inputs * nodes.lengths[:, None]).cumsum(1), (0, 0, 1, 0))[self._plants, edges].diff(dim=2)
        return (sums / nodes.steps[edges].diff(dim=2).clamp_min(1)[..., None]).flatten(2)

    def _costs(self, bounded: Quadratic, slopes: list[Tensor], inputs: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the cost ``(S, C)`` of the mean under some inputs, and the signals of the terms with these slopes."""
        signals = signals_at(self._horizon.other_terms, slopes, inputs)
        return bounded(inputs) + total(self._horizon.other_terms, signals), signals


def _along(signals: list[Tensor], moved: list[Tensor], share: Tensor | float) -> list[Tensor]:
    """Return the signals after a share of a step."""
    return [signal + share * move for signal, move in zip(signals, moved, strict=True)]


def _change_form(weight: Tensor, sent: Tensor) -> Tensor:
    """Return the Hessian ``(S, C, K p, K p)`` of a cost on each change of the input at the messages that are sent."""
    differences = torch.eye(sent.shape[2] + 1, dtype=weight.dtype, device=weight.device).diff(dim=0)
    by_hold = (differences.T * sent[:, :, None]) @ differences
    return 2 * (by_hold[..., :, None, :, None] * weight[:, None, None, :, None, :]).flatten(4).flatten(2, 3)
