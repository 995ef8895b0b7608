"""Training samples for an explicit policy: situations, and what the original controller does in each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.batches import joined, on_host, take
from .._core.coordinates import spread_over
from ..control import Controller, RecedingController
from ..control.equilibrium import find_equilibrium
from ..control.holds import thinned
from ..control.situation import Situation
from ..estimation import Belief
from ..planning.riccati import HeldLQ
from .least_squares import fit_ranges

MOST_HOLDS = 10
# The cost to go of an error of this many half-ranges counts as nothing.
NEAR = 0.02


class Samples(NamedTuple):
    """S situations, each with H options."""

    error: Tensor  # (S, n): unit errors
    belief: Belief
    shift: Tensor  # (S, p): what the controller adds to its unit input against the load
    inputs: Tensor  # (S, H, p): unit inputs
    regrets: Tensor  # (S, H): what each option costs beyond the best

    def __add__(self, other: Samples) -> Samples:  # type: ignore[override]
        return joined([self, other])


class Expert:
    """A controller, asked about a few holds.

    Attributes:
        holds: Those, longest first.
        rest: The unit error at which its model rests, ``(n,)``.
        resting_hold: Its hold there.
        curvature: P, where the cost to go is about eᵀPe, ``(n, n)``.
        price: The regret that matters: of a message, or else of a small error.
    """

    def __init__(self, controller: Controller) -> None:
        objective = self.objective = controller.objective
        self.local = find_equilibrium(controller.predictor().matcher, objective)
        self.rest = objective.unit_error(self.local.state)
        self._controller = controller
        self.resting_hold = int(controller.order(Situation(controller.predictor().certain(self.local.state[None])))[1])
        if isinstance(controller, RecedingController):
            self.holds = self._few(controller.lqr.holds)
            self.curvature = controller.value.forms[0, :-1, :-1]
        else:
            probes = controller.predictor().certain(objective.state(spread_over(objective.region(), 200)))
            self.holds = self._few(tuple(controller.order(Situation(probes))[1].unique().flip(0).tolist()))
            form = HeldLQ(objective, self.local, 0.01).regulator(self.holds[-1]).form
            self.curvature = self.rest.new_tensor(form[:-1, :-1])
        self._floor = NEAR**2 * float(self.curvature.diagonal().mean())
        self.price = max(objective.task.message_cost, self._floor)

    def _few(self, holds: tuple[int, ...]) -> tuple[int, ...]:
        """Return holds in geometric steps, and the one that the controller rests with."""
        if len(holds) <= MOST_HOLDS:
            return holds
        return tuple(thinned(holds, MOST_HOLDS - 1, keeping=self.resting_hold))

    def cost_to_go(self, error: Tensor) -> Tensor:
        """Return about the cost to go ``(S,)`` from unit errors ``(S, n)``. It is never zero."""
        off = error - self.rest
        return (off @ self.curvature * off).sum(1) + self._floor

    def label(self, beliefs: Belief) -> Samples:
        """Return the samples of some beliefs, leaving out those that it has no answer for."""
        situation, box = Situation(beliefs), self.objective.inputs
        if isinstance(self._controller, RecedingController):
            inputs, totals = self._controller.options(situation, self.holds)
        else:
            input, hold = self._controller.order(situation)
            inputs = box.to_unit(input).expand(len(self.holds), -1, -1)
            totals = self.price * (input.new_tensor(self.holds)[:, None] - hold).abs()
        shift = (situation.input_shift() / box.half_range).expand_as(inputs[0])
        regrets = (totals - totals.amin(0)).T
        answered = totals.amin(0).isfinite() & inputs.isfinite().all(2).all(0)
        beliefs, answers = take(beliefs, np.flatnonzero(on_host(answered))), (shift, inputs.transpose(0, 1), regrets)
        return Samples(self.objective.unit_error(beliefs.state), beliefs, *(part[answered] for part in answers))

    def gains(self, samples: Samples) -> Tensor:
        """Return each hold's linear law, ``(H, p, n + 1)``: the controller's own, or else the nearest one."""
        if isinstance(self._controller, RecedingController):
            return self._controller.lqr.of(self.holds)
        design, weights = pad(samples.error, (0, 1), value=1.0), self._floor / self.cost_to_go(samples.error)
        low, high = (end[:, 0].T for end in self.ranges(samples))
        rows = [fit_ranges(design, *ends, weights, 1e-12) for ends in zip(low, high, strict=True)]
        return torch.stack(rows).expand(len(self.holds), -1, -1)

    def ranges(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """Return the least and the most ``(S, H, p)`` that a law may give, so that clipping makes it the sample's."""
        least, most = (self.objective.admit(torch.full_like(samples.shift[0], end)) for end in (-1, 1))
        planned = samples.inputs - samples.shift[:, None]
        low = planned.masked_fill(samples.inputs <= least + 1e-6, -torch.inf)
        return low, planned.masked_fill(samples.inputs >= most - 1e-6, torch.inf)
