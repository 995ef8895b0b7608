import contextlib
import dataclasses
import warnings

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are

import torch_stc as stc
from tests.helpers import QUICK, linear_data, pendulum_data, uniform
from torch_stc.control.holds import spaced_holds
from torch_stc.planning.lq_design import LQDesign


def riccati_gain(A, B, Q, R, hold):
    """The optimal gain for an input held over several steps, each of them charged."""
    n, p = B.shape
    step = np.block([[A, B], [np.zeros((p, n)), np.eye(p)]])
    powers = [np.linalg.matrix_power(step, k)[:n] for k in range(1, hold + 1)]
    W = sum(power.T @ Q @ power for power in powers)
    W[n:, n:] += hold * R
    Am, Bm = powers[-1][:, :n], powers[-1][:, n:]
    P = solve_discrete_are(Am, Bm, W[:n, :n], W[n:, n:], s=W[:n, n:])
    return np.linalg.solve(W[n:, n:] + Bm.T @ P @ Bm, Bm.T @ P @ Am + W[n:, :n])


@pytest.mark.parametrize(
    ("A", "B", "hold", "effort", "limit"),
    [
        ([[1, 0.1], [0.2, 1]], [[0], [0.1]], 1, 0.1, 20),
        ([[1, 0.1], [0.2, 1]], [[0], [0.1]], 4, 0.0, 20),
        ([[1, 0.1], [0.2, 1]], [[0], [0.1]], 3, 0.1, 4),  # saturated in the corners of the region only
        ([[1.05, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 1]], [[0.1, 0], [0, 0], [0.05, 0.1]], 5, 0.5, 20),
    ],
)
def test_a_linear_plant_gets_the_riccati_gain(A, B, hold, effort, limit):
    (n, p), model = np.shape(B), stc.GPDynamics.fit(linear_data(A, B, reach=limit))
    costs = {"cost": stc.QuadraticCost(np.eye(n)), "input_cost": stc.QuadraticCost(effort * np.eye(p))}
    task = stc.Task([(-1, 1)] * n, [(-limit, limit)] * p, min_hold=hold, max_hold=hold, **costs)
    states = 0.3 * uniform(0, 30, n)
    inputs, holds = stc.MultiscalePlanner().plan(model, task)(states)
    expected = riccati_gain(np.array(A), np.array(B), np.eye(n), effort * np.eye(p), hold)
    found = -torch.linalg.lstsq(states, inputs).solution.T.numpy()
    assert np.abs(found - expected).max() < 0.02 * np.abs(expected).max()
    assert holds.unique().tolist() == [hold]


def test_it_beats_periodic_control_on_the_pendulum(controller):
    run = stc.simulate(stc.plants.Pendulum(), controller)
    assert run.messages <= 12
    assert run.total() < 6.92  # LQR on the true model costs 3.92, and 3 for its ten messages
    assert run.late_error() <= 0.005


def test_the_cost_to_go_is_about_what_a_run_then_costs(controller):
    run = stc.simulate(stc.plants.Pendulum(), controller)
    extra = run.state_cost() + 0.3 * (run.messages - run.holds.sum() / 10)
    assert controller.cost_to_go(run.states[:1]).item() == pytest.approx(extra.item(), rel=0.15)


def test_noise_and_uncertainty_shorten_the_holds(model, task):
    def resting_hold(model):
        return QUICK.plan(model, dataclasses.replace(task, message_cost=0.05))([0, 0])[1]

    noisy = stc.GPDynamics.fit(pendulum_data(200, noise=0.05))
    unsure = stc.GPDynamics(model.transitions, stc.Hyperparameters(np.full((2, 3), 0.5), [0.02] * 2, [1e-8] * 2))
    assert resting_hold(model) == 10
    assert resting_hold(noisy) <= 5
    assert resting_hold(unsure) <= 7


def test_an_input_cost_moves_the_rest_to_the_cheapest_equilibrium():
    # At rest x = u, so (x − 0.8)² + u² is least at 0.4.
    square = stc.QuadraticCost([[1.0]])
    task = stc.Task([(-1, 1)], [(-2, 2)], setpoint=[0.8], cost=square, input_cost=square)
    controller = QUICK.plan(stc.GPDynamics.fit(linear_data([[0.8]], [[0.2]])), task)
    run = stc.simulate(stc.plants.from_numpy(lambda x, u: 0.8 * x + 0.2 * u), controller, initial_state=[-1])
    assert run.states[-1].item() == pytest.approx(0.4, abs=0.01)


def test_a_polynomial_cost(model, task):
    quartic = dataclasses.replace(task, cost=stc.PolynomialCost({(4, 0): 1.0, (0, 4): 1.0}))
    assert stc.simulate(stc.plants.Pendulum(), QUICK.plan(model, quartic)).late_error() < 0.1


@pytest.mark.parametrize(
    "change", [{"setpoint": [0, 0.5]}, {"setpoint": [1.2, 0], "input_bounds": [(-0.5, 0.5)]}], ids=["moving", "weak"]
)
@pytest.mark.filterwarnings("ignore::torch_stc.ConvergenceWarning")
@pytest.mark.slow
def test_a_setpoint_that_cannot_be_held_is_reported(model, task, change):
    with pytest.warns(stc.SetpointWarning, match="no input within input_bounds holds the setpoint"):
        QUICK.plan(model, dataclasses.replace(task, **change))


def test_an_unknown_resting_input_is_found_without_a_warning(model, task):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        controller = QUICK.plan(model, dataclasses.replace(task, setpoint=[0.5, 0]))
    assert controller([0.5, 0])[0].item() == pytest.approx(-np.sin(0.5), abs=2e-3)


@pytest.mark.filterwarnings("ignore::torch_stc.ConvergenceWarning")
@pytest.mark.parametrize("growth", [1.0, 1.1, 30.0])
@pytest.mark.slow
def test_a_plant_that_no_input_reaches_still_gets_finite_decisions(growth):
    model = stc.GPDynamics.fit(linear_data([[growth]], [[0.0]]))
    with pytest.warns(stc.RunWarning, match="does not reach") if growth > 1 else contextlib.nullcontext():
        input, hold = QUICK.plan(model, stc.Task([(-1, 1)], [(-1, 1)], initial_state=[0.5], max_hold=40))([0.5])
    assert abs(input.item()) <= 1
    assert 1 <= hold <= 40


def test_running_out_of_rounds_is_reported(model, task):
    with pytest.warns(stc.ConvergenceWarning, match="raise max_iterations"):
        stc.MultiscalePlanner(resolution=64, max_iterations=1).plan(model, task)


def test_a_plan_too_large_is_refused(model, task):
    with pytest.raises(ValueError, match="GB of memory.*lower resolution or max_hold"):
        stc.MultiscalePlanner().plan(model, dataclasses.replace(task, max_hold=10**6))


@pytest.mark.parametrize(("low", "high"), [(1, 1), (1, 6), (1, 7), (1, 100), (20, 27)])
def test_spaced_holds_are_distinct_and_include_both_limits(low, high):
    holds = spaced_holds(low, high, 6)
    assert (holds[0], holds[-1], len(set(holds))) == (high, low, min(6, high - low + 1))


@pytest.mark.parametrize("current_weight", [0, 1, 3])
@pytest.mark.slow
def test_a_slow_plant_at_a_limit_neither_stalls_nor_chatters(current_weight, tmp_path):
    """A motor whose speed takes a hundred holds to arrive, on the most current that is allowed."""
    A, B = np.array([[1, 0.0014], [-0.4, 0.92]]), np.array([[0.001], [1.44]])
    limits, cost = [(-np.inf, np.inf), (-0.95, 0.95)], stc.SaturatingCost(np.diag([1, current_weight]))
    task = stc.Task([(-1, 1)] * 2, [(-1, 1)], initial_state=[-1, 0], state_limits=limits, cost=cost)
    QUICK.plan(stc.GPDynamics.fit(linear_data(A, B)), task).save(tmp_path / "motor.pt")
    controller = stc.Controller.load(tmp_path / "motor.pt")
    run = stc.simulate(stc.plants.from_numpy(lambda x, u: A @ x + B @ u), controller, steps=300)
    assert run.states[-1, 0] > -0.7
    assert run.messages < 40
    assert run.breach() == 0


def test_a_plan_that_gets_nowhere_on_its_own_model_says_so():
    """The input holds the setpoint, but cannot lift the plant out of the dip that it starts in."""
    x, u = uniform(0, 120, 2).split(1, 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, x - 0.3 * x * (x - 0.4) * (x - 0.9) + 0.003 * u))
    with pytest.warns(stc.RunWarning, match="does not reach the setpoint"):
        QUICK.plan(model, stc.Task([(-1, 1)], [(-1, 1)], initial_state=[0.9]))


def test_the_cost_to_go_stays_positive_where_an_unstable_mode_is_hardly_reached():
    A, B = np.diag([4.4, 0.03, 0.01]) + 0.5 * np.eye(3, k=1), [[-0.1143], [1.0], [0.0]]
    task = stc.Task([(-1, 1)] * 3, [(-1, 1)])
    value = QUICK.quick_plan(stc.GPDynamics.fit(linear_data(A, B)), task, None).value
    assert value(uniform(0, 500, 3)).min() > 0


def test_an_input_with_a_dead_zone_is_linearised_by_its_secant():
    """x' = 0.9 x + 0.2 u, but the first 0.1 of the input does nothing. Over ±0.3 that is a slope of 0.2 × 2 / 3."""
    x, u = uniform(0, 200, 2).split(1, 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, 0.9 * x + 0.2 * torch.nn.functional.softshrink(u, 0.1)))
    design = LQDesign.of(model, stc.Task([(-1, 1)], [(-1, 1)]), 10, 6)
    assert model.linearise([0], [0])[1].item() < 0.05
    assert design.equilibrium.jacobian[0].tolist() == pytest.approx([0.9, 0.4 / 3], abs=0.02)


def test_too_many_inputs_are_refused_by_their_number():
    with pytest.raises(ValueError, match="40 inputs.*GB of memory"):
        stc.Learner(stc.Task([(-1, 1)] * 10, [(-1, 1)] * 40))
