"""A ``message_budget`` is a hard cap."""

import re
from dataclasses import replace

import numpy as np
import pytest

import torch_stc as stc
from tests.helpers import QUICK, Faulty, Heater, Oven, heater_data, heater_task
from torch_stc.control.order import Order
from torch_stc.control.rules.budget import Budget
from torch_stc.estimation.silence import Window


def busiest(steps, span):
    """Return the most messages in any span, given the step of each."""
    steps = np.asarray(steps)
    return (np.searchsorted(steps, steps + span) - np.arange(len(steps))).max()


class Stormy(Oven):
    """Its load jumps about every 40 steps."""

    def step(self, input):
        self.load = self.random.uniform(-25, 25) if self.random.random() < 1 / 40 else self.load
        return super().step(input)


@pytest.fixture(scope="module")
def thrifty(oven):
    task = Oven.task(max_hold=60, wake=True, message_budget=(5, 100), message_cost=1e-4, safe_input=[10])
    return QUICK.plan(oven.model, task)


@pytest.mark.parametrize("seed", range(20))
def test_no_wishes_and_no_wakes_can_pass_the_cap(seed):
    random = np.random.default_rng(seed)
    messages, steps, min_hold = random.integers(1, 9), random.integers(10, 200), random.integers(1, 3)
    budget = Budget(messages, steps, max(-(-steps // messages), min_hold) + random.integers(3) * 10, 1.0, 0.0)
    ages, sent, elapsed = budget.start(1), [0], 0
    for _ in range(300):
        ages = budget.after(ages, np.array([elapsed]))
        wish = np.array([random.choice([min_hold, min_hold, random.integers(min_hold, budget.longest_hold + 1)])])
        order = Order(np.zeros((1, 1, 1)), wish, Window(*np.zeros((2, 1, 1, 1))), np.zeros(1), np.array([min_hold]))
        order = budget.kept(order, budget.earliest(ages))
        assert min_hold <= order.hold[0] <= budget.longest_hold
        elapsed = min_hold if np.isfinite(order.window.low).any() else order.hold[0]
        sent.append(sent[-1] + elapsed)
    assert busiest(sent, steps) <= messages


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"message_budget": (10, 144)}, "at least 15 messages in 144 steps.*raise max_hold to 15"),
        ({"message_budget": 10}, r"\(messages, steps\)"),
        ({"message_budget": (0, 10)}, "message_budget"),
        ({"message_budget": (2.5, 10)}, "message_budget"),
        ({"message_budget": (10**5, 10**5)}, "shorter span"),
        ({"message_budget": (5, 10), "loss": 0.1}, "repeats a lost message"),
    ],
)
def test_a_budget_that_cannot_be_kept_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        heater_task(**changes)


def test_it_spends_its_messages_where_the_load_jumps(thrifty, oven):
    periodic = QUICK.plan(oven.model, Oven.task(min_hold=20, max_hold=20))
    runs = [
        stc.simulate(Oven(25, since=241), each, steps=400, initial_state=[50], seed=0) for each in (thrifty, periodic)
    ]
    assert busiest(runs[0].message_steps, 100) <= 5
    assert runs[0].state_cost() < 0.8 * runs[1].state_cost()


@pytest.mark.filterwarnings("ignore::torch_stc.RunWarning")
@pytest.mark.parametrize("fault", [np.nan, -127.0, 44.0])
def test_storms_and_faults_stay_within_it(thrifty, fault):
    run = stc.simulate(Faulty(Stormy(), 300, 600, lambda _: fault), thrifty, steps=800, seed=1)
    assert run.faults.any()
    assert run.early.any()
    assert busiest(run.message_steps, 100) == 5


@pytest.mark.parametrize("budget", [(1, 30), (3, 90), (4, 60), (50, 50)])
@pytest.mark.parametrize("wake", [False, True])
def test_both_ends_of_its_range(budget, wake):
    task = heater_task(max_hold=30, wake=wake, message_budget=budget, delay=1, state_limits=[(0, 60)])
    run = stc.simulate(Heater(), QUICK.plan(stc.GPDynamics.fit(heater_data()), task), steps=240)
    assert busiest(run.message_steps, budget[1]) <= budget[0]
    assert run.late_error() < 0.01


def test_a_saved_or_handed_over_run_remembers_its_messages(thrifty, tmp_path):
    live = thrifty.start()
    for reading in (50.0, 52.0, 55.0):
        live([reading], elapsed=2)
    thrifty.save(tmp_path / "thrifty.pt")
    resumed, successor = stc.Controller.load(tmp_path / "thrifty.pt").start(), thrifty.start(after=live)
    resumed.load_state_dict(live.state_dict())
    assert resumed([57.0], elapsed=2) == live([57.0], elapsed=2)
    assert successor([57.0], elapsed=2)[1] >= 34
    assert not successor.window[0].isfinite().any()


def test_a_budget_too_small_for_an_unstable_plant_names_one_that_does(model):
    plant = stc.plants.Pendulum()
    task = plant.task(max_hold=100, message_budget=(2, 200), initial_state=[0.2, 0])
    with pytest.raises(ValueError, match="too small") as refusal:
        QUICK.plan(model, task)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    run = stc.simulate(plant, QUICK.plan(model, replace(task, message_budget=(least, 200))), steps=600, seed=0)
    assert busiest(run.message_steps, 200) <= least < 20
    assert run.states[100:].abs().max() < 0.75


def test_what_cannot_count_messages_says_so(model):
    task = stc.plants.Pendulum().task(message_budget=(4, 20))
    with pytest.raises(ValueError, match="GridPlanner cannot plan with message_budget"):
        stc.Learner(task, planner=stc.GridPlanner())
    with pytest.raises(ValueError, match="at least 5"):
        stc.baselines.periodic_lqr(model, task, hold=4)
    with pytest.raises(TypeError, match="counts its messages"):
        stc.baselines.periodic_lqr(model, task, hold=5)([0.0, 0.0])


def test_a_plan_spans_the_holds_that_the_budget_forces(oven):
    # After large loads a short hold is the cheapest at rest, and three of those end before the first of 25 steps does.
    tasks = Oven.task(max_hold=25, message_budget=(8, 200), message_cost=1e-4), Oven.task(min_hold=25, max_hold=25)
    budgeted, periodic = (stc.simulate(Stormy(), QUICK.plan(oven.model, task), steps=800, seed=1) for task in tasks)
    assert budgeted.state_cost() == pytest.approx(periodic.state_cost(), rel=0.03)
