"""A user's equations with states that are not read, and their parameters."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

import torch_stc as stc
from experiments.support.compiled import Compiled
from tests.helpers import QUICK, hasty_distilling, matern, needs, same_decisions
from torch_stc.identification.identify import nominal_in
from torch_stc.identification.likelihood import Filtered
from torch_stc.identification.nominal import Knowledge
from torch_stc.identification.records import Records, Run
from torch_stc.identification.subspace import uncorrected

BLOCK, TRUE = [(20, 90)], {"heating": 0.6, "rates": [0.2, 0.06]}


class Kettle(torch.nn.Module):
    """A block in °C is heated, and radiates. Only the water beside it is read."""

    def __init__(self, heating=0.69, rates=(0.17, 0.069)):
        super().__init__()
        self.heating, self.rates = (torch.nn.Parameter(torch.tensor(each).double()) for each in (heating, rates))

    def forward(self, x, u):
        water, block = x.unbind(-1)
        loss = (block - 20) * (1 + (block - 20) / 200)
        return x + self.rates * torch.stack([block - water, self.heating * u[..., 0] - loss], -1)


class Rig:
    def __init__(self, dead_time=2, power=1.0, seed=0):
        self.true, self.dead_time, self.power = Kettle(**TRUE).requires_grad_(False), dead_time, power
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        self.state, self.on_the_way = torch.full((2,), 20.0).double(), [torch.zeros(1)] * self.dead_time
        return self.read()

    def step(self, input):
        self.on_the_way.append(self.power * torch.as_tensor(input))
        self.state = self.true(self.state, self.on_the_way.pop(0))
        return self.read()

    def read(self):
        return self.state[:1].numpy() + self.random.normal(0, 0.1)

    def log(self, steps=200):
        inputs = np.repeat(self.random.uniform(0, 100, (steps // 10, 1)), 10, 0)
        return stc.Transitions.from_series(np.array([self.reset(), *map(self.step, inputs)]), inputs)


def kettle_task(**changes):
    return stc.Task([(15, 85)], [(0, 100)], setpoint=[50], max_hold=20, **changes)


def new_learner(equations, kernel=None, **changes):
    options = {"observer": True, "prior_mean": equations, "hidden_bounds": BLOCK, "kernel": kernel}
    return stc.Learner(kettle_task(**changes), planner=QUICK, seed=0, **options)


@pytest.fixture(scope="module")
def learner():
    return new_learner(Kettle()).fit(Rig().log())


def late_error(controller, **rig):
    return float((stc.simulate(Rig(**rig), controller, steps=160).states[120:] - 50).abs().mean())


def test_the_gradient_of_the_likelihood_is_that_of_differences():
    log = Rig().log(40)
    records = Records([Run(torch.cat([log.states[:1], log.next_states]), log.inputs)], kettle_task())
    nominal = nominal_in(records, kettle_task(), Knowledge(Kettle(), torch.tensor(BLOCK).double()))
    structure, theta = uncorrected(records, nominal, 2)
    filtered = Filtered(structure, theta, records)

    def loss(step):
        return Filtered(structure, theta + step, records).loss(records.counted)

    differences = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))]
    np.testing.assert_allclose(filtered.derivatives(records.counted)[0], differences, rtol=2e-3, atol=0.02)


def test_parameters_and_the_dead_time_are_found_from_one_sensor(learner):
    assert (learner.observer.order, learner.observer.dead_time) == (2, 2)
    for name, (value, low, high) in learner.model.fitted_parameters.items():
        true = torch.tensor(TRUE[name]).double()
        assert ((value - true).abs() < high - low).all()
        assert (high - low < 0.15 * true).all()
        assert torch.equal(learner.model.prior_mean.get_parameter(name), value)
    assert "rates[1]" in str(learner.validate())


def test_hidden_states_keep_their_units(learner):
    state, input = torch.tensor([40.0, 60.0]).double(), torch.tensor([50.0]).double()
    assert learner.model.predict(state, input).mean == pytest.approx(Rig().true(state, input), abs=0.2)
    assert late_error(learner.controller) < 0.3


def test_a_file_takes_the_module_as_the_user_made_it(learner, tmp_path):
    learner.save(tmp_path / "kettle.pt")
    loaded = stc.Learner.load(tmp_path / "kettle.pt", prior_mean=Kettle())
    assert torch.equal(loaded.controller.start()([30.0])[0], learner.controller.start()([30.0])[0])
    assert torch.equal(*(each.model.fitted_parameters["rates"][1] for each in (loaded, learner)))
    with pytest.raises(ValueError, match="other parameters"):
        stc.Learner.load(tmp_path / "kettle.pt", prior_mean=lambda x, u: Kettle()(x, u).detach())


@pytest.mark.slow
def test_fixed_equations_are_corrected_in_episodes_with_windows_limits_and_a_link():
    equations, options = Kettle().requires_grad_(False), {"wake": True, "loss": 0.1, "state_limits": [(0, 55)]}
    learner = new_learner(equations, **options).learn(Rig(), episodes=2, steps=100, progress=False)
    assert (learner.model.fitted_parameters, learner.validate().reasons) == ({}, [])
    assert max(episode["breach"] for episode in learner.history) == 0
    assert late_error(learner.controller) < 0.7


@pytest.mark.slow
def test_it_adapts_with_a_kernel_and_still_loads(tmp_path):
    learner = new_learner(Kettle(), matern).fit(Rig().log())
    assert learner.adapt(Rig(power=1.7, seed=1).log(300)).adaptation.taken
    learner.save(tmp_path / "kettle.pt")
    loaded = stc.Learner.load(tmp_path / "kettle.pt", prior_mean=Kettle(), kernel=matern)
    assert all(isinstance(gp.covar_module.base_kernel, MaternKernel) for gp in loaded.model.gps)
    assert late_error(loaded.controller, power=1.7) < 0.5


@needs("cc")
@pytest.mark.slow
def test_its_c_needs_no_equations(learner, monkeypatch, tmp_path):
    hasty_distilling(monkeypatch)
    small = learner.controller.distil()
    assert late_error(small) < 0.4
    c, python = Compiled(small.export_c(tmp_path, name="own"), "own").start(), small.start()
    assert c([30.0])[0].item() == pytest.approx(python([30.0])[0].item(), abs=0.1)


def whole_states(count, noise=0.01):
    random = np.random.default_rng(0)
    x, u = torch.from_numpy(random.uniform([20, 20, 0], [80, 90, 100], (count, 3))).split(2, 1)
    return stc.Transitions(x, u, Rig().true(x, u) + torch.from_numpy(random.normal(0, noise, (count, 2))))


def test_without_an_observer_the_range_is_that_of_linear_regression():
    """The water's change is its rate times a known difference."""
    data, module = whole_states(200, noise=0.1), Kettle()
    value, low, high = (each[0] for each in stc.GPDynamics.fit(data, prior_mean=module).fitted_parameters["rates"])
    design, change = data.states.diff()[:, 0], (data.next_states - data.states)[:, 0]
    slope = design @ change / (design @ design)
    assert value.item() == pytest.approx(slope.item(), rel=1e-4)
    deviation = float((change - slope * design).std() / design.norm())
    assert float(high - low) == pytest.approx(2 * 1.645 * deviation, rel=0.03)
    assert module.rates.tolist() == Kettle().rates.tolist()


def test_a_frozen_parameter_and_a_network_stay_as_they_are():
    module = Kettle()
    module.heating.requires_grad_(False)
    assert list(stc.GPDynamics.fit(whole_states(3), prior_mean=module).fitted_parameters) == ["rates"]
    module.network = torch.nn.Linear(6, 6)
    assert stc.GPDynamics.fit(whole_states(3), prior_mean=module).fitted_parameters == {}


def test_a_learner_without_an_observer_fits_them_and_loads(tmp_path):
    task = stc.Task([(15, 85), *BLOCK], [(0, 100)], setpoint=[50, 50])
    learner = stc.Learner(task, planner=QUICK, prior_mean=Kettle()).fit(whole_states(30))
    assert learner.model.prior_mean.heating.item() == pytest.approx(0.6, rel=0.01)
    learner.save(tmp_path / "kettle.pt")
    assert same_decisions(stc.Learner.load(tmp_path / "kettle.pt", prior_mean=Kettle()).controller, learner.controller)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observer": False}, "with observer=True, or leave it out"),
        ({"prior_mean": "linear"}, "pass those as prior_mean"),
        ({"hidden_bounds": None}, "one for each of hidden_bounds"),
        ({"hidden_bounds": BLOCK * 2}, "one for each of hidden_bounds"),
        ({"hidden_bounds": [(90, 20)]}, r"hidden_bounds\[0\]"),
    ],
)
def test_bounds_that_do_not_fit_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        stc.Learner(kettle_task(), **{"observer": True, "prior_mean": Kettle(), "hidden_bounds": BLOCK} | options)
