"""A user's equations as the prior mean, and a user's kernel."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels

import torch_stc as stc
from tests.helpers import (
    covariance_error,
    matern,
    nominal_pendulum,
    pendulum_data,
    pendulum_step,
    random_covariance,
    uniform,
)
from torch_stc.dynamics.draws import Draw
from torch_stc.dynamics.evidence import Design
from torch_stc.dynamics.own_evidence import OwnEvidence

OPTIONS = {
    "equations": {"prior_mean": nominal_pendulum},
    "Matérn": {"kernel": matern},
    "both, with an angle": {"prior_mean": nominal_pendulum, "kernel": matern, "angles": [0]},
    "a sum that is not stationary": {
        "kernel": lambda size: kernels.RQKernel(active_dims=[0]) + kernels.LinearKernel(),
        "prior_mean": "identity",
    },
}
STATES, INPUTS = uniform(3, 20, 3).split([2, 1], 1)


@pytest.fixture(scope="module", params=OPTIONS)
def own(request):
    return stc.GPDynamics.fit(pendulum_data(40, noise=0.003), **OPTIONS[request.param])


def error(model):
    test = pendulum_data(200, seed=50)
    return float((model.predict(test.states, test.inputs).mean - test.next_states).square().mean().sqrt())


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_equations_that_are_ten_percent_off_predict_far_better(seed):
    data = pendulum_data(12, seed)
    assert 3 * error(stc.GPDynamics.fit(data, prior_mean=nominal_pendulum)) < error(stc.GPDynamics.fit(data))


def test_noise_does_not_spoil_true_equations():
    errors = [error(stc.GPDynamics.fit(pendulum_data(12, seed, 0.02), prior_mean=pendulum_step)) for seed in (0, 2, 4)]
    # A linear fit through them would miss by 0.02 √(4 / 7) = 0.015.
    assert np.mean(errors) < 0.008


def test_it_predicts_what_gpytorch_does(own):
    predicted = own.predict(STATES, INPUTS)
    for index, gp in enumerate(own.gps):
        theirs = gp.likelihood(gp(torch.cat([STATES, INPUTS], 1)))
        torch.testing.assert_close(predicted.mean[:, index], theirs.mean, rtol=0, atol=1e-7)
        torch.testing.assert_close(predicted.variance[:, index], theirs.variance, rtol=1e-4, atol=0)


def test_the_local_model_has_the_mean_its_slopes_and_the_variance(own):
    with torch.inference_mode():
        step = own.reduced().at(STATES, INPUTS)
    predicted, point = own.predict(STATES, INPUTS), (STATES[0], INPUTS[0])
    slopes = torch.cat(torch.autograd.functional.jacobian(lambda x, u: own.predict(x, u).mean, point), 1)
    torch.testing.assert_close(torch.cat(own.linearise(*point), 1), slopes, rtol=0, atol=1e-7)
    torch.testing.assert_close(step.jacobian[0], slopes, rtol=0, atol=2e-3)
    torch.testing.assert_close(
        (step.mean, own.reduced().mean(STATES, INPUTS)), (predicted.mean,) * 2, rtol=0, atol=3e-4
    )
    torch.testing.assert_close(step.variance, predicted.variance, rtol=0.1, atol=0)


def test_its_moments_are_those_of_samples(own):
    belief = stc.Gaussian([0.4, -0.3], random_covariance(0, 2, 0.5))
    samples = np.random.default_rng(0).multivariate_normal(belief.mean.numpy(), belief.covariance.numpy(), 40_000)
    reached, found = own.predict(samples, [0.2]), own.propagate(belief, [0.2])
    torch.testing.assert_close(found.mean, reached.mean.mean(0), rtol=0, atol=0.01)
    assert covariance_error(found.covariance, reached.mean.T.cov() + reached.covariance.mean(0)) < 0.02


def test_its_draws_have_the_posteriors_moments(own):
    count, predicted = 600, own.predict(2 * STATES[:4], INPUTS[:4])
    draw = Draw(own.posterior(), np.random.default_rng(0), count=count)
    values = draw(2 * STATES[:4].repeat(count, 1), INPUTS[:4].repeat(count, 1), np.arange(count).repeat(4))
    deviation = (predicted.variance - own.hyperparameters.noise_variances).sqrt()
    errors = (values.view(count, 4, 2) - predicted.mean) / deviation
    assert errors.mean(0).abs().max() < 0.2
    assert (errors.std(0) - 1).abs().max() < 0.25


def test_a_query_that_overflows_spoils_no_other(own):
    step = own.reduced().at(torch.cat([STATES, torch.full((1, 2), torch.nan)]), INPUTS[[*range(20), 0]])
    torch.testing.assert_close([part[:-1] for part in step], list(own.reduced().at(STATES, INPUTS)))


def test_it_moves_through_a_state_dict_and_follows_training(own):
    other = copy.deepcopy(own).train()
    with torch.no_grad():
        for parameter in other.gps[1].covar_module.parameters():
            parameter += 0.5
    assert not torch.equal(other.eval().predict(STATES, INPUTS).variance, own.predict(STATES, INPUTS).variance)
    other.load_state_dict(own.state_dict())
    torch.testing.assert_close(vars(other.predict(STATES, INPUTS)), vars(own.predict(STATES, INPUTS)))


def test_the_squared_exponential_keeps_its_closed_forms():
    model = stc.GPDynamics.fit(pendulum_data(40), kernel=lambda size: kernels.ScaleKernel(kernels.RBFKernel(size)))
    assert model.posterior().has_closed_forms
    theirs = model.gps[1](torch.cat([STATES, INPUTS], 1))
    torch.testing.assert_close(model.predict(STATES, INPUTS).mean[:, 1], theirs.mean, rtol=0, atol=1e-6)


def test_the_evidences_gradient_is_that_of_differences():
    kernel = kernels.MaternKernel(ard_num_dims=2, lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 1.0)).double()
    design = Design(STATES, INPUTS, STATES.new_zeros(2, 0))
    with torch.no_grad():
        evidence, theta = OwnEvidence(design, STATES.sum(1).sin(), kernel), np.array([0.3, 1.2, -3.0])
        differences = [(evidence(theta + step)[0] - evidence(theta - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(evidence(theta)[1], differences, atol=1e-6)


def test_a_kernel_that_draws_its_parameters_leaves_the_global_generator_alone():
    before, data = torch.random.get_rng_state(), pendulum_data(20)
    models = [stc.GPDynamics.fit(data, kernel=lambda size: kernels.RFFKernel(30, size)) for _ in range(2)]
    assert torch.equal(*(model.predict(STATES, INPUTS).mean for model in models))
    assert torch.equal(before, torch.random.get_rng_state())


def test_a_module_is_copied_in_float64_and_stays_frozen():
    class Linear(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Dropout())

        def forward(self, x, u):
            return self.layers(torch.cat([x, u], -1))

    module = Linear()
    model = stc.GPDynamics.fit(pendulum_data(60), prior_mean=module).train()
    assert error(model) < 1e-3
    assert not any(parameter.requires_grad for parameter in model.prior_mean.parameters())
    assert module.layers[0].weight.dtype == torch.float32


def test_equations_need_not_be_defined_beyond_the_data():
    x, u = (1 + uniform(0, 20, 2)).split(1, 1)
    model = stc.GPDynamics.fit(
        stc.Transitions(x, u, x - 0.1 * x.sqrt() + u), prior_mean=lambda x, u: x.add_(u - 0.1 * x.sqrt())
    )
    assert model.linearise([4.0], [1.0])[0].item() == pytest.approx(0.975)
    assert all(part.isfinite().all() for part in model.reduced().at(-x, u))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_mean": lambda x, u: x[..., 0]}, r"returned shape \(12,\)"),
        ({"prior_mean": lambda x, u: x.numpy()}, "returned a ndarray"),
        ({"prior_mean": lambda x: x}, "prior_mean failed"),
        ({"prior_mean": lambda x, u: x.float()}, "float32"),
        ({"prior_mean": lambda x, u: x.log()}, "not finite at the state"),
        ({"prior_mean": lambda x, u: x - x.mean(0)}, "another batch"),
        ({"prior_mean": 3}, "must be one of"),
        ({"kernel": kernels.MaternKernel()}, "must be a function"),
        ({"kernel": kernels.MaternKernel}, r"kernel\(3\) failed"),
        ({"kernel": lambda size: matern(size + 1)}, r"kernel\(3\) failed"),
        ({"kernel": lambda size: kernels.RBFKernel(batch_shape=torch.Size([2]))}, "no batch"),
        ({"kernel": [matern] * 3}, "lists 3 functions"),
    ],
)
def test_bad_code_is_refused_with_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        stc.GPDynamics.fit(pendulum_data(12), **options)
