"""A band and a price, in the task and as a run goes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torch_stc as stc
from tests.helpers import QUICK, Heater, Oven, Shed, heater_data, heater_step, linear_data, uniform
from torch_stc._core import quadrature
from torch_stc.bands import beyond
from torch_stc.control.policies.receding.soft_band import SoftBand

INF = np.inf
STEPS = np.arange(500)
# Warm for half of each day of 120 steps, and dear for a sixth.
COMFORT = np.where(STEPS[:, None, None] % 120 >= 60, [[45.0, 52.0]], [[30.0, 60.0]])
TARIFF = np.where((STEPS[:, None] % 120 >= 80) & (STEPS[:, None] % 120 < 100), 0.004, 0.001)


def banded(**changes):
    given = {"band": [(40, 50)], "cost": stc.QuadraticCost([[0.1]]), "message_cost": 0.01, "max_hold": 40}
    return stc.Task([(15, 85)], [(0, 100)], **given | changes)


@pytest.fixture(scope="module")
def heater():
    return stc.GPDynamics.fit(heater_data())


@pytest.fixture(scope="module")
def priced(heater):
    return QUICK.plan(heater, banded(input_price=[0.003]))


def day_of(controller):
    return stc.simulate(Oven(), controller, steps=140, initial_state=[40], band=COMFORT, input_price=TARIFF, seed=0)


@pytest.fixture(scope="module")
def plain(oven):
    return day_of(QUICK.plan(oven.model, banded()))


def test_a_band_needs_no_setpoint():
    assert banded().setpoint.tolist() == [45]
    assert banded(band=[(65, INF)]).setpoint.tolist() == [75]
    assert banded(band=[(-INF, INF)], state_limits=[(-INF, 35)]).setpoint.tolist() == [25]
    assert banded(setpoint=[41]).setpoint.tolist() == [41]
    assert replace(banded(), band=[(60, 70)]).setpoint.tolist() == [65]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"band": [(50, 40)]}, "low at most high"),
        ({"band": [(np.nan, 40)]}, "low at most high"),
        ({"band": [(INF, INF)]}, "low at most high"),
        ({"band": [40, 50]}, r"shape \(1, 2\)"),
        ({"band": [(90, 95)]}, "all outside state_bounds"),
        ({"band": [(60, 70)], "state_limits": [(0, 55)]}, "state_limits"),
        ({"band": COMFORT}, "one band"),
        ({"input_price": [1, 2]}, "input_bounds describes 1"),
        ({"input_price": [INF]}, "input_price"),
    ],
)
def test_a_bad_band_or_price_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        banded(**changes)


def test_a_bad_call_leaves_the_run_as_it_was(priced):
    live, other = priced.start(), priced.start()
    for options in ({"band": [(50, 40)]}, {"band": [(40, 50)], "setpoint": [45]}, {"input_price": [np.nan]}):
        with pytest.raises(ValueError, match="band|input_price"):
            live([30.0], **options)
    assert live([30.0]) == other([30.0])


def test_the_soft_distance_costs_what_noise_would():
    errors, widths = torch.linspace(-4, 4, 81).double()[:, None], torch.tensor([1.0, 2.0]).double()
    band, variance = SoftBand(widths, torch.tensor([0.3]).double()), torch.tensor([[0.09]]).double()
    expected = quadrature.expectation(lambda x: beyond(x, widths).square().sum(-1), errors, variance, 64)
    torch.testing.assert_close((errors - band.inside(errors))[:, 0] ** 2, expected, atol=0.095, rtol=0)
    assert SoftBand(0 * widths, band.deviation).inside(errors).abs().max() < 1e-8


def test_a_total_is_the_distance_the_bill_and_the_messages(priced):
    run = stc.simulate(Heater(), priced, steps=130, band=COMFORT, input_price=TARIFF)
    air, power = run.states[1:, 0].numpy(), run.inputs[:, 0].numpy()
    discomfort = 0.1 * np.square(air - air.clip(*COMFORT[1:131, 0].T)).sum()
    assert run.bill() == pytest.approx(power @ TARIFF[:130, 0])
    assert run.state_cost() == pytest.approx(discomfort)
    assert run.total() == pytest.approx(discomfort + run.bill() + 0.01 * run.messages)
    assert "a bill of" in repr(run)
    assert run.to_pandas().loc[90, ["low_0", "high_0", "price_0"]].tolist() == [45, 52, 0.004]
    assert [panel.get_ylabel() for panel in run.plot().axes] == ["state", "input", "price", "hold"]


@pytest.mark.slow
@pytest.mark.parametrize(("price", "max_hold", "rest"), [(0.03, 40, 39.75), (-0.03, 40, 50.25), (0.03, 3, 39.75)])
def test_it_rests_where_the_price_meets_the_cost(heater, price, max_hold, rest):
    # At rest u = (x − 20) / 0.6, so 0.1 d² + price u is least at a distance d of price / 0.12.
    run = stc.simulate(Heater(), QUICK.plan(heater, banded(input_price=[price], max_hold=max_hold)), steps=300)
    assert float(run.states[-80:].mean()) == pytest.approx(rest, abs=0.06)
    assert run.holds[-2] == max_hold


@pytest.mark.slow
def test_it_comes_near_the_best_inputs_under_a_tariff(priced):
    def cost(power):
        air = [20.0]
        for each in power:
            air.append(heater_step(air[-1], each))
        outside = np.subtract(air[1:], np.clip(air[1:], *COMFORT[1:241, 0].T))
        responses = np.tril(0.03 * 0.95 ** np.subtract.outer(STEPS[:240], STEPS[:240]).clip(0))
        return 0.1 * outside @ outside + TARIFF[:240, 0] @ power, 0.2 * outside @ responses + TARIFF[:240, 0]

    best = minimize(cost, np.full(240, 40.0), jac=True, bounds=[(0, 100)] * 240, options={"ftol": 1e-14})
    run = stc.simulate(Heater(), priced, steps=240, band=COMFORT, input_price=TARIFF)
    assert best.fun < run.total() - 0.01 * run.messages < 1.03 * best.fun
    assert run.messages < 30
    # It stores heat before the dear steps.
    assert run.states[80] > 50
    assert run.inputs[80:84].max() < 1e-9


@pytest.mark.parametrize("wake", [False, True])
def test_it_sleeps_inside_the_band(oven, wake):
    controller = QUICK.plan(oven.model, banded(band=[(40, 60)], wake=wake))
    run = stc.simulate(Oven(6, since=100), controller, steps=400, initial_state=[50], seed=0)
    assert run.state_cost() < 0.01
    assert run.messages <= 12


def test_a_setpoint_is_a_band_of_no_width(heater):
    controller = QUICK.plan(heater, banded(band=None, setpoint=[45]))
    runs = [stc.simulate(Heater(), controller, **each) for each in ({"setpoint": [55]}, {"band": [(55, 55)]})]
    assert torch.equal(runs[0].inputs, runs[1].inputs)
    assert runs[0].total() == runs[1].total()


def test_a_setpoint_replaces_the_band(priced):
    run = stc.simulate(Heater(), priced, steps=200, setpoint=[47], input_price=[0])
    assert float(run.states[-1]) == pytest.approx(47, abs=0.02)


@pytest.mark.filterwarnings("error")
def test_a_band_whose_middle_is_out_of_reach_gives_no_warning(heater):
    run = stc.simulate(Heater(), QUICK.plan(heater, banded(band=[(78, INF)])), steps=300)
    assert run.late_error() < 0.01
    with pytest.warns(stc.SetpointWarning):
        QUICK.plan(heater, banded(band=[(83, INF)]))


def test_a_heater_and_a_cooler_never_run_together():
    task = stc.Task([(-1, 1)], [(0, 1)] * 2, band=[(-0.2, 0.2)], input_price=[0.01] * 2, message_cost=1e-3, max_hold=30)
    controller = QUICK.plan(stc.GPDynamics.fit(linear_data([[0.95]], [[0.1, -0.1]])), task)
    plant = stc.plants.from_torch(lambda x, u: 0.95 * x + 0.1 * (u[:1] - u[1:]), initial_state=[0.8])
    run = stc.simulate(plant, controller, steps=150)
    assert run.inputs.amin(1).max() < 0.01
    assert run.inputs[60:].max() < 0.01


def test_an_unstable_plant_stays_in_a_band_of_its_angle(model):
    plant = stc.plants.Pendulum()
    task = plant.task(band=[(0.1, 0.5), (-INF, INF)], angles=[0])
    run = stc.simulate(plant, QUICK.plan(model, task), steps=150, seed=0)
    assert run.late_error() < 0.03
    assert run.messages < 25
    turned = torch.tensor([[0.1 + 2 * np.pi, 0.5 + 2 * np.pi], [-1, 1]]).double()
    assert task.miss(torch.tensor([0.6, 0.0]).double(), band=turned).tolist() == pytest.approx([0.1, 0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"state_limits": [(0, 50)]},
        {"input_levels": [[0, 50, 100]]},
        {"loss": 0.2, "delay": 2},
        {"move_cost": 0.02, "wake": True},
        {"min_hold": 10},
        {"message_budget": (20, 120), "wake": True},
        {"message_cost": 0.0},
    ],
    ids="+".join,
)
def test_a_tariff_works_with_each_feature(oven, plain, changes):
    run = day_of(QUICK.plan(oven.model, banded(**changes)))
    assert run.state_cost() + run.bill() < 1.25 * (plain.state_cost() + plain.bill())
    assert run.breach() < 0.005
    assert not run.degraded.any()


def test_runs_side_by_side_decide_as_one_does(shed):
    task = Shed.task(band=[(42, 50)], input_price=[1e-4])
    controller, options = QUICK.plan(shed.model, task), {"steps": 40, "band": COMFORT[40:], "input_price": TARIFF / 30}
    plant = stc.plants.from_numpy(heater_step, initial_state=[45])
    plant.disturbances = [[20.0]]
    result = stc.evaluate(plant, controller, task, runs=3, progress=False, **options)
    for start, run in zip(result.starts, result.runs, strict=True):
        alone = stc.simulate(plant, controller, initial_state=start, **options)
        assert alone.total() == pytest.approx(run.total(), rel=0.01)


def test_a_run_keeps_its_band_and_tariff_when_saved_or_handed_over(priced, tmp_path):
    live = priced.start()
    live([44.0], band=COMFORT, input_price=TARIFF)
    priced.save(tmp_path / "priced.pt")
    resumed, successor = stc.Controller.load(tmp_path / "priced.pt").start(), priced.start(after=live)
    resumed.load_state_dict(live.state_dict())
    expected = live([33.0], elapsed=40)
    assert resumed([33.0], elapsed=40) == successor([33.0], elapsed=40) == expected != priced([33.0])


def test_the_grid_planner_takes_its_tasks_band_and_price(heater):
    task = banded(input_price=[0.03], max_hold=5, message_cost=0.01)
    controller = stc.GridPlanner(state_points=29, input_points=41).plan(heater, task)
    assert float(stc.simulate(Heater(), controller, steps=200).states[-1]) == pytest.approx(40, abs=2)
    with pytest.warns(stc.RunWarning, match="does not take a band or a price"):
        controller.start()([40.0], input_price=[1])


def test_a_baseline_says_that_it_only_tracks(heater):
    with pytest.warns(stc.RunWarning, match="only tracks"):
        run = stc.simulate(Heater(), stc.baselines.periodic_lqr(heater, banded(), hold=10), steps=200)
    assert float(run.states[-1]) == pytest.approx(45, abs=0.01)


@pytest.mark.slow
def test_the_distilled_policy_takes_the_present_band_and_price(priced):
    small = priced.distil()
    for start in 50 + 30 * uniform(0, 4, 1):
        for options in ({}, {"band": [(55, INF)]}, {"input_price": [-0.003]}, {"input_price": [0.05]}):
            runs = [stc.simulate(Heater(), each, steps=200, initial_state=start, **options) for each in (small, priced)]
            assert runs[0].total() - runs[1].total() < 0.1 * (runs[1].state_cost() + abs(runs[1].bill()))


@pytest.mark.slow
def test_it_learns_validates_sweeps_and_adapts_with_a_band():
    task = banded(input_price=[0.003], max_hold=20)
    learner = stc.Learner(task, planner=QUICK, observer=True, seed=0).learn(Oven(), episodes=3, progress=False)
    assert learner.validate().trusted
    assert learner.adapt(learner.transitions).controller.task.is_same_problem(task)
    result = stc.sweep(Heater(), task, message_costs=[0.01], seeds=[0], episodes=2, planner=QUICK, progress=False)
    assert result.records[0]["late_error"] < 0.05


def tank(growth=1.0):
    """A level that a pump raises against a steady demand of half its flow."""

    def step(level, pump):
        return level + (growth - 1) * (level - 4) + 0.2 * (pump - 0.5)

    return step


@pytest.mark.parametrize(("growth", "most"), [(1.0, 4), (1.003, 2 + 12)])
def test_a_store_is_not_filled_for_what_it_is_worth_at_the_horizon(growth, most):
    task = stc.Task([(0, 8)], [(0, 1)], band=[(2, INF)], input_price=[0.02], message_cost=0.01, max_hold=40)
    plant = stc.plants.from_torch(tank(), initial_state=[3])
    run = stc.simulate(plant, QUICK.plan(tank(growth), task), steps=300)
    # A model that grows gains by storing what the horizon will drain, 120 steps of 0.1, and no more.
    assert run.states.max() < most


def test_a_users_cost_leaves_the_band_free_and_guards_its_edges():
    def huber(distance):
        return ((distance**2 + 0.01).sqrt() - 0.1).sum(-1)

    task = stc.Task([(0, 8)], [(0, 1)], band=[(2.5, 6.5)], cost=huber, message_cost=0.01, max_hold=40)
    plant = stc.plants.from_torch(tank(), initial_state=[4])
    run = stc.simulate(plant, QUICK.plan(tank(), task), steps=240, input_price=10 * TARIFF)
    # The 20 dear steps drain 2, which the band has room for.
    assert run.inputs[80:100].mean() < 0.05
    assert 2.4 < run.states.min() < run.states.max() < 6.6


@pytest.mark.slow
def test_a_relay_heats_through_a_lag_under_a_tariff(oven, plain):
    run = day_of(QUICK.plan(oven.model, banded(input_levels=[[0, 100]])))
    assert run.state_cost() + run.bill() < 1.1 * (plain.state_cost() + plain.bill())
