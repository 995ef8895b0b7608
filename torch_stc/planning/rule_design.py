"""Derive the rules that amend an order from the linear-quadratic design: its window, and when a move pays.

The window is optimal stopping, looking one step ahead: the node should wake once one more step of silence would cost
more than an average step at rest does, its share of the messages included.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from .._core.coordinates import wrap
from ..control.equilibrium import Linearisation
from ..control.holds import spaced_holds
from ..control.objective import Objective
from ..control.rules.moves import MoveRule
from ..control.rules.windows import WindowRule
from ..estimation import Predictor
from ..exceptions import RunWarning, warn
from .riccati import HeldLQ, Regulator

# The chance that noise alone passes a threshold during a hold at rest. No margin is below so many half-ranges.
FALSE_WAKE, LEAST_MARGIN = 0.02, 1e-3
# A window guards a limit against a load of so many half-ranges of the input.
GUARDED_LOAD = 0.3
TABULATED_HOLDS = 32


def design_window(
    objective: Objective, predictor: Predictor, rest: Linearisation, lq: HeldLQ, resting: Regulator, hold: int, lag: int
) -> WindowRule:
    """Return the rule for a plant that rests at ``rest``, under the regulator ``resting`` with this ``hold``."""
    m, observer = objective.readings, predictor.observer
    scale = objective.states.half_range[:m]
    noise = rest.covariance.diagonal()[:m].sqrt()
    if observer is not None:
        # The window lies around the filter's estimate, which has its own error.
        noise = (
            observer.noise**2 + predictor.resting_covariance(rest.state, rest.input, hold, 0).diagonal()[:m]
        ).sqrt()
    noise_margin = (ndtri(1 - FALSE_WAKE / hold) * noise).maximum(LEAST_MARGIN * scale)

    cost_at_rest = objective.error_cost(objective.error(rest.state)) + objective.effort(rest.input)
    rate = resting.rate - float(cost_at_rest) if math.isfinite(resting.rate) else 0.0
    rate = max(rate, lq.link.price / hold)
    worth = scale * scale.new_tensor(_worth_a_message(lq, resting, hold, rate, predictor.planned_drift)[:m])
    margin = _off_the_seam(objective, worth.clamp_max(scale).maximum(noise_margin))

    # The answer acts late, and then takes a step for each state to turn the reading.
    reaction = lag + objective.task.min_hold + lq.link.longest + predictor.n
    responses = np.stack([lq.span(steps).flow[:m, predictor.n + 1 :] for steps in range(2 * reaction + 1)])
    speed = GUARDED_LOAD * np.abs(np.diff(responses, axis=0)).sum(2).max(0)
    pushes = scale.new_tensor(_pushes(lq, resting, hold, m))
    return WindowRule(margin, noise_margin, scale * scale.new_tensor(reaction * speed), pushes=pushes)


def _pushes(lq: HeldLQ, resting: Regulator, hold: int, m: int) -> np.ndarray:
    """Return the sign ``(m, p)`` of each reading's response over a hold, where feedback on it would not go with it."""
    n = lq.sizes[0]
    responses = np.sign(sum(lq.span(steps).flow[:m, n + 1 :] for steps in range(1, hold + 1)))
    return responses * (responses * resting.gain[:, :m].T <= 0)


def _worth_a_message(lq: HeldLQ, resting: Regulator, hold: int, rate: float, drift: float) -> np.ndarray:
    """Return the deviation ``(n,)`` of each state at which a step of silence costs ``rate``, in half-ranges."""
    n = lq.sizes[0]
    Q, P = lq.cost[:n, :n], resting.form[:n, :n]
    # The spread that noise and a drifting load build up, over the second half of a hold.
    responses = np.stack([lq.span(steps).flow[:n, n + 1 :] for steps in range(1, hold + 1)])
    of_load = drift**2 * np.cumsum(responses @ responses.transpose(0, 2, 1), 0)
    of_noise = np.stack([lq.span(steps).spread[:n, :n] for steps in range(hold + 1)])
    spreads = (of_noise + np.concatenate([0 * of_load[:1], of_load]))[hold // 2 :]
    step_cost = (Q * spreads[1:].mean(0)).sum() + (P * (spreads[-1] - spreads[0])).sum() / (len(spreads) - 1)
    along_the_spread = spreads[1:].mean(0).diagonal() / max(step_cost, 1e-300)
    # A state that hardly spreads may still deviate alone, until that is worth as much.
    alone = 1 / (P + Q).diagonal().clip(1e-300)
    return np.sqrt(rate * np.fmax(along_the_spread, alone))


def _off_the_seam(objective: Objective, margin: Tensor) -> Tensor:
    """Leave an angle unwatched if it rests where its readings may jump by a turn, which would wake the node."""
    task, margin = objective.task, margin.clone()
    for index in task.angles:
        seams = torch.stack([0 * task.setpoint[index], task.state_bounds[index].mean()]) + math.pi
        if wrap((task.setpoint[index] - seams)[:, None], (0,)).abs().min() < 2 * float(margin[index]):
            margin[index] = math.inf
            warn(
                RunWarning(
                    f"no window watches {task.describe_state(index)}: its setpoint lies where an angle wraps, and two "
                    "thresholds cannot enclose that. To watch it, measure it from the setpoint"
                )
            )
    return margin


def design_moves(objective: Objective, lq: HeldLQ, resting: Regulator, input: Tensor) -> MoveRule | None:
    """Return the rule for the task's ``move_cost``, if it has one, for a plant that rests at ``input``."""
    task, half_range, n = objective.task, objective.inputs.half_range, lq.sizes[0]
    if task.move_cost is None:
        return None
    holds = spaced_holds(task.min_hold, task.max_hold, TABULATED_HOLDS)
    curvatures = np.stack([lq.ahead(resting.form, hold).diagonal()[n + 1 :] for hold in holds])
    prices = task.move_cost.to(half_range.device)
    return MoveRule(prices, half_range.new_tensor(holds), half_range.new_tensor(curvatures) / half_range**2, input)
