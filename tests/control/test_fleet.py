"""Many plants in one call."""

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Oven, heater_step, heater_task

PLANTS = 4


@pytest.fixture(params=["windows", "pieces and a budget", "disturbances", "grid"])
def served(request, oven):
    return {
        "windows": lambda: request.getfixturevalue("waking_oven"),
        "pieces and a budget": lambda: QUICK.plan(oven.model, Oven.task(wake=True, segments=4, message_budget=(3, 20))),
        "disturbances": lambda: request.getfixturevalue("noisy_shed").controller,
        "grid": lambda: stc.GridPlanner(state_points=5, input_points=3).plan(heater_step, heater_task(max_hold=3)),
    }[request.param]()


def assert_same_rows(found, expected):
    """A fleet's table of pieces is as long as its longest."""
    if expected.ndim == 2:
        expected = expected[torch.arange(len(found)).clamp_max(len(expected) - 1)]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_it_decides_as_separate_runs_do(served):
    fleet, lives, random = (
        served.start(plants=PLANTS),
        [served.start() for _ in range(PLANTS)],
        np.random.default_rng(0),
    )
    for round, which in enumerate(([3, 1], [0, 1, 2, 3], [2, 0, 3, 1], [2])):
        readings, elapsed = random.normal(42, 0.3, (len(which), 1)), random.integers(1, 9, len(which))
        options = {"setpoint": random.uniform(42, 46, (len(which), 1))} if round == 1 else {}
        if served.task.sizes[2]:
            options["disturbances"] = random.uniform(8, 12, (len(which), 3, 1))
        inputs, holds = fleet(readings, which, elapsed, **options)
        for row, plant in enumerate(which):
            own = {name: value[row] for name, value in options.items()}
            input, hold = lives[plant](readings[row], elapsed=elapsed[row], **own)
            assert (holds[row], fleet.status[plant]) == (hold, lives[plant].status)
            assert_same_rows(inputs[row], input)
            for found, expected in zip(fleet.window, lives[plant].window, strict=True):
                assert_same_rows(found[plant], expected)


def test_one_value_serves_all_plants(waking_oven):
    readings, options = [[40.0], [44.0]], {"band": [(43, 47)], "input_price": [1e-4], "elapsed": 0}
    once = waking_oven.start(plants=2)(readings, **options)
    each = waking_oven.start(plants=2)(readings, **{name: [value] * 2 for name, value in options.items()})
    torch.testing.assert_close(once, each, atol=0, rtol=0)


def test_a_mask_chooses_plants_and_may_choose_none(waking_oven):
    fleet = waking_oven.start(plants=3)
    assert fleet([[40.0]], torch.tensor([False, True, False]))[0].shape == (1, 1)
    assert [part.shape for part in fleet(torch.zeros(0, 1), np.zeros(3, bool))] == [(0, 1), (0,)]
    assert torch.cat(fleet.window, 1).isfinite().any(1).tolist() == [False, True, False]


def test_one_plants_failed_sensor_is_its_own(waking_oven):
    fleet = waking_oven.start(plants=2)
    fleet([[45.0], [45.0]])
    inputs = [fleet([[45.0 + step / 100], [np.nan]], elapsed=30)[0] for step in range(4)][-1]
    assert (fleet.status, inputs[1].item()) == (["ok", "sensor_fault"], 10)


def test_runs_are_saved_moved_and_taken_over_by_plant(waking_oven):
    fleet, other, live = waking_oven.start(plants=3), waking_oven.start(plants=3), waking_oven.start()
    fleet([[30.0], [40.0], [50.0]], setpoint=[42])
    other.load_state_dict(fleet.state_dict([2, 0]), [0, 1])
    live.load_state_dict(fleet.state_dict([1]))
    successor, readings = waking_oven.start(plants=3, after=fleet), torch.tensor([[31.0], [40.0], [49.0]])
    inputs, _ = fleet(readings, elapsed=6)
    torch.testing.assert_close(other(readings[[2, 0]], [0, 1], 6)[0], inputs[[2, 0]], atol=1e-4, rtol=0)
    torch.testing.assert_close(live(readings[1], elapsed=6)[0], inputs[1], atol=1e-4, rtol=0)
    assert successor.state.outlook.setpoints.at(0).tolist() == [[42]] * 3
    assert successor(readings, elapsed=6)[0].isfinite().all()
    with pytest.raises(ValueError, match=r"use start\(plants=3\)"):
        live.load_state_dict(fleet.state_dict())
    with pytest.raises(ValueError, match="after has 3 plants"):
        waking_oven.start(after=fleet)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"readings": [40.0, 41.0]}, r"shape \(2, 1\)"),
        ({"which": [0, 2]}, "indices from 0 to 1"),
        ({"which": [1, 1]}, "a plant twice"),
        ({"elapsed": [1.5, 2]}, "whole number"),
        ({"setpoint": [[40]] * 3}, r"\(2, 1\) for each"),
        ({"setpoint": [[40], [400]]}, r"setpoint\[1\]"),
        ({"setpoint": [40], "band": [(40, 41)]}, "either setpoint or band"),
        ({"held": [[np.nan], [1]]}, "held has a NaN"),
        ({"disturbances": [[1], [2]]}, "the task has none"),
    ],
)
def test_a_bad_call_is_refused_and_changes_nothing(waking_oven, arguments, message):
    fleet = waking_oven.start(plants=2)
    state = fleet.state
    with pytest.raises(ValueError, match=message):
        fleet(**{"readings": [[40.0], [41.0]]} | arguments)
    assert fleet.state is state


def test_what_a_fleet_cannot_be(noisy_shed):
    controller = noisy_shed.controller
    for plants, message in ((0, "at least 1"), (100_001, "over the limit")):
        with pytest.raises(ValueError, match=message):
            controller.start(plants=plants)
    with pytest.raises(ValueError, match="needs disturbances="):
        controller.start(plants=1)([[40.0]])
    with pytest.raises(TypeError, match="pass the controller itself"):
        stc.simulate(Oven(), controller.start(plants=1))


def test_an_evaluation_has_each_runs_total(controller, task):
    result = stc.evaluate(stc.plants.Pendulum(), controller, task, runs=3, steps=10, progress=False)
    torch.testing.assert_close(result.total, result.state_cost + task.message_cost * result.messages.double())
