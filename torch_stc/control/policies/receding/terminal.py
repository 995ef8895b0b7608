"""The cost to go from a plan's horizon."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.tensors import identity
from ....bands import edges
from ....costs import Expansion
from . import terms
from .design import Design, Facts
from .linear_model import LinearModel
from .soft_band import SoftBand, outside

# A state is taken to stay within so many half-ranges of where it was expected.
FARTHEST = 3.0
# A state that is left at the horizon is worth at most this share of the least that a plan could pay for it.
RESALE = 0.9
# A band counts as at least so many half-ranges wide.
NARROWEST = 1e-3
# Equilibria whose cost to go differs by less than this share of the most that it can are not told apart.
UNRESOLVED = 1e-6


class Terminal:
    """The model of S plants in the last interval before the nodes ``end``, ``(S,)``."""

    def __init__(self, design: Design, facts: Facts, model: LinearModel, end: Tensor) -> None:
        self._design, self._facts, self._model, self._end = design, facts, model, end
        self._plants, self._scale = torch.arange(len(end), device=end.device), design.objective.states.half_range
        self._reached, m = model.tangents.path.states[self._plants, end], design.objective.readings
        flow, self._gain, self._offset = (part[self._plants, end - 1] for part in model.intervals)
        self._moves = flow - identity(flow)
        # What the hidden states and the inputs can do against a drift, all in half-ranges.
        self._levers = torch.cat([self._moves[..., m:] * self._scale[m:], self._gain], 2) / self._scale[:, None]

    def cost(self, band: SoftBand | None, *, scaled: bool) -> Expansion:
        """Return the resting quadratic of what lies outside the band, ``scaled`` to the fitted value near the path."""
        objective, value, resting = self._design.objective, self._design.value, self._design.lqr.error
        scale, form, reached, m = self._scale, self._facts.rest.form, self._reached, objective.readings
        centre = self._equilibrium(self._facts.signals.setpoints[self._plants, self._end] + resting * scale)
        if objective.task.angles:
            centre = reached - objective.wrapped(reached - centre)
        curvature = form[:, :-1, :-1]
        slope = curvature @ resting + form[:, :-1, -1]
        if band is not None:
            band = SoftBand(band.widths[self._plants, self._end], band.deviation)
            levers = self._along_equilibria(band.widths)
            reached = reached - (levers * band.inside((reached - centre)[:, :m])[:, None]).sum(2)
        if scaled and value.remainder is not None:
            error = (reached - centre) / scale + resting
            # Saturation makes the value higher than the quadratics. A fit that is lower would let a slow plant stall.
            ratio = (value(error) / value.base(error)).clamp_min(1)
            curvature, slope = curvature * ratio[:, None, None], slope * ratio[:, None]
        parts = curvature / scale / scale[:, None], slope / scale, centre
        cost = terms.quadratic(*(part[:, None, None] for part in parts))
        if band is None:
            return cost
        band = SoftBand._make(part[:, None, None] for part in band)
        return outside(band, cost, lambda state: (state - centre[:, None, None])[..., :m], levers[:, None, None])

    def heading(self) -> Callable[[Tensor], Tensor]:
        """Return the map from states ``(S, C, n)`` to the readings ``(S, C, m)`` that they are heading for.

        Those are the readings of the equilibrium that lies nearest by the cost to go.
        """
        signals, scale, m = self._facts.signals, self._scale, self._design.objective.readings
        rest = self._equilibrium(signals.setpoints[self._plants, self._end] + self._design.lqr.error * scale)[:, None]
        widths = rest.new_zeros(len(rest), 2 * m) if signals.widths is None else signals.widths[self._plants, self._end]
        levers = self._along_equilibria(widths) * scale[:m] / scale[:, None]
        pulls = self._facts.rest.form[:, :-1, :-1] @ levers
        gain = pulls @ torch.linalg.pinv((levers.mT @ pulls).nan_to_num(0), rtol=UNRESOLVED, hermitian=True)
        gain = gain * scale[:m] / scale[:, None]
        return partial(torch.baddbmm, rest[..., :m] - rest @ gain, batch2=gain)

    def stored(self, prices: Tensor) -> Expansion:
        """Return, as a gain, what it would cost to buy the state later. ``prices`` are of each interval, ``(S, N, p)``.

        Without it a slow plant would be run down towards the horizon. No plan may gain by buying only for this, or it
        would fill a store without end: an integrator loses nothing, and its model may even grow.
        """
        objective, nodes = self._design.objective, self._design.nodes
        costate = self.costate(prices.take_along_dim(prices.abs().argmin(1, keepdim=True), 1)[:, 0])
        pulses = -self._model.steps[self._plants, :, :, self._end - 1].diff(dim=1)
        gains = -(pulses * costate[:, None, None]).sum(3)
        bills = prices * objective.inputs.half_range * nodes.lengths[:, None]
        best_return = (gains / bills).nan_to_num(0, 0, 0).amax((1, 2)).clamp_min(1)
        return terms.linear((RESALE * costate / best_return[:, None])[:, None, None], self._reached[:, None, None])

    def costate(self, price: Tensor) -> Tensor:
        """Return the slope ``(S, n)`` of later bills by the state, if the inputs keep a price ``(S, p)``."""
        objective = self._design.objective
        of_the_interval = price * objective.inputs.half_range * self._design.nodes.lengths[self._end - 1, None]
        pulls = pad(of_the_interval, (len(self._scale) - objective.readings, 0))[..., None]
        return -(self._levers @ self._solved(pulls))[..., 0] / self._scale

    def _equilibrium(self, guess: Tensor) -> Tensor:
        """Return states ``(S, n)`` with the hidden ones at which some input would keep the readings at rest."""
        m, scale = self._design.objective.readings, self._scale
        if len(scale) == m:
            return guess
        drift = ((self._moves * guess[:, None]).sum(2) + self._gain @ self._design.lqr.input + self._offset) / scale
        shift = -self._solved((self._levers * drift[..., None]).sum(1))
        return guess + pad(shift[:, : len(scale) - m].clamp(-FARTHEST, FARTHEST), (m, 0)) * scale

    def _along_equilibria(self, widths: Tensor) -> Tensor:
        """Return how that equilibrium moves with the readings inside their band, ``(S, n, m)``.

        With fewer inputs than readings, not all of those can rest, as a speed cannot. The widest bands give way first.
        """
        m, scale = self._design.objective.readings, self._scale
        drifts = self._moves[..., :m] * scale[:m] / scale[:, None]
        answers = -self._solved(self._levers.mT @ drifts)
        left = len(self._design.nodes.gaps) * (drifts + self._levers @ answers)
        low, high = edges(widths)
        widths = ((high - low) / scale[:m]).clamp(NARROWEST, 2)
        weights = torch.diag_embed((widths.amin(1, keepdim=True) / widths) ** 2)
        resting = torch.linalg.solve_ex(weights + left.mT @ left, weights).result.nan_to_num(0)
        return torch.cat([resting, answers[:, : len(scale) - m] @ resting], 1) * scale[:, None] / scale[:m]

    def _solved(self, right_side: Tensor) -> Tensor:
        """Solve the levers' normal equations."""
        normal = self._levers.mT @ self._levers
        ridge = 1e-8 * normal.amax((1, 2), keepdim=True) * identity(normal)
        return torch.linalg.solve_ex(normal + ridge, right_side).result.nan_to_num(0)
