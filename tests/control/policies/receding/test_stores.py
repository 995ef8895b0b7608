"""Stores and relays under a tariff, against dynamic programming on their equations."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_stc as stc
from experiments.support.random_stores import Store
from tests.helpers import QUICK, uniform

pytestmark = pytest.mark.filterwarnings("error::torch_stc.RunWarning")

DAY = 96
HOURS = np.arange(4 * DAY) / 4 % 24
TARIFF = np.select([HOURS < 5, (HOURS >= 16) & (HOURS < 20)], [0.08, 0.45], 0.25)[:, None]
DRAWS = (1.0 * ((HOURS >= 7) & (HOURS < 7.5)) + 0.8 * ((HOURS >= 19) & (HOURS < 20)))[:, None]
BATTERY = stc.Task(
    [(0, 100)],
    [(-3, 3)],
    band=[(10, 95)],
    cost=stc.QuadraticCost([[0.01]]),
    input_price=[0.25 * 0.25],
    message_cost=0.005,
    max_hold=48,
    initial_state=[50],
)
HEATER = stc.Task(
    [(20, 80)],
    [(0, 1)],
    band=[(45, 65)],
    cost=stc.QuadraticCost([[0.02]]),
    input_price=[0.5 * 0.25],
    input_levels=[[0, 1]],
    disturbance_bounds=[(0, 1)],
    message_cost=0.005,
    max_hold=48,
    initial_state=[55],
)


def battery(x, u):
    return x + 2.5 * u


def heated(x, u, w):
    return x + 2 * u - 0.002 * (x - 18) - 0.09 * w * (x - 10)


def heater(x, u):
    return heated(x, u[..., :1], u[..., 1:])


class Tank:
    def reset(self, state=None):
        self.time, self.state = 0, np.array([55.0])
        return self.state

    @property
    def disturbances(self):
        return DRAWS[self.time :]

    def step(self, input):
        self.state, self.time = heated(self.state, np.asarray(input), DRAWS[self.time]), self.time + 1
        return self.state


def best_total(task, advance, levels, prices, steps):
    """Return what the best plan for all of ``prices`` pays in its first steps, with a message for each change."""
    (low, high), weight = task.band[0].tolist(), float(task.cost(torch.ones(1).double()))
    grid = np.linspace(*task.state_bounds[0].tolist(), 1201)

    def costs(step, x, later):
        reached = np.array([advance(x, level, step) for level in levels])
        stages = (weight * (reached - reached.clip(low, high)).T ** 2 + prices[step] * np.array(levels)).T
        return stages, np.array([np.interp(x, grid, row) for x, row in zip(reached, later, strict=True)])

    values = [np.zeros((len(levels), len(grid)))]
    for step in reversed(range(len(prices))):
        options = sum(costs(step, grid, values[0]))
        values.insert(0, np.minimum(options, options.min(0) + task.message_cost))
    x, last, total = float(task.initial_state), None, 0
    for step in range(steps):
        stages, later = costs(step, x, values[step + 1])
        stages += task.message_cost * (np.arange(len(levels)) != last)
        last = np.argmin(stages + later)
        x, total = advance(x, levels[last], step), total + stages[last]
    return total


@pytest.fixture(scope="module")
def trader():
    return QUICK.plan(battery, BATTERY)


@pytest.fixture(scope="module")
def switcher():
    return QUICK.plan(heater, HEATER)


def trade(controller, days=2):
    return stc.simulate(stc.plants.from_numpy(battery), controller, steps=days * DAY, input_price=0.25 * TARIFF)


def test_a_battery_buys_low_and_sells_high(trader):
    run = trade(trader)
    best = best_total(BATTERY, lambda x, u, _: battery(x, u), np.linspace(-3, 3, 37), 0.25 * TARIFF[:, 0], 2 * DAY)
    assert best < -6
    assert run.total() < 0.97 * best


def test_a_water_heater_on_a_relay_stays_warm_at_the_least_cost(switcher):
    run = stc.simulate(Tank(), switcher, steps=2 * DAY, input_price=0.5 * TARIFF)
    best = best_total(HEATER, lambda x, u, step: heated(x, u, DRAWS[step, 0]), [0, 1], 0.5 * TARIFF[:, 0], 2 * DAY)
    assert run.total() < 1.06 * best
    assert run.states.min() > 43


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"min_hold": 6},
        {"message_budget": (4, DAY)},
        {"state_limits": [(20, 80)]},
        {"input_levels": [[-3, 0, 3]]},
        {"delay": 2},
        {"loss": 0.2},
        {"wake": True},
        {"move_cost": 0.01},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_battery_still_trades_with_each_feature(changes):
    task = replace(BATTERY, **changes)
    run = trade(QUICK.plan(battery, task), days=1)
    assert run.total() < -2
    assert run.breach() < 0.01
    assert run.messages <= changes.get("message_budget", [DAY // task.min_hold])[0]


@pytest.mark.slow
def test_two_relays_share_their_messages():
    task = replace(BATTERY, input_bounds=[(0, 3)] * 2, input_levels=[[0, 3]] * 2, input_price=[0.06, -0.06])

    def split(x, u):
        return battery(x, u[..., :1] - u[..., 1:])

    prices = 0.25 * TARIFF * [1, -0.95]
    run = stc.simulate(stc.plants.from_numpy(split), QUICK.plan(split, task), steps=DAY, input_price=prices)
    assert run.total() < -2


def test_stores_side_by_side_decide_as_each_does_alone(trader):
    states = 50 + 45 * uniform(0, 6, 1)
    together = trader(states)
    for state, input, hold in zip(states, *together, strict=True):
        torch.testing.assert_close(trader(state), (input, hold), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [14, 17, 21])
def test_a_store_that_is_fitted_on_a_log_stays_at_its_band_near_the_best_total_with_no_warning(seed):
    store = Store(seed)
    total, _, outside = store.score(store.learner().controller)
    best, energy = store.optimum()
    assert (total - best) / energy < 0.1
    assert outside < 0.15


def test_a_plant_that_first_goes_the_wrong_way_stays_in_its_band():
    def inverse(x, u):
        fast = x[..., 1:] + 0.3 * (u - x[..., 1:])
        slow = 0.95 * (x[..., :1] + x[..., 1:]) + 0.1 * u
        return torch.cat([slow - fast, fast], -1)

    options = {"cost": stc.QuadraticCost([[1, 0], [0, 0]]), "message_cost": 0.01, "initial_state": [0.5, 0]}
    task = stc.Task([(-1, 1)] * 2, [(-1, 1)], input_levels=[np.linspace(-1, 1, 5)], max_hold=25, **options)
    plant = stc.plants.from_torch(inverse)
    run = stc.simulate(plant, QUICK.plan(inverse, task), steps=200, band=[(-0.15, 0.15), (-np.inf, np.inf)])
    assert run.states[50:, 0].abs().max() < 0.2
