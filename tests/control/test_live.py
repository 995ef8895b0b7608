import copy
import math
import pickle

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import Oven, drive


def test_without_memory_a_run_is_the_controller(any_controller):
    live = any_controller.start()
    for state in ([0.5, 0.1], [-0.2, 0.3]):
        assert all(map(torch.equal, live(state), any_controller(state)))


def test_a_controller_that_needs_memory_names_start(oven):
    with pytest.raises(TypeError, match="start"):
        oven.controller([30.0])


@pytest.mark.parametrize("load", [0, -15, 20])
def test_a_constant_load_leaves_no_offset(oven, load):
    readings, messages = drive(Oven(load), oven.controller.start(), 200)
    assert readings[-50:].mean() == pytest.approx(50, abs=0.15)
    assert len(messages) < 26


@pytest.mark.parametrize("setpoint", [30, 65])
def test_a_new_setpoint_stays(oven, setpoint):
    readings, _ = drive(Oven(), oven.controller.start(), 120, setpoint=[setpoint])
    assert readings[-30:].mean() == pytest.approx(setpoint, abs=0.15)


def test_a_new_setpoint_with_the_full_state(controller):
    readings, _ = drive(stc.plants.Pendulum(), controller.start(), 100, setpoint=[0.5, 0])
    assert readings[-1] == pytest.approx([0.5, 0], abs=0.01)


@pytest.mark.parametrize("wrong", [math.nan, math.inf, 85, -127, 1e300])
def test_one_wrong_reading_is_ridden_out(oven, wrong):
    faults = [[wrong]]

    def once(step, reading):
        return faults.pop() if faults and step >= 80 else reading

    readings, _ = drive(Oven(), oven.controller.start(), 150, alter=once)
    assert not faults
    assert np.abs(readings[70:] - 50).max() < 1


def test_the_model_fills_in_a_missing_state(controller):
    readings, _ = drive(
        stc.plants.Pendulum(), controller.start(), 100, alter=lambda step, x: x * [1, math.nan] if 0 < step < 30 else x
    )
    assert np.abs(readings[-1]).max() < 0.01


def test_nothing_known_still_gives_a_finite_input(any_controller):
    input, hold = any_controller.start()([math.nan] * 2)
    assert (input.tolist(), hold) == ([0.0], 1)


def test_a_buffer_of_gaps_is_one_reading(oven):
    first, second = oven.controller.start(), oven.controller.start()
    first([30.0]), second([30.0])
    torch.testing.assert_close(first([33.0], elapsed=4), second([[math.nan]] * 3 + [[33.0]], elapsed=4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reading": [1, 2]}, "2 entries"),
        ({"elapsed": -1}, "elapsed"),
        ({"setpoint": [99]}, "outside state_bounds"),
        ({"held": [math.nan]}, "NaN"),
    ],
)
def test_a_refused_call_changes_nothing(oven, arguments, message):
    first, second = oven.controller.start(), oven.controller.start()
    first([30.0]), second([30.0])
    with pytest.raises(ValueError, match=message):
        first(**{"reading": [70.0]} | arguments)
    assert all(map(torch.equal, first([45.0]), second([45.0])))


def test_the_task_and_the_controller_cannot_disagree(controller):
    controller.task.setpoint[0] = 1
    assert controller.task.setpoint.tolist() == [0, 0]


def test_a_run_can_be_copied_and_pickled(waking_oven):
    live = waking_oven.start()
    live([45]), live([47])
    copies = copy.deepcopy(live), pickle.loads(pickle.dumps(live))
    expected = live([49])
    assert [each([49]) for each in copies] == [expected] * 2
    expected[0].mul_(2), live.window[0].mul_(2), live.log.states.mul_(2)
