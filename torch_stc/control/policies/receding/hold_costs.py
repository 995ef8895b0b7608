"""What a hold costs apart from the path of the mean: its message, and the spread that builds up in its silence.

Each hold is credited with the least such cost per step. So the hold that is best at rest costs nothing, any other costs
more, and a variance that no message can remove favours no hold for being short.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core import quadrature
from ....bands import beyond
from .censoring import censored
from .design import Design, Facts
from .linear_model import LinearModel, Path
from .packets import of_a_later_piece
from .soft_band import chance_outside

# The cost of a hold that loses the plant.
NEVER = 1e12
# The most points of a quadrature over the readings.
POINTS = 64


class HoldCosts(NamedTuple):
    """Of S plants, for each length from 0 to the longest."""

    first: Tensor  # (S, H + 1): from the present belief
    later: Tensor  # (S, H + 1): from the belief at rest
    rounding: Tensor  # (S, H + 1): the part of that which rounding to a level costs
    resting: Tensor  # (S,): the hold that costs nothing
    deviations: Tensor  # (S, F, m): of the readings, at the first nodes of a silence that begins now
    message: Tensor  # (S, H + 1): of the next message. With pieces, ``first`` and ``later`` are a piece's instead


def hold_costs(design: Design, facts: Facts, model: LinearModel) -> HoldCosts:
    """Carry the present covariance, and that at rest, along the model's path."""
    objective, nodes, link = design.objective, design.nodes, design.link()
    (flow, responses, noise), n = model.silence, len(objective.setpoint)
    starts = torch.stack([facts.belief.covariance, facts.rest.covariance])[:, :, None]
    covariances = torch.cat([starts, flow @ starts @ flow.mT + noise], 2)[..., :n, :n]
    deviations = covariances[0].diagonal(dim1=2, dim2=3)[..., : objective.readings].sqrt()

    if objective.task.input_levels is not None and not design.has_trellis:
        # Later inputs are planned as continuous. Rounding one to a level is an error that lasts for its whole hold.
        moves = responses[..., :n, :] * objective.level_gaps()
        covariances = torch.cat([covariances, covariances[1:] + pad(moves @ moves.mT / 12, (0, 0, 0, 0, 1, 0))])

    of_spread, share = _cost_of_spread(design, facts, model.tangents.path, covariances)
    of_spread = of_spread.nan_to_num(NEVER, NEVER).clamp_max(NEVER) @ nodes.from_nodes + link.price
    of_filter = facts.rest.filter_costs.nan_to_num(NEVER, NEVER).clamp_max(NEVER) @ nodes.from_holds
    if share is not None:
        of_filter = of_filter * (share[:2] @ nodes.from_nodes).transpose(0, 1)
    now, at_rest = of_spread[:2] + of_filter.transpose(0, 1)
    rounded = of_spread[-1] + of_filter[:, 1]
    rates = (rounded / nodes.mean_lengths)[:, nodes.choices]
    if design.budget is not None:
        rates = rates.masked_fill(nodes.choices < design.budget.period, torch.inf)
    rate, best = rates.min(1)
    credit = rate[:, None] * nodes.mean_lengths
    excess = now - at_rest
    if design.margin is not None:
        # The cost of the filter's covariance knows no window, and overrates a large one. A long first hold would seem
        # to save that cost. So of what the present belief adds, only the rises count.
        rises = excess[:, nodes.allowed].diff(dim=1).clamp_min(0)
        # Past half an oscillator's period the cost at rest falls, which would pass for such a rise.
        rises = rises * (at_rest[:, nodes.allowed].diff(dim=1) >= 0)
        excess = pad(rises.cumsum(1), (1, 0))
    first = message = at_rest + excess - credit
    later = (rounded - credit).clamp_min(0)
    if nodes.pieces > 1:
        first = later = torch.full_like(later, of_a_later_piece(link, nodes.pieces))
        earliest = nodes.choices[-1] if facts.earliest is None else facts.earliest[:, :1].clamp_max(nodes.choices[0])
        message = message[:, nodes.allowed].masked_fill(nodes.allowed < earliest, NEVER)
    return HoldCosts(first, later, rounded - at_rest, nodes.choices[best], deviations, message)


def _cost_of_spread(design: Design, facts: Facts, path: Path, covariances: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return what covariances ``(..., S, F, n, n)`` add to the cost until each node, and to the cost to go from it.

    With a band, only a share of the design's quadratics acts at each node. That is returned too.
    """
    objective, count, m = design.objective, covariances.shape[2], design.objective.readings
    readings = path.states[:, :count, :m]
    woken: Tensor | float = 0.0
    silent = unwatched = covariances[..., :m, :m]
    if design.margin is not None:
        # A piece's window is constant, so it is wide if the reading moves far. Short pieces take the quick moves.
        ranges = (readings.cummax(1).values - readings.cummin(1).values) / design.nodes.pieces**2
        covariances, chance = censored(covariances, design.margin + ranges / 2)
        silent, woken = chance[..., None, None] * covariances[..., :m, :m], design.woken_rate() * (1 - chance)

    errors, gaps = (
        objective.wrapped(readings - facts.signals.setpoints[:, :count, :m]),
        design.nodes.lengths[: count - 1],
    )
    cost, widths = objective.cost, None if facts.signals.widths is None else facts.signals.widths[:, :count]
    if widths is None:
        expected = cost.expectation(errors, silent)
    else:
        # A wake deep inside the band costs nothing.
        woken = woken * chance_outside(errors, unwatched, widths)
        expected = quadrature.expectation(lambda x: cost.value(beyond(x, widths[:, :, None])), errors, silent, POINTS)
    per_step = (expected - cost.value(beyond(errors, widths))).clamp_min(0) + woken
    during = ((gaps + 1) / 2 * per_step[..., 1:] + (gaps - 1) / 2 * per_step[..., :-1]).cumsum(2)
    scale = objective.states.half_range
    forms = facts.rest.form[:, None, :-1, :-1] if facts.route is None else facts.route.forms[:, :count]
    to_go = (covariances * (forms / scale / scale[:, None])).sum((3, 4))
    if widths is None:
        return pad(during, (1, 0)) + to_go - to_go[..., :1], None
    share = chance_outside(errors, covariances[..., :m, :m], widths)
    return pad(during, (1, 0)) + share * (to_go - to_go[..., :1]), share
