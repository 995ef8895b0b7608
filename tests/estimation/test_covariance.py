import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are

from tests.helpers import random_covariance, uniform
from torch_stc.estimation.maps import CovarianceMap

INFORMATION = torch.diag(torch.tensor([25.0, 0, 0], dtype=torch.float64))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [0, 1, 6, 13])
def test_a_repeated_map_is_the_kalman_recursion(seed, count):
    flow, noise, start = uniform(seed, 3, 3), random_covariance(seed + 5, 3, 0.1), random_covariance(seed + 9, 3, 1, 2)
    expected = start
    for _ in range(count):
        expected = flow @ expected @ flow.T + noise
        expected = expected - torch.outer(expected[0], expected[0]) / (expected[0, 0] + 1 / 25)
    found = CovarianceMap.step(flow, noise).then(CovarianceMap.reading(INFORMATION)).repeated(count)(start)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_steady_covariance_solves_the_riccati_equation(seed):
    flow, noise = uniform(seed, 3, 3), random_covariance(seed + 5, 3, 0.1)
    found = CovarianceMap.reading(INFORMATION).then(CovarianceMap.step(flow, noise)).steady()
    np.testing.assert_allclose(found, solve_discrete_are(flow.T, np.eye(3, 1), noise, [[1 / 25]]), rtol=1e-6)
