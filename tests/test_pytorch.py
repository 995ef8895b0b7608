"""Models and controllers inside other PyTorch code: modes, parents, state dicts and transforms."""

import copy
import pickle

import gpytorch
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, heater_data, heater_task

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")
POINT = torch.tensor([[50.0, 50.0]], dtype=torch.float64)


@pytest.fixture
def heater():
    return stc.GPDynamics.fit(heater_data())


@pytest.mark.parametrize("name", ["input_transform", "outcome_transform"])
def test_a_gp_with_botorchs_transforms_is_refused(heater, name):
    class Standardize(torch.nn.Module):
        pass

    setattr(heater.gps[0], name, Standardize())
    with pytest.raises(ValueError, match=f"the {name} Standardize"):
        stc.GPDynamics.from_gpytorch(heater.gps)


@pytest.mark.parametrize(
    "predict",
    [
        lambda model, point: model.predict(point[:, :1], point[:, 1:]).mean,
        lambda model, point: model.propagate(stc.Gaussian([50.0], [[1.0]]), point[:, 1:]).mean,
        lambda model, point: model.gps[0](point).mean,
    ],
    ids=["predict", "propagate", "gp"],
)
def test_inference_mode_leaves_nothing_behind(heater, predict):
    with torch.inference_mode():
        predict(heater, POINT)
    point = POINT.clone().requires_grad_()
    predict(heater, point).sum().backward()
    assert point.grad[0, 1].item() == pytest.approx(0.03, abs=1e-4)


def test_a_run_may_begin_in_inference_mode(oven):
    with torch.inference_mode():
        first = oven.controller.start()
        first([30.0])
    second = oven.controller.start()
    second([30.0])
    assert all(map(torch.equal, first([40.0]), second([40.0])))


@pytest.mark.parametrize("count", [60, 25])
def test_a_state_dict_keeps_parameters_and_hooks(heater, count):
    source, calls, before = stc.GPDynamics.fit(heater_data(count)), [], list(heater.parameters())
    heater.register_forward_hook(lambda *_: calls.append("model"))
    heater.gps[0].covar_module.register_state_dict_pre_hook(lambda *_: calls.append("kernel"))
    heater.load_state_dict(copy.deepcopy(source.state_dict()))
    assert list(map(id, heater.parameters())) == list(map(id, before))
    assert torch.equal(heater([30], [10]).covariance, source([30], [10]).covariance)
    assert torch.equal(heater.gps[0](POINT).mean, source.gps[0](POINT).mean)
    heater.state_dict()
    assert set(calls) == {"model", "kernel"}


def test_a_state_dict_of_another_size_and_with_an_observer_loads(heater, oven):
    own = copy.deepcopy(heater.state_dict())
    heater.load_state_dict(oven.model.state_dict())
    assert heater.observer.order == len(heater.gps) == 2
    heater.load_state_dict(own)
    assert heater.observer is None
    assert heater([50], [50]).mean.item() == pytest.approx(50)


@pytest.mark.parametrize(
    "copied", [lambda parent: parent, copy.deepcopy, lambda parent: pickle.loads(pickle.dumps(parent))]
)
def test_frozen_parameters_stay_frozen(heater, copied):
    parent = torch.nn.Sequential(heater)
    assert all(parameter.requires_grad for parameter in parent.train().parameters())
    parent = copied(parent.eval().requires_grad_(False))
    assert not any(parameter.requires_grad for parameter in parent.train().parameters())
    assert all(parameter.requires_grad for parameter in parent.requires_grad_(True).eval().train().parameters())


def test_one_frozen_parameter_stays_frozen(heater):
    heater.gps[0].likelihood.raw_noise.requires_grad = False
    frozen = [name for name, parameter in heater.train().named_parameters() if not parameter.requires_grad]
    assert frozen == ["gps.0.likelihood.noise_covar.raw_noise"]


def test_moving_drops_gpytorchs_cache(heater):
    heater.gps[0](POINT)
    assert isinstance(
        heater.gps[0].prediction_strategy, gpytorch.models.exact_prediction_strategies.DefaultPredictionStrategy
    )
    assert heater.to("meta").gps[0].prediction_strategy is None


@pytest.mark.parametrize("changes", [{}, {"state_limits": [(-torch.inf, 47)], "input_levels": [range(0, 101, 5)]}])
@pytest.mark.slow
def test_a_distilled_controller_can_be_mapped_and_exported(heater, changes):
    small = QUICK.plan(heater, heater_task(max_hold=4, **changes)).distil()
    first, second = torch.tensor([[30.0], [45.0]]), torch.tensor([[46.5], [70.0], [20.0]])
    exported = torch.export.export(small, (first,), dynamic_shapes=({0: torch.export.Dim("plants")},)).module()
    for states in (first, second, first[:1]):
        torch.testing.assert_close(torch.vmap(small)(states), small(states))
        torch.testing.assert_close(exported(states), small(states))


def test_a_simulation_calls_the_forward_hooks_of_a_controller_without_memory(controller):
    hooked, holds = copy.deepcopy(controller), []
    hooked.register_forward_hook(lambda _, __, decision: holds.append(int(decision[1])))
    assert stc.simulate(stc.plants.Pendulum(), hooked).holds.tolist() == holds


def test_a_distilled_input_is_differentiable_in_the_state_and_the_weights(distilled, tmp_path):
    small, state = copy.deepcopy(distilled), torch.tensor([0.2, -0.1], dtype=torch.float64)
    assert not small(state)[0].requires_grad
    assert torch.autograd.gradcheck(lambda x: small(x)[0], state.clone().requires_grad_())
    before = small.requires_grad_()(state)[0]
    before.backward()
    with torch.no_grad():
        size = sum(each.grad.square().sum() for each in small.parameters())
        for each in small.parameters():
            each += 0.01 * each.grad / size
    small.save(tmp_path / "trained.pt")
    for each in (small, small.start(), stc.Controller.load(tmp_path / "trained.pt")):
        assert (each(state)[0] - before).item() == pytest.approx(0.01)
    small.export_c(tmp_path, name="trained")
