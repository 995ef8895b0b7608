"""Moment matching against quadrature over GPyTorch's own posterior, and the fast path against the closed form."""

import pytest
import torch

import torch_stc as stc
from tests.helpers import covariance_error, hermite_rule, pendulum_data, random_covariance, uniform
from torch_stc.dynamics import moments
from torch_stc.estimation import Predictor

PRIORS = ["zero", "identity", "linear"]


def random_model(n, p, prior_mean, seed=0, noise=1e-3):
    z = 2 * uniform(seed, 30, n + p)
    targets = z[:, :n] + torch.sin(z @ uniform(seed + 1, n + p, n))
    kernels = stc.Hyperparameters(2 + uniform(seed + 2, n, n + p) / 2, 1 + uniform(seed + 3, n) / 2, [noise] * n)
    return stc.GPDynamics(stc.Transitions(z[:, :n], z[:, n:], targets), kernels, prior_mean=prior_mean)


def gpytorch_posterior(model, points):
    outputs = [[gp.likelihood(gp(chunk)) for chunk in points.split(400)] for gp in model.gps]
    return (
        torch.stack([torch.cat([getattr(chunk, name) for chunk in output]) for output in outputs], 1)
        for name in ("mean", "variance")
    )


@pytest.mark.parametrize("prior_mean", PRIORS)
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (2, 2), (3, 2), (4, 1), (4, 2)])
@pytest.mark.parametrize("kind", ["narrow", "wide", "singular"])
def test_moments_match_quadrature(prior_mean, n, p, kind):
    model, mean, input = random_model(n, p, prior_mean), uniform(7, n), uniform(8, p)
    size, rank, order = {"narrow": (0.02, n, 4), "wide": (1 / n, n, 44 // n), "singular": (0.7, 1, 40)}[kind]
    covariance = random_covariance(9, n, size, rank)
    points, weights = hermite_rule(mean, covariance, order)
    means, variances = gpytorch_posterior(model, torch.cat([points, input.expand(len(points), p)], 1))
    centred = means - weights @ means
    expected = centred.T * weights @ centred + torch.diag(weights @ variances)
    # This rule cannot resolve the kink at the data's edge. ``test_support`` has one that can.
    if (support := model.posterior().support) is not None:
        by_the_rule = weights @ support.variance(torch.cat([points, input.expand(len(points), p)], 1))
        spread = torch.cat([covariance.diagonal(), 0 * input])
        expected += torch.diag(support.expected_variance(torch.cat([mean, input])[None], spread[None])[0] - by_the_rule)
    for tolerance in (0, 1e-7):
        found = model.propagate(stc.Gaussian(mean, covariance), input, tolerance=tolerance)
        torch.testing.assert_close(found.mean, weights @ means, rtol=1e-6, atol=1e-8)
        assert covariance_error(found.covariance, expected) < 1e-6


@pytest.mark.parametrize("prior_mean", PRIORS)
@pytest.mark.parametrize("count", [60, 1000])
def test_predict_matches_gpytorch_also_past_800_points(prior_mean, count):
    kernels = stc.Hyperparameters([[2, 3, 4], [1.5, 4, 5]], [1, 2], [1e-5, 1e-4])
    model, points = stc.GPDynamics(pendulum_data(count), kernels, prior_mean=prior_mean), 2 * uniform(3, 20, 3)
    mean, variance = gpytorch_posterior(model, points)
    found = model.predict(points[:, :2], points[:, 2:])
    torch.testing.assert_close(found.mean, mean, rtol=1e-7, atol=1e-7)
    torch.testing.assert_close(found.variance, variance, rtol=1e-6, atol=0)


@pytest.mark.parametrize("seed", range(24))
def test_the_fast_path_stays_within_1e_6_of_the_closed_form(seed):
    n, p = 1 + seed % 4, 1 + seed % 2
    model = random_model(n, p, PRIORS[seed % 3], seed, noise=10.0 ** -(2 + seed % 5))
    sizes = torch.logspace(-6, 1, 30).tolist()
    covariance = torch.stack([random_covariance(k, n, size, 1 + k % n) for k, size in enumerate(sizes)])
    belief, input = stc.Gaussian(3 * uniform(seed, 30, n), covariance), uniform(seed + 1, 30, p)
    fast, exact = model.propagate(belief, input), model.propagate(belief, input, tolerance=0)
    torch.testing.assert_close(fast.mean, exact.mean, rtol=1e-8, atol=1e-8)
    assert covariance_error(fast.covariance, exact.covariance) < 1e-6


def test_only_wide_covariances_reach_the_closed_form(model, monkeypatch):
    seen, closed_form = [], moments.closed_form
    monkeypatch.setattr(moments, "closed_form", lambda *args: seen.append(args[2]) or closed_form(*args))
    model.propagate(stc.Gaussian([0, 0], torch.tensor([1e-6, 100, 1e-4])[:, None, None] * torch.eye(2)), [0])
    assert torch.cat(seen)[:, 0, 0].tolist() == [100]


def test_a_rollout_is_repeated_propagation(model):
    path, belief = model.rollout([1, 0.2], [-1], 6), model.predict([1, 0.2], [-1])
    for _ in range(5):
        belief = model.propagate(belief, [-1], tolerance=0)
    torch.testing.assert_close(path.mean[-1], belief.mean)
    assert covariance_error(path.covariance[-1], belief.covariance) < 1e-5


@pytest.mark.parametrize("tolerance", [0, 1e-7])
@pytest.mark.parametrize("size", [0.02, 0.8])
def test_gradients_match_finite_differences(tolerance, size):
    model = random_model(2, 1, "linear")

    def step(mean, root, input):
        result = model.propagate(stc.Gaussian(mean, root @ root.T), input, tolerance=tolerance)
        return result.mean, result.covariance

    arguments = [part.requires_grad_() for part in (uniform(0, 2), size * uniform(1, 2, 2), uniform(2, 1))]
    assert torch.autograd.gradcheck(step, arguments)


@pytest.mark.parametrize("variance", [0, 1e-3, 1, 1e6])
def test_far_from_the_data_the_prior_returns(variance):
    model = random_model(2, 1, "zero")
    found = model.propagate(stc.Gaussian([1e5, -1e5], variance * torch.eye(2)), [0])
    kernels = model.hyperparameters
    torch.testing.assert_close(found.covariance, torch.diag(kernels.signal_variances + kernels.noise_variances))
    assert found.mean.abs().max() < 1e-12


def test_chunks_do_not_change_the_result(model, monkeypatch):
    state, input = uniform(0, 5, 7, 2), uniform(1, 7, 1)
    whole = model.rollout(state, input, 3)
    for module, size in {"model": 16, "moments": 7, "series": 3}.items():
        monkeypatch.setattr(f"torch_stc.dynamics.{module}.chunk_size", lambda *_, size=size: size)
    parts = model.rollout(state, input, 3)
    assert parts.mean.shape == (5, 7, 3, 2)
    torch.testing.assert_close(parts.mean, whole.mean)
    assert covariance_error(parts.covariance, whole.covariance) < 1e-6


@pytest.mark.parametrize(("n", "p"), [(1, 1), (3, 2)])
def test_the_planners_first_order_model_follows_the_full_one(n, p):
    model, mean, input = random_model(n, p, "linear"), uniform(0, 5, n), uniform(1, 5, p)
    covariance = random_covariance(2, n, 0.05).expand(5, n, n)
    found_mean, found_covariance, jacobian = Predictor(model.reduced(), None, input[0], averaged=True)(
        mean, covariance, input
    )
    exact = model.propagate(stc.Gaussian(mean, covariance), input)
    torch.testing.assert_close(found_mean, exact.mean, rtol=0, atol=1e-3)
    assert covariance_error(found_covariance, exact.covariance) < 0.05

    def step(z):
        return model.propagate(stc.Gaussian(z[:n], covariance[0]), z[n:]).mean

    expected = torch.autograd.functional.jacobian(step, torch.cat([mean[0], input[0]]))
    torch.testing.assert_close(jacobian[0], expected, rtol=0, atol=5e-3)
