import dataclasses
import math

import numpy as np
import pytest
import torch

import torch_stc as stc

BOUNDS = {"state_bounds": [(-1, 3), (-10, 10)], "input_bounds": [(0, 1)]}


def test_default_cost_saturates_on_half_ranges():
    cost = stc.Task(**BOUNDS).cost
    assert isinstance(cost, stc.SaturatingCost)
    assert cost([2, 10]) == pytest.approx(1 - math.exp(-1))


def test_frozen_and_replaceable():
    start = np.array([1.0, 0.0])
    task = stc.Task(**BOUNDS, initial_state=start)
    start[0] = 2
    assert task.initial_state.tolist() == [1, 0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        task.message_cost = 1
    assert dataclasses.replace(task, message_cost=2).message_cost == 2


def test_errors_wrap_around_the_setpoint():
    task = stc.Task([(0, math.tau), (-9, 9)], [(-1, 1)], setpoint=[3, 1], angles=[0])
    torch.testing.assert_close(task.error([-3, 9]), torch.tensor([math.tau - 6, 8], dtype=torch.float64))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state_bounds": [(1, -1), (0, 1)]}, r"state_bounds\[0\] is \(1, -1\)"),
        ({"input_bounds": (-1, 1)}, "list of .low, high. pairs"),
        ({"input_bounds": [(0, math.inf)]}, "NaN or infinite"),
        ({"state_bounds": [(0, 1), (0,)]}, "rectangular"),
        ({"initial_state": [0, 0, 0]}, "initial_state has 3 entries, but state_bounds describes 2 states"),
        ({"initial_state": [4, 0]}, "outside state_bounds"),
        ({"state_bounds": [(1, 2), (0, 1)]}, "default setpoint is the origin"),
        ({"cost": stc.QuadraticCost([[1]])}, "cost takes 1"),
        ({"input_cost": stc.QuadraticCost(np.eye(2))}, "input_bounds describes 1"),
        ({"message_cost": -1}, "message_cost"),
        ({"max_hold": 2.5}, "whole number"),
        ({"min_hold": 11}, "must not exceed max_hold"),
        ({"angles": [2]}, "numbered 0 to 1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        stc.Task(**BOUNDS | change)


def test_degrees_are_not_taken_for_radians_in_silence():
    with pytest.warns(stc.DataWarning, match="angles are in radians"):
        stc.Task([(-86, 86)], [(-1, 1)], angles=[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_limits": [(0, 1)] * 2}, "2 pairs"),
        ({"state_limits": [(float("nan"), 1)]}, "low must be below high"),
        ({"input_levels": [0, 1]}, "one list per input"),
        ({"input_levels": [[0, 2]]}, "outside input_bounds"),
        ({"input_levels": [[1, 1]]}, "two different values"),
        ({"loss": 1}, "loss must be"),
        ({"delay": 0.5}, "delay must be a whole number"),
    ],
)
def test_bad_limits_levels_and_links(changes, message):
    with pytest.raises(ValueError, match=message):
        stc.Task([(-1, 1)], [(-1, 1)], **changes)
