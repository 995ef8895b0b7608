"""Options over their whole range. ``python -m experiments.options`` runs hundreds of the same draws."""

import pytest

import torch_stc as stc
from experiments.options import attempt
from tests.helpers import QUICK, Heater, heater_data, heater_task
from torch_stc.control.holds import spaced_holds, thinned


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "wake"), [(seed, False) for seed in (0, 2, 4, 5, 17, 28, 35, 91, 295)] + [(2, True), (371, True)]
)
def test_a_random_task_arrives_or_says_why_not(seed, wake):
    outcome = attempt(seed, wake=wake)
    assert outcome.verdict in ("arrived", "warned", "refused"), outcome.detail


@pytest.mark.parametrize("max_hold", [48, 50, 54, 200, pytest.param(1000, marks=pytest.mark.slow)])
def test_every_max_hold_plans_and_arrives(max_hold):
    controller = QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task(max_hold=max_hold))
    run = stc.simulate(Heater(), controller, steps=100 + max_hold)
    assert run.states[-1].item() == pytest.approx(45, abs=0.01)
    assert run.holds[-1] == max_hold


@pytest.mark.parametrize("min_hold", [1, 7, 40])
def test_planning_holds_are_among_the_decisions(min_hold):
    for max_hold in range(min_hold, 1001):
        holds = spaced_holds(min_hold, max_hold, 32)
        few = thinned(holds, 6, keeping=holds[len(holds) // 2])
        assert {max_hold, holds[len(holds) // 2], min_hold} <= set(few) <= set(holds)


def test_an_unstable_plant_is_not_searched_over_holds_that_lose_it(model):
    controller = QUICK.plan(model, stc.plants.Pendulum().task(max_hold=1000))
    assert max(controller.lqr.holds) < 100
    assert stc.simulate(stc.plants.Pendulum(), controller, steps=300).late_error() < 0.05


def test_the_default_planner_takes_holds_of_1000_for_four_states():
    assert stc.Learner(stc.plants.CartPole().task(max_hold=1000)).task.max_hold == 1000


@pytest.mark.slow
@pytest.mark.parametrize("seed", [37, 119])
def test_a_relay_does_not_cycle_beside_the_setpoint(seed):
    assert attempt(seed).verdict == "arrived"
