import pytest
import torch

from tests.helpers import hermite_rule, random_covariance, uniform
from torch_stc._core import finite_differences
from torch_stc.control.rbf import RBF, LeastSquares


def random_rbf(n):
    return RBF(uniform(0, 2, n, n) + torch.eye(n), 2 * uniform(1, 2, 5, n), uniform(2, 10, 3))


@pytest.mark.parametrize(("n", "rank"), [(1, 1), (2, 2), (3, 1), (3, 3)])
def test_expectation_matches_quadrature(n, rank):
    rbf, mean, covariance = random_rbf(n), uniform(3, n), random_covariance(4, n, 0.3, rank)
    points, weights = hermite_rule(mean, covariance, 24)
    expected = weights @ rbf(points)
    torch.testing.assert_close(rbf.expected(mean[None, None], covariance[None])[0, 0], expected)
    torch.testing.assert_close(rbf.expected_features(mean[None], covariance[None])[0] @ rbf.weights, expected)


def test_least_squares_recovers_the_weights():
    rbf, points = random_rbf(2), 3 * uniform(5, 200, 2)
    fit = LeastSquares(rbf, points, 1e-12)
    torch.testing.assert_close(fit(rbf(points)), rbf.weights, rtol=0, atol=1e-5)
    assert fit.local_error(rbf(points)).max() < 1e-6


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_stencil_is_exact_on_a_quadratic(size):
    hessian, gradient = random_covariance(0, size, 1), uniform(1, size)
    x = finite_differences.offsets(gradient, 0.1)
    found = finite_differences.derivatives(3 + x @ gradient + (x @ hessian * x).sum(1) / 2, size, 0.1)
    torch.testing.assert_close(found, (gradient, hessian))
