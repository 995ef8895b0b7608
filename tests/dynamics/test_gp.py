import copy

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, means

import torch_stc as stc
from tests.helpers import QUICK, pendulum_data, pendulum_step, same_decisions, uniform

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")
QUERIES = uniform(3, 20, 3)


class Users(gpytorch.models.ExactGP):
    def __init__(self, points, targets, mean, kernel, likelihood=None):
        super().__init__(points, targets, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Scaling(Users):
    def forward(self, x):
        return super().forward(2 * x)


def train(gp, rounds):
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp.train())
    optimiser = torch.optim.Adam(gp.parameters(), 0.2)
    for _ in range(rounds):
        optimiser.zero_grad()
        (-evidence(gp(*gp.train_inputs), gp.train_targets)).backward()
        optimiser.step()
    return gp.eval()


def users(mean=means.ZeroMean, kernel=kernels.RBFKernel, kind=Users):
    data = pendulum_data(60)
    points = torch.cat([data.states, data.inputs], 1)
    return [kind(points, targets, mean(), kernel()).double() for targets in data.next_states.T]


def assert_agree(model, gps, queries=QUERIES, tolerance=1e-6):
    found = model.predict(queries[:, :2], queries[:, 2:])
    with torch.no_grad():
        expected = [gp.likelihood(gp(queries)) for gp in gps]
        torch.testing.assert_close(found.mean, torch.stack([each.mean for each in expected], 1), rtol=0, atol=tolerance)
        torch.testing.assert_close(
            found.variance, torch.stack([each.variance for each in expected], 1), rtol=1e-3, atol=0
        )


def test_predictions_and_plans_follow_a_users_training(task):
    model = stc.GPDynamics(pendulum_data(60, noise=0.02), stc.Hyperparameters(np.ones((2, 3)), [1, 1], [0.1, 0.1]))
    before, plan = model.hyperparameters, QUICK.plan(model, task)
    for gp in model.gps:
        train(gp, 25)
    assert (model.hyperparameters.noise_variances < before.noise_variances / 10).all()
    assert_agree(model, model.gps)
    assert not same_decisions(plan, QUICK.plan(model, task))


def test_they_hold_the_data_too(model):
    model, data = copy.deepcopy(model), pendulum_data(30, seed=4)
    for gp, targets in zip(model.gps, data.next_states.T, strict=True):
        gp.set_train_data(torch.cat([data.states, data.inputs], 1), targets, strict=False)
    assert torch.equal(model.transitions.states, data.states)
    assert_agree(model, model.gps)


@pytest.mark.parametrize("reach", [0.4, 1.0])
def test_they_agree_with_angles(reach):
    x, u = (uniform(0, 150, 3) * torch.tensor([reach * np.pi, 2, 1])).split([2, 1], 1)
    reached = pendulum_step(x, u)
    reached[:, 0] = torch.atan2(reached[:, 0].sin(), reached[:, 0].cos())
    model = stc.GPDynamics.fit(stc.Transitions(x, u, reached), angles=[0])
    assert_agree(model, model.gps, QUERIES * torch.tensor([7.0, 1, 1]), 1e-5)


def test_the_evidence_of_many_points_is_exact():
    gp = stc.GPDynamics.fit(pendulum_data(1000)).gps[1].train()
    prior = gp(*gp.train_inputs)
    noisy = prior.covariance_matrix + gp.likelihood.noise * torch.eye(1000)
    expected = torch.distributions.MultivariateNormal(prior.mean, noisy).log_prob(gp.train_targets) / 1000
    found = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)(prior, gp.train_targets)
    assert found.item() == pytest.approx(expected.item(), abs=1e-4)


@pytest.mark.parametrize("mean", [means.ZeroMean, means.ConstantMean, lambda: means.LinearMean(3)])
@pytest.mark.parametrize("kernel", [kernels.RBFKernel, lambda: kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=3))])
def test_a_users_gps_become_a_model(mean, kernel):
    gps = [train(gp, 5) for gp in users(mean, kernel)]
    assert_agree(stc.GPDynamics.from_gpytorch(gps), gps)


@pytest.mark.parametrize(
    "kernel", [kernels.MaternKernel, lambda: kernels.ScaleKernel(kernels.RBFKernel()) + kernels.LinearKernel()]
)
def test_gps_with_any_kernel_keep_their_posterior(kernel):
    gps = users(kernel=kernel)
    assert_agree(stc.GPDynamics.from_gpytorch(gps), [gp.eval() for gp in gps])


@pytest.mark.parametrize(
    ("gps", "message"),
    [
        (lambda: users(kind=Scaling), "does more than"),
        (lambda: users() * 2, "4 GPs need 4 states"),
        (lambda: [], "empty"),
    ],
)
def test_other_gps_are_refused_with_the_reason(gps, message):
    with pytest.raises(ValueError, match=message):
        stc.GPDynamics.from_gpytorch(gps())


def test_a_state_dict_carries_the_sources_behaviour(model, task, controllers):
    other = stc.GPDynamics.fit(pendulum_data(120, seed=9, noise=0.05))
    controller = QUICK.plan(other, stc.plants.Pendulum().task(message_cost=0.001))
    controller.load_state_dict(controllers["multiscale"].state_dict())
    other.load_state_dict(model.state_dict())
    assert same_decisions(controller, controllers["multiscale"])
    assert torch.equal(other.predict([1, 0], [0]).mean, model.predict([1, 0], [0]).mean)
