"""The variance beyond the data: against a plant that saturates there, GPyTorch, sampling and draws."""

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import uniform
from torch_stc.dynamics.draws import Draw


def saturating(x, u):
    return 0.9 * x + 0.5 * u.clamp(-0.3, 0.3)


@pytest.fixture(scope="module")
def gentle():
    x, u = (0.25 * uniform(0, 60, 2)).split(1, 1)
    return stc.GPDynamics.fit(stc.Transitions(x, u, saturating(x, u)))


def test_a_saturation_beyond_the_data_lies_within_two_deviations(gentle):
    x, u = torch.zeros(9, 1, dtype=torch.float64), torch.linspace(-2, 2, 9, dtype=torch.float64)[:, None]
    found = gentle.predict(x, u)
    assert ((found.mean - saturating(x, u)).abs() < 2 * found.variance.sqrt() + 1e-6).all()
    assert found.variance[4].sqrt() < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_plant_that_bends_in_the_data_lies_within_two_deviations_beyond(seed):
    x, u = uniform(seed, 80, 2).split(1, 1)
    x, far = 1.8 + 0.9 * x, torch.linspace(-2, 0.8, 8, dtype=torch.float64)[:, None]
    model = stc.GPDynamics.fit(stc.Transitions(x, u, x + 0.2 * (x.sin() + u) + 0.005 * uniform(seed + 9, 80, 1)))
    found = model.predict(far, 0 * far)
    assert ((found.mean - far - 0.2 * far.sin()).abs() < 2 * found.variance.sqrt()).all()


def test_the_doubt_is_a_parabolas_slope_at_the_edge_and_two_levels_make_no_parabola():
    x, u = uniform(0, 400, 2).split(1, 1)
    x, u = x.abs() ** 2, u.sign() + 1e-7 * u
    model = stc.GPDynamics.fit(stc.Transitions(x, u, x + (x - 0.4) ** 2 + 0.01 * uniform(1, 400, 1)))
    (by_state, by_input), line = model.posterior().support.slopes[0], np.polyfit(x[:, 0], (x[:, 0] - 0.4) ** 2, 1)[0]
    assert by_state == pytest.approx(2 * (1 - 0.4) - line, rel=0.05)
    assert by_input < 0.1


def test_gpytorch_and_control_code_have_the_same_variance(gentle):
    points, (gp,) = 2 * uniform(1, 20, 2), gentle.gps
    expected = gentle.predict(*points.split(1, 1)).variance
    torch.testing.assert_close(gp.likelihood(gp(points)).variance, expected[:, 0], rtol=1e-5, atol=1e-10)
    torch.testing.assert_close(gentle.reduced().at(*points.split(1, 1)).variance, expected, rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("mean", [0.0, 0.3, -2.0])
def test_moment_matching_has_its_mean_under_a_gaussian(gentle, mean):
    states = mean + 0.4 * torch.special.ndtri((torch.arange(200_000, dtype=torch.float64) + 0.5) / 200_000)[:, None]
    each = gentle.predict(states, [1.0])
    found = gentle.propagate(stc.Gaussian([mean], [[0.4**2]]), [1.0])
    assert found.variance.item() == pytest.approx((each.mean.var() + each.variance.mean()).item(), rel=1e-4)


def test_draws_have_it_too(gentle):
    count, point = 2000, torch.tensor([[1.0, 2.0]], dtype=torch.float64)
    functions = Draw(gentle.posterior(), np.random.default_rng(0), count=count)
    reached = functions(*point.expand(count, -1).split(1, 1), np.arange(count))
    assert reached.var().item() == pytest.approx(gentle.predict(*point.split(1, 1)).variance.item(), rel=0.1)


@pytest.mark.parametrize("prior_mean", ["zero", "identity"])
def test_a_fixed_prior_mean_has_none(gentle, prior_mean):
    assert stc.GPDynamics.fit(gentle.transitions, prior_mean=prior_mean).posterior().support is None
