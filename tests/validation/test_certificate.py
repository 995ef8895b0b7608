import numpy as np
import pytest
import torch
from scipy.stats import beta, kstest

import torch_stc as stc
from tests.helpers import QUICK, heater_data, heater_step, heater_task, uniform
from torch_stc.validation.certificate import RISK, runs_needed
from torch_stc.validation.regions import Region

# Under x' = 1.2 x + 0.1 u with |u| ≤ 1, exactly the starts with |x| < 0.5 can be brought back.
TASK = stc.Task([(-1, 1)], [(-1, 1)], initial_state=[0.2], max_hold=5)


def unstable(x, u):
    return 1.2 * x + 0.1 * u


def certificate(count, noise):
    x, u = uniform(0, count, 2).split(1, 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, unstable(x, u) + noise * uniform(1, count, 1)))
    return stc.certify(model, QUICK.plan(model, TASK), steps=40)


@pytest.fixture(scope="module")
def sure():
    return certificate(60, 1e-4)


def test_the_region_is_most_of_the_true_one_and_no_more(sure):
    states = torch.linspace(-1, 1, 401).double()[:, None]
    assert 0.38 < states[sure.contains(states)].abs().max() <= 0.5
    assert sure.share == pytest.approx(float(sure.contains(states).double().mean()), abs=0.03)
    assert (sure.error < 0.05, 1 <= sure.shortest_hold <= 5, sure.runs >= runs_needed(0.025)) == (True,) * 3
    assert sure.contains([[[0.1]], [[np.nan]], [[7]]]).tolist() == [[True], [False], [False]]
    assert "at 95% confidence" in str(sure)
    assert "It assumes" in str(sure)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning", "ignore::torch_stc.ConvergenceWarning")
def test_with_few_noisy_data_it_is_empty():
    empty = certificate(5, 0.2)
    assert (empty.share, empty.error, empty.contains([0.0]).item()) == (0, None, False)
    assert "Learn from more data" in str(empty)
    assert "empty" in empty.plot().axes[0].get_title()


@pytest.mark.parametrize("doubt", [0.25, 0.025, 1e-4])
def test_the_count_of_runs_is_that_of_two_order_statistics(doubt):
    count = runs_needed(doubt)
    assert beta(2, count - 1).sf(RISK) <= doubt < beta(2, count - 2).sf(RISK)


def test_the_bound_holds_for_the_worst_of_two_scores():
    """Two independent uniform scores are the worst case: a new run breaks either with chance 1 − max₁ max₂."""
    scores = np.random.default_rng(0).random((2000, runs_needed(0.25), 2))
    assert np.mean(1 - scores.max(1).prod(1) > RISK) == pytest.approx(0.25, abs=0.03)


def test_a_thin_region_in_six_states_is_sampled_uniformly():
    task, stretch = stc.Task([(-1, 1)] * 6, [(-1, 1)]), torch.tensor([1.0, 2, 5, 10, 20, 50]).double()
    random, whole = np.random.default_rng(0), Region.whole(task, lambda x: (x * stretch).norm(dim=1))
    region = whole.below(0.5, 1.0, random)
    sample = region.sample(2000, random)
    assert region.level == pytest.approx(0.5, rel=0.02)
    # In a ball of six dimensions, the sixth power of the radius is uniform.
    assert kstest((sample.values / region.level) ** 6, "uniform").pvalue > 0.01
    assert sample.share == pytest.approx(np.pi**3 / 6 * region.level**6 / float(stretch.prod()) / 64, rel=0.1)


@pytest.mark.slow
def test_it_takes_an_observer_a_window_and_a_controller_without_a_value(oven, waking_oven, distilled_oven):
    for controller in (waking_oven, distilled_oven):
        found = stc.certify(oven.model, controller, confidence=0.5, steps=100)
        assert found.contains([[40.0], [55]]).all()
        assert "hidden states" in str(found)


@pytest.mark.slow
def test_it_takes_equations_limits_a_band_and_a_link():
    task = heater_task(band=[(40, 46)], state_limits=[(-np.inf, 60)], loss=0.1, delay=1, max_hold=20)
    controller = stc.baselines.periodic_lqr(heater_step, heater_task(), hold=10)
    assert stc.certify(heater_step, controller, confidence=0.5, steps=80).share == 1
    found = stc.certify(heater_step, QUICK.plan(heater_step, task), confidence=0.01, steps=60)
    assert found.contains([[30.0], [65]]).tolist() == [True, False]
    assert "keeps state_limits" in str(found).replace("\n", " ")


def test_bad_arguments_are_refused(model, controller):
    for options, message in (({"confidence": 1}, "below 1"), ({"steps": 10**6}, "limit"), ({"tolerance": 0}, "above")):
        with pytest.raises(ValueError, match=message):
            stc.certify(model, controller, **options)
    with pytest.raises(TypeError, match="must be a Controller"):
        stc.certify(controller, model)
    with pytest.raises(ValueError, match="1 states"):
        stc.certify(stc.GPDynamics.fit(heater_data(20)), controller)


def test_the_cost_to_go_takes_any_batch_and_passes_gradients(controller, controllers, oven):
    states = uniform(0, 3, 4, 2).requires_grad_()
    values = controller.cost_to_go(states)
    assert values.shape == (3, 4)
    assert controller.cost_to_go([0, 0]).item() == pytest.approx(0, abs=1e-4)
    assert (torch.autograd.grad(values.sum(), states)[0] * states).sum() > 0
    assert oven.controller.cost_to_go([[20.0], [49]]).diff() < 0
    with pytest.raises(TypeError, match="no value function"):
        controllers["periodic"].cost_to_go([0, 0])


def test_the_claim_is_in_the_plants_units():
    task = heater_task(state_names=["°C"])
    model = stc.GPDynamics.fit(heater_data(30) + stc.Transitions([[45.0]], [[40.0]], [[45.2]]))
    found = stc.certify(model, QUICK.plan(model, task), confidence=0.01, steps=60, tolerance=0.5)
    assert found.deviation.item() == pytest.approx(35 * found.error)
    assert f"within {35 * found.error:.3g} in °C of its goal" in " ".join(str(found).split())


def test_the_extent_of_a_norm_is_that_of_its_ellipse():
    weight = torch.tensor([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 0]]).double()
    task, directions = stc.Task([(-3, 3)] * 3, [(-1, 1)], cost=stc.QuadraticCost(weight)), uniform(0, 20_000, 3)
    on_the_ellipse = 0.2 * directions / task.norm(directions)[:, None]
    assert task.extent(0.2).tolist() == pytest.approx([*on_the_ellipse.abs().amax(0)[:2].tolist(), np.inf], rel=1e-3)
