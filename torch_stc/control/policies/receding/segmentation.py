"""Propose message times for a changing outlook, by dynamic programming forwards over the nodes.

The cost is a sum of squares in which the k-th depends only on the inputs up to interval k. So the squares up to a node
judge the holds so far, as if later inputs were free. For each count of messages, one best way to each node is kept.
"""

from __future__ import annotations

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.tensors import identity
from .horizon import Horizon
from .nodes import SPARE_HOLDS, Nodes
from .terms import Quadratic

# Later inputs are not really free. So a change by a half-range costs this share of a message's price.
CHANGE_PRICE = 0.1


def proposals(nodes: Nodes, horizon: Horizon, price: float, cost: Quadratic | None = None) -> Tensor:
    """Return the best sequence that it finds for each count of messages, ``(S, C, K)``.

    It judges them by a ``cost`` in the steps of the input at each node, by default the horizon's own expansion.
    """
    # Without a price or a band, the best plans seldom have many more messages than at rest.
    spare_holds = SPARE_HOLDS if cost is None else nodes.holds
    if cost is None:
        cost = horizon.bounded if horizon.others is None else horizon.bounded.plus(horizon.others)
    responses, residuals = _sum_of_squares(nodes, cost, price)
    (plants, count), steps, resting = residuals.shape[:2], nodes.steps, horizon.hold_costs.resting
    each, longest = torch.arange(plants, device=steps.device)[:, None], len(nodes.allowed) - 1
    # Entry (i, k) of these tables is the hold from node i to the end of interval k.
    lengths = steps[1:] - steps[:-1, None]
    after, is_allowed = lengths > 0, (lengths >= nodes.allowed[0]) & (lengths <= longest)
    first, later = (
        table[:, lengths.clamp(0, longest)].masked_fill(~is_allowed, torch.inf) for table in horizon.hold_costs[:2]
    )
    curvatures = _dot(responses[..., None], responses[..., None, :], 3).cumsum(2)
    inverses = _inverse(curvatures + 1e-100 * identity(curvatures))
    left = steps[horizon.end][:, None] - steps[:-1]
    may_be_last = (left > resting[:, None] // 2) & (left <= longest + resting[:, None] // 2)

    totals = torch.full_like(first[:, 0], torch.inf).index_fill(1, nodes.places[:1], 0.0)
    residuals = residuals[:, None].expand(-1, count, -1, -1)
    holds, found = resting[:, None, None].repeat(1, count, nodes.holds), []
    most = (steps[horizon.end] // resting + spare_holds).clamp_max(nodes.holds)
    for place in range(int(most.max())):
        ahead = residuals * after[..., None]
        slopes = _dot(responses, ahead[..., None], 3).cumsum(2)
        inputs = -_dot(inverses, slopes[..., None, :], 4).clamp(-1, 1)
        gains = _dot(2 * slopes + _dot(curvatures, inputs[..., None, :], 4), inputs, 3)
        reached = totals[..., None] + (_dot(ahead, ahead, 3).cumsum(2) + gains) / 2

        at_the_end = reached[each[:, 0], :, horizon.end - 1].masked_fill(~may_be_last, torch.inf)
        sequence = holds[each[:, 0], at_the_end.argmin(1)].index_fill(1, nodes.places[place : place + 1], longest)
        found.append(torch.where((place < most)[:, None], sequence, resting[:, None]))

        least, origin = (reached + (later if place else first))[..., :-1].nan_to_num(torch.inf, torch.inf).min(1)
        ends = nodes.places[:-1]
        moved = _dot(responses[each, origin] - responses[:, 1:], inputs[each, origin, ends][:, :, None, None], 4)
        holds = holds[each, origin]
        holds[..., place] = lengths[origin, ends]
        # Nothing leads back to the first node.
        totals, holds = pad(least, (1, 0), value=torch.inf), pad(holds, (0, 0, 1, 0))
        residuals = pad(residuals[each, origin] + moved, (0, 0, 0, 0, 1, 0))
    return nodes.allowed[torch.stack(found, 1).clamp(0, longest)]


def _sum_of_squares(nodes: Nodes, cost: Quadratic, price: float) -> tuple[Tensor, Tensor]:
    """Return the terms whose squares sum to twice the cost, less a constant.

    They are given as their responses ``(S, N, N, p, p)`` to a step of the input at each node, and their values
    ``(S, N, p)`` under an input of 0.
    """
    count = len(nodes.gaps)
    p = cost.gradient.shape[1] // (count + 1)
    hessian, gradient = cost.hessian[:, :-p, :-p], cost.gradient[:, :-p]
    of_changes = 2 * CHANGE_PRICE * price * (nodes.places > 0).repeat_interleave(p)
    hessian = hessian + torch.diag_embed(of_changes + 1e-9 * hessian.amax((1, 2))[:, None])
    # With the steps in reverse order, Cholesky's factor makes each term depend on the earlier ones alone.
    factor = torch.linalg.cholesky_ex(hessian.flip(1, 2)).L.flip(1, 2)
    values = torch.linalg.solve_triangular(factor, gradient[..., None], upper=True)
    return factor.unflatten(2, (count, p)).unflatten(1, (count, p)).permute(0, 1, 3, 4, 2), values.view(-1, count, p)


def _dot(left: Tensor, right: Tensor, dim: int) -> Tensor:
    """Sum their product over the inputs. Over so short a dimension, ``Tensor.sum`` is many times slower."""
    return reduce(torch.add, map(torch.mul, left.unbind(dim), right.unbind(dim)))


def _inverse(matrices: Tensor) -> Tensor:
    return 1 / matrices if matrices.shape[-1] == 1 else torch.linalg.inv_ex(matrices).inverse
