"""A batch gives each plant the decision that it would have had alone, and a shorter search loses next to nothing."""

import copy
import json
import math

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Heater, Oven, Shed, heater_data, heater_task, total, uniform
from torch_stc.control.link import Link
from torch_stc.control.policies.receding.rollouts import RolloutIndex, _nodes
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.estimation.maps import Affine


@pytest.fixture(params=["observer", "windows", "distilled", "limits, levels and a link", "whole state", "disturbances"])
def served(request, oven):
    changes = {"state_limits": [(15, 55)], "input_levels": [range(0, 101, 10)], "loss": 0.1, "delay": 2}
    return {
        "observer": lambda: oven.controller,
        "windows": lambda: request.getfixturevalue("waking_oven"),
        "distilled": lambda: request.getfixturevalue("distilled_oven"),
        "limits, levels and a link": lambda: QUICK.plan(oven.model, Oven.task(**changes)),
        "whole state": lambda: QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task(wake=True, move_cost=1e-3)),
        "disturbances": lambda: request.getfixturevalue("noisy_shed").controller,
    }[request.param]()


def test_a_fleet_gets_the_orders_of_lone_plants(served):
    random, at_once, singly, steps = np.random.default_rng(0), Dispatcher(served), Dispatcher(served), np.zeros(6, int)
    for round in range(4):
        readings = [[value] for value in 40 + round + random.normal(0, [0.2, 0.2, 1, 1, 3, 3])]
        readings[0] = [None] if round == 2 else readings[0]
        readings[1] = [[39.5 + round], readings[1]]
        fields = [{"step": int(step), "reading": reading} for step, reading in zip(steps, readings, strict=True)]
        fields[2]["setpoint"], fields[3]["disturbances"] = [42], [10 + round]
        messages = [(str(plant), json.dumps(each).encode()) for plant, each in enumerate(fields)]
        *orders, bad = at_once.answer_all([*messages, ("bad", b"{")])
        assert bad is None
        for found, message in zip(orders, messages, strict=True):
            expected = json.loads(singly.answer(*message))
            assert json.loads(found) == {key: pytest.approx(value, abs=1e-4) for key, value in expected.items()}
        steps += random.integers(1, 14, len(steps))


def test_runs_side_by_side_are_the_runs_in_turn(controller, task, waking_oven):
    for plant, each, own_task, flag in (
        (stc.plants.Pendulum(noise=0.01), controller, task, None),
        (Oven(), waking_oven, waking_oven.task, True),
    ):
        options = {
            "runs": 4,
            "steps": 40,
            "progress": False,
            "region": own_task.setpoint[:, None] + torch.tensor([-0.5, 0.5]),
        }
        together_, in_turn = (stc.evaluate(plant, each, own_task, simulated=way, **options) for way in (flag, False))
        for first, second in zip(together_.runs, in_turn.runs, strict=True):
            assert torch.equal(first.holds, second.holds)
            torch.testing.assert_close(first.states, second.states, atol=1e-5, rtol=0)


def test_a_plant_that_may_be_a_rig_is_never_copied(shed):
    plant = Heater()
    stc.evaluate(
        plant, QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task()), heater_task(), runs=2, progress=False
    )
    assert plant.clock == 200
    plant = Shed()
    plant.cable = (line for line in ())
    with pytest.raises(TypeError, match="deepcopy"):
        stc.evaluate(plant, shed.controller, shed.task, simulated=True, progress=False)


def test_one_failing_plant_leaves_the_others_alone(distilled_oven, monkeypatch, caplog):
    def decide(situation, decide=distilled_oven.decide):
        if (situation.belief.state[:, 0] > 60).any():
            raise ZeroDivisionError
        return decide(situation)

    messages = [(str(value), json.dumps({"step": 0, "reading": [value]}).encode()) for value in (40, 70, 45)]
    expected = [Dispatcher(distilled_oven).answer(*message) for message in messages]
    monkeypatch.setattr(distilled_oven, "decide", decide)
    assert Dispatcher(distilled_oven).answer_all(messages) == [expected[0], None, expected[2]]
    assert caplog.text.count("failed on a reading") == 1


def test_doubling_is_stepping():
    step, counts = (
        Affine(0.6 * uniform(0, 4, 3, 3), uniform(1, 4, 3, 2), torch.eye(3).double().expand(4, 3, 3)),
        [1, 2, 7, 12],
    )
    doubled, stepped = step.repeated_each(counts), step
    for count in range(1, 13):
        for row in np.flatnonzero(np.equal(counts, count)):
            torch.testing.assert_close([part[row] for part in doubled], [part[row] for part in stepped])
        stepped = stepped.then(step)


@pytest.mark.parametrize("loss", [0, 0.3])
def test_the_nodes_sum_a_linear_cost_exactly(loss):
    holds, link = [400, 37, 5, 1], Link.of(heater_task(loss=loss))
    index = RolloutIndex(holds, 1, link, torch.zeros(1).double(), math.inf, every_step=False)
    expected = [sum(chance * sum(range(hold + more + 1)) for more, chance in enumerate(link.odds)) for hold in holds]
    ages = torch.tensor(np.repeat(_nodes(tuple(holds), link, False)[0], index.running))
    assert (ages[index.steps] * index.odds).sum(1).tolist() == pytest.approx(expected)
    assert len(index.running) < 60


def test_a_linear_plant_is_linearised_once_and_a_curved_one_more_often(oven, controller):
    assert oven.controller.spacing == math.inf
    assert controller.spacing < math.inf
    for plant, quick in ((Oven(), oven.controller), (stc.plants.Pendulum(), controller)):
        full = copy.deepcopy(quick)
        full.spacing = 0.0
        assert total(stc.simulate(plant, quick, seed=0)) < 1.01 * total(stc.simulate(plant, full, seed=0))
