"""The tables by which an explicit policy takes a band and a price."""

from __future__ import annotations

import numpy as np
import torch

from ..control import Controller
from ..control.equilibrium import Linearisation
from ..control.policies.receding.horizon import LEAST_SOFTNESS
from ..control.rules.coasting import CoastingRule
from ..planning.riccati import HeldLQ


def design_coasting(
    controller: Controller, rest: Linearisation, holds: tuple[int, ...], resting_hold: int
) -> CoastingRule:
    """Return the rule for some holds, longest first."""
    objective, predictor, m = controller.objective, controller.predictor(), controller.objective.readings
    lq, scale, n = HeldLQ(objective, rest), objective.states.half_range, predictor.n
    responses = np.stack([np.delete(lq.span(hold).flow[:m], n, 1) for hold in holds])

    step = predictor.step_map(rest.state, rest.input)
    start = predictor.resting_covariance(rest.state, rest.input, resting_hold, objective.task.delay)
    variances = torch.stack([step.repeated((hold + 1) // 2)(start).diagonal()[:m] for hold in holds])
    deviations = variances.nan_to_num(torch.inf).sqrt()
    if controller.window_rule is not None:
        deviations = deviations.minimum(controller.window_rule.margin / 2)

    moves = np.delete(lq.step[:n], n, 1) - np.eye(n, n + predictor.p)
    inputs_at_rest = -(np.linalg.pinv(moves[:, m:]) @ moves[:, :m])[n - m :]
    giving = np.abs(inputs_at_rest).T / (2 * lq.cost.diagonal()[:m, None])
    return CoastingRule(
        scale.new_tensor(holds),
        scale.new_tensor(responses),
        (deviations / scale[:m]).clamp(LEAST_SOFTNESS, 1),
        scale.new_tensor(giving),
        torch.cat([objective.unit_error(rest.state), objective.inputs.to_unit(rest.input)]),
        scale.new_tensor(np.abs(np.subtract(holds, resting_hold)).argmin()),
    )
