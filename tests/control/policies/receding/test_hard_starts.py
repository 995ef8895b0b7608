"""Chen and Allgöwer's unstable plant, whose input's gain changes sign. No linear model holds far from rest."""

import pytest
import torch

import torch_stc as stc

TASK = stc.Task(
    [(-1, 1)] * 2,
    [(-2, 2)],
    cost=stc.QuadraticCost([[0.5, 0], [0, 0.5]]),
    input_cost=stc.QuadraticCost([[0.1]]),
    message_cost=0.2,
    max_hold=15,
)


def rates(x, u):
    first, second = x.tensor_split(2, -1)
    return torch.cat([second + u * (0.5 + 0.5 * first), first + u * (0.5 - 2 * second)], -1)


def bilinear(x, u):
    return x + 0.1 * rates(x + 0.05 * rates(x, u), u)


def run_from(start, controller):
    plant = stc.plants.from_numpy(lambda x, u: bilinear(torch.tensor(x), torch.tensor(u)).numpy())
    return stc.simulate(plant, controller, initial_state=start, steps=60)


def test_the_backup_takes_over_where_no_plan_holds():
    run = run_from([-0.41, 0.54], stc.MultiscalePlanner().plan(bilinear, TASK))
    assert run.late_error() < 0.05
    assert run.total() < 3.5


def test_a_grid_that_loses_the_plant_is_named():
    with pytest.warns(stc.RunWarning, match="grid"):
        stc.GridPlanner().plan(bilinear, TASK)
