"""A user's torch function as a cost."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import torch_stc as stc
from tests.helpers import QUICK, Heater, Oven, heater_data, heater_task, random_covariance, uniform

COSTS = {
    "quadratic": lambda e: 0.01 * (e**2).sum(-1),
    "absolute": lambda e: 0.05 * e.abs().sum(-1),
    "flat at rest": lambda e: 0.02 * (e.abs() - 3).relu().square().sum(-1),
    "least elsewhere": lambda e: 1e-3 * ((e - 8) ** 4).sum(-1),
    "lopsided": lambda e: 0.1 * ((e / 4).exp() - e / 4 - 1).sum(-1),
    "undefined far off": lambda e: -0.5 * ((e + 31) / 31).log().sum(-1) + e.sum(-1) / 50,
}


def energy(u):
    return 1e-3 * (u[..., 0] + 1) ** 1.2


@pytest.fixture(scope="module")
def heater():
    return stc.GPDynamics.fit(heater_data())


@pytest.mark.parametrize("n", [1, 2, 4, 9])
def test_its_expectation_agrees_with_the_closed_form(n):
    closed = stc.SaturatingCost(random_covariance(0, n, n**-0.5))
    task = stc.Task([(-1, 1)] * n, [(-1, 1)], cost=lambda e: closed(e))
    beliefs = stc.Gaussian(uniform(1, 3, n), random_covariance(2, n, 0.5 * n**-0.5, rank=max(n - 1, 1)))
    torch.testing.assert_close(task.cost.expected(beliefs), closed.expected(beliefs), atol=1e-3, rtol=0)
    torch.testing.assert_close(
        task.cost.expectation(*vars(beliefs).values()), closed.expected(beliefs), atol=5e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda e: e**2, r"returned shape \(512, 1\)"),
        (lambda e: (e**2).sum(), r"returned shape \(\)"),
        (lambda e: (e**2).sum(1), r"returned shape \(5, 1\)"),
        (lambda e: 1.0, "returned a float"),
        (lambda e: e[..., 1], "failed on"),
        (lambda e: np.square(e.numpy()).sum(-1), "in torch"),
        (lambda e: e.sqrt().sum(-1), "gives nan"),
        (lambda e: e.abs().log().sum(-1), r"gives -inf at \(0\)"),
        (lambda e: (e > 1).double().sum(-1), "not differentiable"),
        (lambda e: (e - e.mean()).sum(-1), "another batch"),
    ],
)
def test_a_bad_one_is_refused_with_the_task(cost, message):
    with pytest.raises(ValueError, match=message):
        heater_task(cost=cost)


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("input_cost", [None, energy])
def test_it_rests_where_the_cost_is_least_and_sleeps_there(heater, name, input_cost):
    task = heater_task(cost=COSTS[name], input_cost=input_cost, max_hold=30)

    def at_rest(x):
        return float(task.cost([x - 45])) + (float(task.input_cost([(x - 20) / 0.6])) if input_cost else 0)

    run = stc.simulate(Heater(), QUICK.plan(heater, task), steps=300)
    least = minimize_scalar(at_rest, bounds=(20, 80), method="bounded").fun
    assert at_rest(float(run.states[-60:].mean())) < least + 0.3 * task.message_cost
    assert (run.message_steps > 120).sum() <= 7


def test_it_controls_as_the_closed_form_does(model):
    plant, weight = stc.plants.Pendulum(), torch.tensor([1.0, 0.2], dtype=torch.float64)
    tasks = (plant.task(cost=cost) for cost in (lambda e: e**2 @ weight, stc.QuadraticCost(weight.diag())))
    own, closed = (stc.simulate(plant, QUICK.plan(model, task), seed=0).total() for task in tasks)
    assert own == pytest.approx(closed, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "wake"), [("absolute", False), ("flat at rest", False), ("least elsewhere", True)])
def test_it_wastes_no_messages_through_noise_and_loads(oven, name, wake):
    task = Oven.task(cost=COSTS[name], max_hold=40, wake=wake, message_cost=0.1, initial_state=[50])

    def total(controller):
        return sum(stc.simulate(Oven(15, since), controller, steps=240, seed=0).total() for since in (81, 94, 107))

    # Where nothing that the data showed would cost anything, only hindsight sends sooner than it must.
    holds = (40,) if name == "flat at rest" else (10, 20, 40)
    rivals = (stc.baselines.periodic_lqr(oven.model, task, hold=hold) for hold in holds)
    assert total(QUICK.plan(oven.model, task)) < 1.25 * min(map(total, rivals))


def test_a_module_is_copied_and_computes_in_float64(heater):
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, 0.1)

    class Own(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = layer

        def forward(self, e):
            return self.layer(e).square().sum(-1)

    controller = QUICK.plan(heater, heater_task(cost=Own()))
    before = controller([30.0])
    torch.nn.init.constant_(layer.weight, 5.0)
    assert controller.float()([30.0]) == before
    assert layer.weight.dtype == torch.float32


def test_a_file_holds_no_code_and_says_what_is_missing(tmp_path):
    path, code = tmp_path / "own.pt", {"cost": COSTS["lopsided"], "input_cost": energy}
    learner = stc.Learner(heater_task(**code), planner=QUICK).fit(heater_data())
    learner.save(path)
    for load in (stc.Learner.load, stc.Controller.load):
        with pytest.raises(ValueError, match="Pass input_cost= to load"):
            load(path, cost=code["cost"])
        with pytest.raises(ValueError, match="cost= gives other values"):
            load(path, **code | {"cost": COSTS["absolute"]})
    other = copy.deepcopy(learner.controller)
    other.load_state_dict(learner.controller.state_dict())
    for each in (stc.Learner.load(path, **code).controller, stc.Controller.load(path, **code), other):
        assert each([30.0]) == learner.controller([30.0])
    assert replace(learner.task, max_hold=5).cost([2.0]) == learner.task.cost([2.0])


@pytest.mark.slow
def test_a_distilled_controller_needs_none(heater, tmp_path):
    small = QUICK.plan(heater, heater_task(cost=COSTS["least elsewhere"])).distil()
    small.save(tmp_path / "small.pt")
    loaded = stc.Controller.load(tmp_path / "small.pt")
    run = stc.simulate(Heater(), loaded, steps=200)
    assert float(run.states[-1]) == pytest.approx(53, abs=1)
    assert run.total(small.task) == stc.simulate(Heater(), small, steps=200).total()
    with pytest.raises(ValueError, match="Pass cost= to load"):
        run.total()


@pytest.mark.slow
def test_a_sweep_takes_it(tmp_path):
    options = {"message_costs": [0.01], "seeds": [0], "episodes": 2, "planner": QUICK, "folder": tmp_path}
    for _ in range(2):
        result = stc.sweep(Heater(), heater_task(cost=COSTS["absolute"]), progress=False, **options)
        assert result.controller(0.01, 0)([45.0])[1] == 10
