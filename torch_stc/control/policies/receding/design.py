"""What all decisions of a controller share, and what one decision knows of its plants."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....estimation import Belief, Predictor
from ...objective import Objective
from ...situation import Situation
from ..lookahead import Censoring, EstimationCost, LQRGains, RedundancyCost, Value
from .at_rest import AtRest
from .linear_model import Signals
from .nodes import Nodes


class Design(NamedTuple):
    objective: Objective
    predictor: Predictor
    nodes: Nodes
    value: Value
    lqr: LQRGains
    estimation: EstimationCost | None
    censoring: Censoring | None
    redundancy: RedundancyCost | None

    def woken_rate(self) -> Tensor:
        """Return what a step costs after a wake, beyond what the mean costs at rest."""
        assert self.censoring is not None
        objective, lqr = self.objective, self.lqr
        of_state = objective.error_cost(lqr.error * objective.states.half_range)
        return (self.censoring.rate - of_state - objective.effort(objective.inputs.from_unit(lqr.input))).clamp_min(0)


class Facts(NamedTuple):
    """Of S plants."""

    belief: Belief
    signals: Signals
    rest: AtRest
    cautious: Tensor | None  # (S,): whose runs have fallen back

    @classmethod
    def of(cls, design: Design, situation: Situation, rest: AtRest) -> Facts:
        objective, steps, state = design.objective, design.nodes.steps, situation.belief.state
        setpoints = objective.setpoint.expand(len(state), len(steps), -1)
        disturbances = design.predictor.matcher.typical_disturbance.expand(len(state), len(steps) - 1, -1)
        if situation.outlook is not None:
            schedule, forecast = (signal.values for signal in situation.outlook)
            wanted = schedule[:, steps.clamp_max(schedule.shape[1] - 1)]
            setpoints = torch.cat([wanted, setpoints[..., objective.readings :]], 2)
            disturbances = forecast[:, design.nodes.middles.clamp_max(forecast.shape[1] - 1)]
        degraded = situation.degraded
        cautious = None if degraded is None or not degraded.any() else state.new_tensor(degraded)
        return cls(situation.belief._replace(drift=rest.drift), Signals(setpoints, disturbances), rest, cautious)
