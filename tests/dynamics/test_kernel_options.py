"""What a user sets on a kernel is kept, and the fit finds what a poor start would hide."""

import math

import numpy as np
import pytest
import torch
from gpytorch import kernels, priors
from gpytorch.constraints import Interval

import torch_stc as stc
from torch_stc.dynamics.evidence import Design
from torch_stc.dynamics.own_evidence import OwnEvidence


def rippled(x, u):
    return x + 0.5 * u + 0.2 * (math.tau * x / 4).sin()


def ripple(count, seed=0):
    random = np.random.default_rng(seed)
    x, u = torch.from_numpy(random.uniform([0, -1], [20, 1], (count, 2))).split(1, 1)
    return stc.Transitions(x, u, rippled(x, u) + torch.from_numpy(random.normal(0, 0.02, (count, 1))))


def error(model):
    test = ripple(200, seed=99)
    return float((model.predict(test.states, test.inputs).mean - rippled(test.states, test.inputs)).std())


def fitted(kernel, count=60):
    model = stc.GPDynamics.fit(ripple(count), kernel=kernel)
    return model, model.gps[0].covar_module.base_kernel


@pytest.mark.parametrize(("count", "seed"), [(150, 0), (150, 1), (600, 2)])
def test_a_ripple_is_not_taken_for_noise(count, seed):
    assert error(stc.GPDynamics.fit(ripple(count, seed))) < 0.012


@pytest.mark.parametrize(("low", "high"), [(0.1, 10), (2, 3), (0.01, 0.05)])
def test_a_lengthscale_keeps_to_its_prior_or_to_a_constraint_without_a_transform(low, high):
    for option in (
        {"lengthscale_prior": priors.UniformPrior(low, high)},
        {"lengthscale_constraint": Interval(low, high, transform=None, initial_value=high)},
    ):
        lengthscales = fitted(lambda size, own=option: kernels.MaternKernel(ard_num_dims=size, **own))[1].lengthscale
        assert ((low <= lengthscales) & (lengthscales <= high)).all()


def test_a_periodic_kernel_with_a_prior_finds_the_period():
    def kernel(size):
        periodic = kernels.PeriodicKernel(active_dims=[0], period_length_prior=priors.LogNormalPrior(-0.4, 0.2))
        return periodic + kernels.RBFKernel(ard_num_dims=size)

    model, own = fitted(kernel, 150)
    assert (own.kernels[0].period_length * model.transitions.states.std()).item() == pytest.approx(4, rel=0.03)


def test_an_outer_scale_keeps_its_columns():
    model, _ = fitted(lambda size: kernels.ScaleKernel(kernels.RBFKernel(), active_dims=[1]))
    assert error(model) > 0.1


@pytest.mark.parametrize(
    "option", [{"outputscale_constraint": Interval(0.5, 0.6)}, {"outputscale_prior": priors.NormalPrior(0.55, 1e-3)}]
)
def test_an_outer_scale_keeps_its_constraint_and_its_prior(option, tmp_path):
    def kernel(size):
        return kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=size), **option)

    model, _ = fitted(kernel)
    prior = model.gps[0].covar_module(torch.zeros(1, 2, dtype=torch.float64), diag=True)
    assert 0.5 <= (prior / model.transitions.states.var(correction=0)).item() <= 0.6
    controller = stc.baselines.periodic_lqr(model, stc.Task([(0, 20)], [(-1, 1)]), hold=2)
    controller.save(tmp_path / "own.pt")
    assert torch.equal(stc.Controller.load(tmp_path / "own.pt", kernel=kernel)([8.0])[0], controller([8.0])[0])


def test_the_gradient_with_a_scale_of_its_own_is_that_of_differences():
    data = ripple(20)
    kernel = kernels.ScaleKernel(kernels.MaternKernel(), outputscale_prior=priors.GammaPrior(2, 1)).double()
    evidence = OwnEvidence(Design.plain(data.states / 6), data.inputs[:, 0], kernel)
    theta = np.array([0.3, -0.2, -1.0])
    with torch.no_grad():
        differences = [(evidence(theta + step)[0] - evidence(theta - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(evidence(theta)[1], differences, atol=1e-6)


def test_a_spectral_mixture_starts_from_the_data():
    model, own = fitted(lambda size: kernels.SpectralMixtureKernel(3, ard_num_dims=size), 150)
    strongest = own.mixture_means[own.mixture_weights.argmax(), 0, 0] / model.transitions.states.std()
    assert (strongest.item(), error(model) < 0.012) == (pytest.approx(1 / 4, rel=0.05), True)
