import pytest
import torch

import torch_stc as stc
from tests.helpers import random_covariance
from torch_stc.gaussian import widen


@pytest.mark.parametrize("n", range(1, 7))
@pytest.mark.parametrize("size", [1e-4, 1, 1e3])
def test_widen_matches_lapack(n, size):
    covariance = torch.stack([random_covariance(seed, n, size) for seed in range(6)]).view(2, 3, n, n)
    inverse, log_volume = widen(covariance)
    torch.testing.assert_close(inverse, torch.linalg.inv(covariance + torch.eye(n)), rtol=1e-8, atol=1e-15)
    torch.testing.assert_close(log_volume, torch.logdet(covariance + torch.eye(n)))


def test_batches_broadcast_and_become_float64():
    gaussian = stc.Gaussian(torch.zeros(5, 2, dtype=torch.float16), [[1, 1], [1, 1]])
    assert gaussian.covariance.shape == (5, 2, 2)
    assert gaussian.mean.dtype == gaussian.covariance.dtype == torch.float64


@pytest.mark.parametrize(
    ("mean", "covariance", "message"),
    [
        ([0, 0], [[1.0]], "needs"),
        ([0], [[-1.0]], "semi-definite"),
        ([float("nan")], [[1.0]], "NaN"),
        (torch.zeros(3, 1), torch.ones(2, 1, 1), "do not broadcast"),
    ],
)
def test_bad_input(mean, covariance, message):
    with pytest.raises(ValueError, match=message):
        stc.Gaussian(mean, covariance)
