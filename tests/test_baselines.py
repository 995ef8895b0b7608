import control
import numpy as np
import pytest

import torch_stc as stc
from tests.helpers import Heater, same_decisions, uniform

A, B = np.array([[1, 0.2], [0.2, 0.8]]), np.array([[0], [0.2]])
TASK = stc.Task([(-1, 1)] * 2, [(-50, 50)], cost=stc.QuadraticCost(np.eye(2)), input_cost=stc.QuadraticCost([[0.5]]))
# With the cost charged after the step, P here is python-control's less Q.
K, P, _ = control.dlqr(A, B, np.eye(2), 0.5)


def test_periodic_lqr_at_every_step_is_python_controls():
    states = uniform(0, 5, 2)
    inputs, holds = stc.baselines.periodic_lqr((A, B), TASK, hold=1, input_weight=0)(states)
    np.testing.assert_allclose(inputs, -states.numpy() @ K.T, rtol=1e-4)
    assert holds.tolist() == [1] * 5


def test_self_triggered_lqr_holds_exactly_while_its_lyapunov_function_falls():
    states = uniform(1, 40, 2)
    inputs, holds = stc.baselines.self_triggered_lqr((A, B), TASK, input_weight=0)(states)
    assert len(holds.unique()) > 2
    for x, u, hold in zip(states.numpy(), inputs.numpy(), holds.tolist(), strict=True):
        values = []
        for _ in range(11):
            values.append(x @ (P - np.eye(2)) @ x)
            x = A @ x + B @ u
        assert hold == np.cumprod(np.diff(values) < 0).sum()


def test_at_rest_it_holds_for_as_long_as_it_may():
    assert stc.baselines.self_triggered_lqr((A, B), TASK)([0, 0])[1] == 10


def test_a_learned_model_gives_the_gain_of_the_true_linearisation(model, task):
    learned, true = (stc.baselines.periodic_lqr(source, task, hold=5) for source in (model, (A, B)))
    np.testing.assert_allclose(learned([0.2, -0.1])[0], true([0.2, -0.1])[0], rtol=1e-3)


def test_a_python_control_system():
    system = control.ss(A, B, np.eye(2), 0, dt=0.2)
    assert same_decisions(*(stc.baselines.periodic_lqr(source, TASK, hold=2) for source in (system, (A, B))))


@pytest.mark.parametrize(
    ("model", "hold", "message"),
    [
        ((A, B), 11, "the task allows 1 to 10"),
        ((A, B.T), 1, "the task needs"),
        ((A, 0 * B), 1, "no gain stabilises"),
        (control.ss(A, B, np.eye(2), 0), 1, "continuous"),
    ],
)
def test_bad_input(model, hold, message):
    with pytest.raises(ValueError, match=message):
        stc.baselines.periodic_lqr(model, TASK, hold=hold)


def test_a_huge_max_hold_does_not_touch_a_period():
    system, tasks = ([[1.1]], [[1.0]]), (stc.Task([(-1, 1)], [(-1, 1)], max_hold=most) for most in (1, 10**9))
    first, second = (stc.baselines.periodic_lqr(system, task, hold=1)([0.5])[0] for task in tasks)
    assert first == second


@pytest.mark.parametrize(("A", "B"), [([[0.0]], [[1.0]]), ([[0, 1], [0, 0]], [[0], [1]])])
def test_a_plant_that_forgets_its_state_needs_no_gain(A, B):
    task = stc.Task([(-1, 1)] * len(A), [(-1, 1)])
    assert stc.baselines.periodic_lqr((A, B), task, hold=1)([0.5] * len(A))[0].item() == pytest.approx(0, abs=1e-4)


def test_send_on_delta_sends_when_the_reading_has_moved_and_else_on_its_heartbeat():
    task = stc.Task([(15, 85)], [(0, 100)], initial_state=[30], setpoint=[45], max_hold=50)
    rival = stc.baselines.send_on_delta(([[0.95]], [[0.03]]), task, delta=2, heartbeat=30, resting_input=[25 / 0.6])
    run = stc.simulate(Heater(), rival, steps=200)
    expected = [0]
    for step in range(1, 200):
        if abs(run.states[step] - run.states[expected[-1]]) > 2 or step - expected[-1] == 30:
            expected.append(step)
    assert run.message_steps.tolist() == expected
    assert run.early.sum() >= 5
    assert run.late_error() < 0.01


def test_send_on_delta_holds_an_unstable_plant_briefly(model):
    plant = stc.plants.Pendulum()
    run = stc.simulate(plant, stc.baselines.send_on_delta(model, plant.task(max_hold=500), delta=0.2), steps=150)
    assert run.holds.max() == 13
    assert run.late_error() < 0.05


@pytest.mark.parametrize("delta", [0, -1, float("nan"), [1, 1, 1]])
def test_a_bad_delta(model, task, delta):
    with pytest.raises(ValueError, match="delta must be one positive number"):
        stc.baselines.send_on_delta(model, task, delta=delta)
