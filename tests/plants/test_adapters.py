import math

import control
import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torch_stc as stc

A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1.5]])
FLOW = expm(0.1 * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
CONTINUOUS = control.ss(A, B, [[1, 0]], 0)


def linear_module():
    module = torch.nn.Module()
    module.layer = torch.nn.Linear(3, 2, bias=False)
    module.layer.weight.data = torch.tensor(FLOW, dtype=torch.float32)
    module.forward = lambda x, u: module.layer(torch.cat([x, u]))
    return module


PLANTS = {
    "numpy": lambda: stc.plants.from_numpy(lambda x, u: FLOW @ np.concatenate([x, u])),
    "torch": lambda: stc.plants.from_torch(lambda x, u: torch.from_numpy(FLOW) @ torch.cat([x, u])),
    "float32 module": lambda: stc.plants.from_torch(linear_module()),
    "ode": lambda: stc.plants.from_ode(lambda x, u: A @ x + B @ u, 0.1),
    "continuous": lambda: stc.plants.from_control(CONTINUOUS, dt=0.1),
    "discrete": lambda: stc.plants.from_control(CONTINUOUS.sample(0.1)),
    "nonlinear continuous": lambda: stc.plants.from_control(
        control.nlsys(lambda t, x, u, params: params["A"] @ x + B @ u, states=2, inputs=1, params={"A": A}), dt=0.1
    ),
    "nonlinear discrete": lambda: stc.plants.from_control(
        control.nlsys(lambda t, x, u, params: FLOW @ np.concatenate([x, u]), states=2, inputs=1, dt=0.1)
    ),
}


@pytest.mark.parametrize("kind", PLANTS)
def test_every_adapter_follows_the_matrix_exponential(kind):
    plant, expected = PLANTS[kind](), np.array([1, -0.5])
    assert isinstance(plant, stc.Plant)
    plant.reset(expected)
    for input in (0.3, -1, 2):
        expected = FLOW @ np.append(expected, input)
        assert plant.step([input]).tolist() == pytest.approx(expected, abs=1e-6)


def test_a_function_that_works_in_place_spoils_no_record():
    def f(x, u):
        x += u
        u *= 0
        return x

    run = stc.simulate(stc.plants.from_numpy(f), lambda x: ([1.0], 3), steps=3, initial_state=[0])
    assert run.states.flatten().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("f", "start", "expected"),
    [
        (lambda x, u: -1e7 * (x - u), 5.0, 1.0),
        (lambda x, u: -x, 1e-12, 1e-12 / math.e),
        (lambda x, u: u, 0.0, 1.0),
    ],
    ids=["stiff", "tiny units", "from zero"],
)
def test_hard_equations(f, start, expected):
    plant = stc.plants.from_ode(f, 1.0)
    plant.reset([start])
    assert plant.step([1]).item() == pytest.approx(expected, rel=1e-7, abs=0)


def test_dry_friction_does_not_hang():
    plant = stc.plants.from_ode(lambda x, u: u - np.sign(x), 1.0)
    plant.reset([0.1])
    assert abs(plant.step([0.5])) < 1e-3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_escaping_solution_is_not_finite():
    plant = stc.plants.from_ode(lambda x, u: x**3, 1.0)
    plant.reset([5])
    assert not plant.step([0]).isfinite().any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: stc.plants.from_control(CONTINUOUS), ValueError, "pass dt"),
        (lambda: stc.plants.from_control(CONTINUOUS.sample(0.1), dt=0.2), ValueError, "already sampled"),
        (lambda: stc.plants.from_control(control.tf(1, [1, 1]), dt=1), TypeError, "control.ss"),
        (lambda: stc.plants.from_ode(np.add, 0), ValueError, "dt must be"),
        (lambda: stc.plants.from_numpy(3), TypeError, "function"),
        (lambda: PLANTS["numpy"]().reset(), ValueError, "no start of its own"),
        (lambda: PLANTS["numpy"]().step([0]), RuntimeError, "reset before step"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_fast_resonance_is_sampled_exactly():
    rate = 2 * np.pi * 2000
    system = control.ss([[0, 1], [-(rate**2), -0.04 * rate]], [[0], [rate**2]], np.eye(2), 0)
    plant = stc.plants.from_control(system, dt=0.1)
    plant.reset([0, 0])
    assert plant.step([1]).tolist() == pytest.approx([1, 0], abs=1e-5)


def test_a_derivative_may_mix_numbers_and_arrays():
    plant = stc.plants.from_ode(lambda x, u: [x[1], -x[0] + u], 0.1)
    plant.reset([1, 0])
    assert plant.step([0]).tolist() == pytest.approx([np.cos(0.1), -np.sin(0.1)])


def test_an_unspecified_time_base_is_named():
    with pytest.warns(stc.DataWarning, match="taken as discrete"):
        plant = stc.plants.from_control(control.ss(0.5, 1, 1, 0, None))
    plant.reset([2])
    assert plant.step([1]).item() == 2
