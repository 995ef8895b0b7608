import math

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import hermite_rule, random_covariance, uniform

Q = [[2.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 0.0]]
COSTS = [
    stc.QuadraticCost(Q),
    stc.SaturatingCost(Q),
    stc.PolynomialCost({(4, 0, 0): 1.0, (1, 2, 3): -0.5, (0, 1, 0): 2.0, (0, 0, 0): 3.0}),
]


@pytest.mark.parametrize("cost", COSTS, ids=lambda cost: type(cost).__name__)
@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_expectation_matches_quadrature(cost, rank, seed):
    mean, covariance = uniform(seed, 3), random_covariance(seed + 9, 3, 0.5, rank)
    points, weights = hermite_rule(mean, covariance, 30)
    torch.testing.assert_close(cost.expected(stc.Gaussian(mean, covariance)), weights @ cost(points))


@pytest.mark.parametrize("cost", COSTS, ids=lambda cost: type(cost).__name__)
def test_a_certain_state_costs_its_own_cost_in_any_batch(cost):
    x = uniform(0, 4, 2, 3)
    torch.testing.assert_close(cost.expected(stc.Gaussian(x, np.zeros((3, 3)))), cost(x))


def test_values():
    assert stc.QuadraticCost(Q)([1, 2, 5]) == 8
    assert stc.SaturatingCost(Q)([1, 2, 5]) == pytest.approx(1 - math.exp(-4))
    assert COSTS[2]([1, 2, 1]) == 6


def test_mixed_units_cost_no_digits():
    scale = torch.tensor([1e-6, 1e6], dtype=torch.float64)
    weight, covariance, mean = random_covariance(0, 2, 1), random_covariance(1, 2, 1), uniform(2, 2)
    outer = scale * scale[:, None]
    scaled = stc.SaturatingCost(weight / outer).expected(stc.Gaussian(mean * scale, covariance * outer))
    assert abs(scaled / stc.SaturatingCost(weight).expected(stc.Gaussian(mean, covariance)) - 1) < 1e-12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stc.QuadraticCost([[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: stc.SaturatingCost([[1e6, 0], [0, -1e-6]]), "positive semi-definite"),
        (lambda: stc.QuadraticCost([[1, 1], [0, 1]]), "not symmetric"),
        (lambda: stc.QuadraticCost([1, 2]), "square matrix"),
        (lambda: stc.QuadraticCost([[math.nan]]), "NaN"),
        (lambda: stc.PolynomialCost({(1, 2): 1, (1,): 1}), "one exponent per entry"),
        (lambda: stc.PolynomialCost({(-1,): 1}), "whole number"),
        (lambda: stc.QuadraticCost(Q)([1, 2]), "2 entries, but the cost takes 3"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
