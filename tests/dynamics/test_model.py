import math

import control
import gpytorch
import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import pendulum_data, pendulum_step, uniform
from torch_stc.dynamics.evidence import Design, Evidence

X, U = (1.4 * uniform(11, 300, 3)).split([2, 1], 1)


@pytest.mark.parametrize("prior_mean", ["zero", "identity", "linear"])
def test_clean_data_with_repeats(prior_mean):
    data = pendulum_data(900)
    repeats = stc.Transitions(*(table[:1].expand(200, -1) for table in vars(data).values()))
    model = stc.GPDynamics.fit(data + repeats, prior_mean=prior_mean)
    assert (model.predict(X, U).mean - pendulum_step(X, U)).abs().max() < 1e-3
    assert torch.linalg.eigvalsh(model.rollout(X[:40], U[:40], 10).covariance).min() > 0


def test_the_noise_is_found_and_intervals_cover():
    model = stc.GPDynamics.fit(pendulum_data(300, noise=0.02))
    assert model.hyperparameters.noise_variances.sqrt().tolist() == pytest.approx([0.02, 0.02], rel=0.15)
    fresh = pendulum_data(1000, seed=5, noise=0.02)
    found = model.predict(fresh.states, fresh.inputs)
    assert 0.92 < ((found.mean - fresh.next_states).abs() < 1.96 * found.variance.sqrt()).double().mean() < 0.98


def test_the_fit_is_a_maximum_of_gpytorchs_evidence():
    data = pendulum_data(80, noise=0.02)

    def evidence(kernels):
        gp = stc.GPDynamics(data, kernels).gps[1].train()
        return gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)(gp(*gp.train_inputs), gp.train_targets)

    best = stc.GPDynamics.fit(data).hyperparameters
    for name, value in vars(best).items():
        for factor in (0.7, 1.4):
            # The search stops on a ridge that is flatter than this, per transition.
            assert evidence(stc.Hyperparameters(**vars(best) | {name: value * factor})) < evidence(best) + 1e-3


@pytest.mark.parametrize("ratio", [1e-2, 1e-7])
def test_the_gradient_of_the_evidence(ratio):
    evidence, theta = Evidence(Design(X[:40], U[:40], torch.eye(2).double()), X[:40, 0].sin()), np.log([1, 2, ratio])
    slopes = [(evidence(theta + h)[0] - evidence(theta - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert evidence(theta)[1] == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize("count", [1, 2, 5, 8, 40])
@pytest.mark.parametrize("prior_mean", ["zero", "linear"])
def test_few_points_and_a_constant_column(count, prior_mean):
    x, u = X[:count], torch.full((count, 1), 0.5)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, pendulum_step(x, u)), prior_mean=prior_mean)
    path = model.rollout(X[:5], U[:5], 5)
    assert path.mean.isfinite().all()
    assert torch.linalg.eigvalsh(path.covariance).min() > 0


def test_units_do_not_matter(model):
    scale, shift = torch.tensor([1e-4, 1e3]).double(), torch.tensor([0.0, 5e4]).double()
    data = model.transitions
    other = stc.GPDynamics.fit(
        stc.Transitions(data.states * scale + shift, 50 * data.inputs, data.next_states * scale + shift)
    )
    found = (other.predict(X * scale + shift, 50 * U).mean - shift) / scale
    torch.testing.assert_close(found, model.predict(X, U).mean, rtol=0, atol=1e-4)


def test_a_bad_warm_start_does_no_harm():
    stuck = stc.Hyperparameters(np.full((2, 3), 1e3), [1e-6, 1e-6], [1, 1])
    model = stc.GPDynamics.fit(pendulum_data(100), warm_start=stuck)
    assert (model.predict(X, U).mean - pendulum_step(X, U)).abs().max() < 1e-3


def test_angles_wrap():
    x, u = math.pi * uniform(0, 80, 1), uniform(1, 80, 1)
    turned = torch.remainder(x + 0.5 * u + math.pi, math.tau) - math.pi
    model = stc.GPDynamics.fit(stc.Transitions(x, u, turned), angles=[0])
    assert model.rollout([3.0], [1.0], 2).mean.flatten().tolist() == pytest.approx([3.5 - math.tau, 4 - math.tau])


def test_shapes(model):
    assert model.predict(np.float32([0, 0]), [0]).covariance.shape == (2, 2)
    assert model.rollout(torch.zeros(0, 2), [0], 3).mean.shape == (0, 3, 2)
    assert model.propagate(stc.Gaussian(torch.zeros(0, 2), torch.eye(2)), [0]).mean.shape == (0, 2)
    assert all(isinstance(gp, gpytorch.models.ExactGP) for gp in model.gps)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.predict([0, 0, 0], [0]), "state has 3 entries, but the model has 2 states"),
        (lambda model: model.predict([0, 0], [math.nan]), "input has a NaN"),
        (lambda model: model.rollout([0, 0], [0], 0), "steps"),
        (lambda model: model.rollout([0, 0], [0], 10**9), "GB of memory"),
        (lambda model: model.fit(model.transitions, prior_mean="mean"), "prior_mean must be one of"),
        (lambda model: model.fit(pendulum_data(0)), "empty"),
        (lambda model: model.fit(pendulum_data(20_000)), "too many"),
        (lambda model: stc.GPDynamics(model.transitions, stc.Hyperparameters([[1, 1]], [1], [1])), "lengthscales"),
        (lambda model: stc.Hyperparameters([[1, 1]], [1], [0]), "noise_variances must be positive"),
    ],
)
def test_bad_input(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


@pytest.mark.parametrize("angles", [(), (0,)])
def test_linearise_gives_the_derivatives_of_predict(angles):
    x, u = (torch.tensor([3, 1.5, 1.5]) * uniform(0, 80, 3)).split([2, 1], 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, pendulum_step(x, u)), angles=angles)
    states, input = uniform(1, 3, 2), torch.tensor([0.3], dtype=torch.float64)
    A, B = model.linearise(states, input)
    for state, *found in zip(states, A, B, strict=True):
        expected = torch.autograd.functional.jacobian(lambda x, u: model.predict(x, u).mean, (state, input))
        torch.testing.assert_close(tuple(found), expected, rtol=0, atol=1e-6)
    assert model.linearise([0, 0], [0])[0].flatten().tolist() == pytest.approx([1, 0.2, 0.2, 0.8], abs=2e-3)
    assert model.linearise(states[:0], input)[1].shape == (0, 2, 1)


def test_python_control_finds_an_observers_poles_and_gain(oven):
    A, B = oven.model.linearise([50], [50])
    system = control.ss(A, B, [[1, 0]], 0, dt=True)
    assert sorted(system.poles().real) == pytest.approx([0.75, 0.92], abs=0.02)
    assert system.dcgain() == pytest.approx(0.6, rel=0.02)
