import dataclasses

import pytest

import torch_stc as stc
from tests.helpers import linear_data, same_decisions


@pytest.mark.slow
def test_the_papers_settings_stabilise_with_few_messages():
    plant = stc.plants.Pendulum()
    learner = stc.Learner(plant.task(message_cost=0), planner=stc.GridPlanner(), seed=0).learn(plant, progress=False)
    run = stc.simulate(plant, learner.controller)
    assert run.late_error() <= 0.35
    assert run.messages <= 50
    assert len(learner.transitions) < sum(entry["messages"] for entry in learner.history)


def test_a_price_lengthens_the_holds(model, task):
    def messages(price):
        controller = stc.GridPlanner().plan(model, dataclasses.replace(task, message_cost=price))
        return stc.simulate(stc.plants.Pendulum(), controller).messages

    assert messages(0.3) <= 12 < messages(0.0)


def test_the_printed_recursion_differs_only_under_a_price(model, task):
    def plans(price):
        priced = dataclasses.replace(task, message_cost=price)
        return (stc.GridPlanner(charge_next_hold=printed).plan(model, priced) for printed in (False, True))

    assert same_decisions(*plans(0.0))
    assert not same_decisions(*plans(0.3))


def test_an_integrator_is_sent_straight_to_a_setpoint_off_the_middle():
    model = stc.GPDynamics.fit(linear_data([[1.0]], [[1.0]]))
    task = stc.Task([(-1, 1)], [(-1, 1)], setpoint=[0.33], max_hold=1)
    inputs, _ = stc.GridPlanner().plan(model, task)([[-0.47], [0.33], [0.73]])
    assert inputs.flatten().tolist() == pytest.approx([0.8, 0, -0.4], abs=0.02)


def test_a_grid_too_large_is_refused_before_any_episode():
    with pytest.raises(ValueError, match="14,641 states.*GB of memory.*lower state_points"):
        stc.Learner(stc.plants.CartPole().task(), planner=stc.GridPlanner())


def test_bad_input(model, task):
    with pytest.raises(ValueError, match="state_points"):
        stc.GridPlanner(state_points=1)
    with pytest.raises(ValueError, match="too large"):
        stc.GridPlanner(state_points=10**200).plan(model, task)
    with pytest.raises(ValueError, match="the model has 2 states and 1 inputs, but the task has 4 and 1"):
        stc.GridPlanner().plan(model, stc.plants.CartPole().task())
