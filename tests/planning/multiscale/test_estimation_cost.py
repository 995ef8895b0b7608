import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import Oven
from torch_stc.estimation import Motion
from torch_stc.planning.limits import RECOVERY, recoverable
from torch_stc.planning.multiscale.draft import Draft
from torch_stc.planning.objective import Objective
from torch_stc.planning.riccati import Local


def test_the_rate_at_rest_is_that_of_sampled_lqg(oven):
    """The linearised plant, under a load that drifts, a Kalman filter and the regulator of one hold."""
    hold, place, runs, random = 15, 8, 3000, np.random.default_rng(0)
    draft = Draft(oven.model, Oven.task(min_hold=hold, max_hold=hold), hold, 1)
    cost, objective, lag = draft.estimation_cost(), draft.objective, oven.observer.dead_time
    motion = Motion(draft.matcher, draft.observer, objective.inputs.half_range)
    flow, noise, _ = (part.numpy() for part in motion.step_map(draft.rest.state, draft.rest.input, cost.drifts[place]))
    n, sensor, scale = motion.n, oven.observer.noise.item(), objective.states.half_range.numpy()
    push, gain = np.append(flow[:n, n], 0), 50 * draft.resting.gain[0, :n] / scale

    true, mean = np.zeros((2, runs, n + 1))
    covariance, on_the_way, squares = noise, [np.zeros(runs)] * lag, []
    for _ in range(20):
        weights = covariance[0] / (covariance[0, 0] + sensor**2)
        mean = mean + np.outer(random.normal(true[:, 0], sensor) - mean[:, 0], weights)
        covariance, ahead = covariance - np.outer(weights, covariance[0]), mean
        for input in on_the_way:
            ahead = ahead @ flow.T + np.outer(input, push)
        for _ in range(hold):
            on_the_way.append(ahead[:, :n] @ gain - ahead[:, n])
            moved = np.outer(on_the_way.pop(0), push)
            true = true @ flow.T + moved + random.multivariate_normal(0 * push, noise, runs)
            mean, covariance = mean @ flow.T + moved, flow @ covariance @ flow.T + noise
            squares.append(np.mean((true[:, 0] / scale[0]) ** 2))
    assert cost.rates[place] - 0.1 / hold == pytest.approx(np.mean(squares[5 * hold :]) / 2, rel=0.03)


@pytest.mark.parametrize("side", [-1, 1])
def test_an_unstable_state_is_recoverable_as_far_as_an_input_holds_it(side):
    """x' = 1.25 x + u rests at x = −4 u, and runs away beyond."""
    zero = torch.zeros(1, dtype=torch.float64)
    local = Local(zero, zero, zero, zero[None], zero.new_tensor([[1.25, 1.0]]))
    planes = recoverable(Objective(stc.Task([(-9, 9)], [(-1, 2)])), local)
    edge = zero.new_tensor([[RECOVERY * {-1: -8, 1: 4}[side]]])
    assert planes.excess(edge, zero[None, None]).max() == pytest.approx(0, abs=1e-9)
