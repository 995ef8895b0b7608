import numpy as np
import pytest

from tests.helpers import Oven
from torch_stc.estimation import Predictor
from torch_stc.planning.lq_design import LQDesign
from torch_stc.planning.multiscale.lqg import periodic_lqg


def test_the_rate_at_rest_is_that_of_sampled_lqg(oven):
    """The linearised plant, under a load that drifts, a Kalman filter and the regulator of one hold."""
    hold, place, runs, random = 15, 8, 3000, np.random.default_rng(0)
    design = LQDesign.of(oven.model, Oven.task(min_hold=hold, max_hold=hold), hold, 1)
    cost, objective, lag = periodic_lqg(design), design.objective, oven.observer.dead_time
    predictor = Predictor(design.matcher, design.observer, objective.inputs.half_range)
    flow, noise, _ = (
        part.numpy()
        for part in predictor.step_map(design.equilibrium.state, design.equilibrium.input, cost.drifts[place])
    )
    n, sensor, scale = predictor.n, oven.observer.noise.item(), objective.states.half_range.numpy()
    push, gain = np.append(flow[:n, n], 0), 50 * design.resting.gain[0, :n] / scale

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
    assert cost.rates[0, place] - 0.1 / hold == pytest.approx(np.mean(squares[5 * hold :]) / 2, rel=0.03)
