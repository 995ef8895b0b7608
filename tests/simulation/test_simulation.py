import math

import pytest

import torch_stc as stc
from tests.helpers import Failing

INTEGRATOR = stc.plants.from_numpy(lambda x, u: x + u, initial_state=[0])


def test_inputs_are_held_and_messages_counted():
    run = stc.simulate(INTEGRATOR, lambda x: (1 + x, 3), steps=7)
    assert run.states.flatten().tolist() == [0, 1, 2, 3, 7, 11, 15, 31]
    assert run.inputs.flatten().tolist() == [1, 1, 1, 4, 4, 4, 16]
    assert (run.holds.tolist(), run.message_steps.tolist(), run.messages) == ([3, 3, 3], [0, 3, 6], 3)


def test_measures():
    run = stc.simulate(INTEGRATOR, lambda x: [-1.0], steps=8, initial_state=[8])
    task = stc.Task([(-9, 9)], [(-1, 1)], cost=stc.QuadraticCost([[4.0]]))
    assert run.state_cost(task) == 4 * sum(x**2 for x in range(8))
    assert run.late_error(task) == 2 * 2
    with pytest.raises(ValueError, match="no task"):
        run.state_cost()


def test_divergence_keeps_the_run_so_far():
    with pytest.warns(stc.RunWarning, match="after 4 of 100 steps"):
        run = stc.simulate(Failing(4, [math.nan, 0]), lambda x: ([0.0], 3))
    assert run.states.shape == (5, 2)
    assert run.inputs.shape == (4, 1)


def test_safety_limits_are_checked_within_a_hold():
    with pytest.warns(stc.RunWarning, match="safety_limits"):
        run = stc.simulate(INTEGRATOR, lambda x: ([1.0], 50), safety_limits=[(-math.inf, 2.5)])
    assert run.states[-1] == 3


@pytest.mark.parametrize(
    ("decision", "message"), [(([math.nan], 1), "not sent to the plant"), (([0.0], 0), "hold of controller")]
)
def test_a_bad_decision_never_reaches_the_plant(decision, message):
    plant = Failing(100, None)
    with pytest.raises(ValueError, match=message):
        stc.simulate(plant, lambda x: decision)
    assert (plant.inputs, plant.endings) == ([], 1)


def test_mistakes_are_named(controller, task):
    with pytest.raises(TypeError, match="pass an instance"):
        stc.simulate(stc.plants.Pendulum, controller)
    with pytest.raises(TypeError, match="from_numpy"):
        stc.simulate(lambda x, u: x, controller)
    with pytest.raises(TypeError, match=r"its \.controller"):
        stc.simulate(stc.plants.Pendulum(), stc.Learner(task))
    with pytest.raises(ValueError, match="initial_state has 3 entries"):
        stc.simulate(stc.plants.Pendulum(), controller, initial_state=[0, 0, 0])


def test_rows_of_inputs_are_not_held_as_several_inputs():
    plant = stc.plants.from_numpy(lambda x, u: x + u[0], initial_state=[0])
    assert stc.simulate(plant, lambda x: ([[1], [2], [3]], 3), steps=3).states[:, 0].tolist() == [0, 1, 3, 6]
    assert stc.simulate(INTEGRATOR, lambda x: [[2]], steps=2).states[-1].item() == 4
