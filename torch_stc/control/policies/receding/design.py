"""What all decisions of a controller share, and what one decision knows of its plants."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....callable_cost import CallableCost
from ....estimation import Belief, Predictor
from ...limits import Limits
from ...link import Link
from ...objective import Objective
from ...rules.budget import Budget
from ...situation import Situation
from .at_rest import AtRest, EstimationCost
from .extrapolation import Extrapolation
from .linear_model import Signals
from .nodes import Nodes
from .reference import Reference, Route
from .value import LQRGains, Value


class Design(NamedTuple):
    objective: Objective
    predictor: Predictor
    nodes: Nodes
    value: Value
    lqr: LQRGains
    estimation: EstimationCost | None
    limits: Limits | None
    redundant: Tensor  # (k, p): the mixes of unit inputs that move no reading, scaled by the root of their cost
    margin: Tensor | None  # (m,): of the window
    resting_rate: float
    budget: Budget | None
    reference: Reference | None  # if its plants track one
    is_economic: bool  # whether its plants have a band or a price
    has_trellis: bool = False  # whether dynamic programming alone finds its holds, and the levels of its inputs

    @property
    def relaxes(self) -> bool:
        """Whether its costs may be flat or have kinks, so that no expansion along a guess leads to the best plans."""
        return self.reference is None and (self.is_economic or isinstance(self.objective.cost, CallableCost))

    def link(self) -> Link:
        """Return the link, with the price that the plan was made for."""
        link, task = Link.of(self.objective.task), self.objective.task
        return link if self.budget is None else link._replace(price=link.price + self.budget.price - task.message_cost)

    def woken_rate(self) -> Tensor:
        """Return what a step costs after a wake, beyond what the mean costs at rest."""
        of_the_mean = self.objective.error_cost(self.lqr.error * self.objective.states.half_range)
        return (self.resting_rate - of_the_mean).nan_to_num(0, 0).clamp_min(0)


class Facts(NamedTuple):
    """Of S plants."""

    belief: Belief
    signals: Signals
    rest: AtRest
    cautious: Tensor | None  # (S,): whose runs have fallen back
    earliest: Tensor | None  # (S, k): under a budget, the steps until each next message may come
    route: Route | None
    extrapolation: Extrapolation | None

    @classmethod
    def of(cls, design: Design, situation: Situation, rest: AtRest) -> Facts:
        objective, steps, state = design.objective, design.nodes.steps, situation.belief.state
        setpoints = objective.setpoint.expand(len(state), len(steps), -1)
        disturbances = design.predictor.matcher.typical_disturbance.expand(len(state), len(steps) - 1, -1)
        widths = prices = earliest = route = extrapolation = None
        if situation.outlook is not None:
            schedule, band = situation.outlook.setpoints.values, situation.outlook.widths.values
            wanted = schedule[:, steps.clamp_max(schedule.shape[1] - 1)]
            setpoints = torch.cat([wanted, setpoints[..., objective.readings :]], 2)
            disturbances = design.nodes.means(situation.outlook.disturbances)
            if design.is_economic:
                widths = band[:, steps.clamp_max(band.shape[1] - 1)]
                prices = design.nodes.means(situation.outlook.prices)
        if design.budget is not None and situation.earliest is not None:
            earliest = steps.new_tensor(situation.earliest)
        degraded = situation.degraded
        cautious = None if degraded is None or not degraded.any() else state.new_tensor(degraded)
        if design.reference is not None:
            route = design.reference.ahead(objective, design.value, situation, design.nodes)
            setpoints = route.path.states
        signals = Signals(setpoints, disturbances, widths, prices)
        belief, support = situation.belief._replace(drift=rest.drift), design.predictor.matcher.posterior.support
        # A route has paid for the model's variance already.
        if support is not None and route is None:
            resting = design.lqr.input + situation.input_shift() / objective.inputs.half_range
            extrapolation = Extrapolation.of(support, objective, belief, signals, rest.form, resting)
        return cls(belief, signals, rest, cautious, earliest, route, extrapolation)
