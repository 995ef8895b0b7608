"""A sensor that fails gives a status and a safe input, and a sound one does not."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Faulty, Heater, Oven, heater_data, heater_task

FAULTS = {"missing": math.nan, "far below": -127.0, "far above": 850.0, "stuck low": 44.0, "stuck high": 56.0}


@pytest.fixture(scope="module")
def ovens(oven, waking_oven):
    return {"timer": QUICK.plan(oven.model, Oven.task(max_hold=20, safe_input=[10])), "window": waking_oven}


@pytest.fixture(scope="module")
def heater():
    return stc.GPDynamics.fit(heater_data())


def faulty_run(plant, controller, steps):
    with pytest.warns(stc.RunWarning, match="sensor fault"):
        run = stc.simulate(plant, controller, steps=steps, seed=0)
    return run, run.message_steps.numpy(), run.faults.numpy()


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", ["timer", "window"])
def test_a_fault_is_found_in_time_and_control_resumes(ovens, kind, fault):
    controller = ovens[kind]
    longest = controller.task.max_hold
    plant = Faulty(Oven(), 101, 300, lambda _: FAULTS[fault])
    run, steps, faults = faulty_run(plant, controller, 420)
    first, last = steps[faults][[0, -1]]
    assert 101 < first <= 101 + 2 * longest
    assert faults[(steps >= first) & (steps < 300)].all()
    assert last < 300
    assert run.inputs[first:300].eq(10).all()
    assert ((steps > 101) & (steps < 300)).sum() <= 200 / longest + 13
    assert max(plant.true) < 62
    assert np.abs(np.array(plant.true[-30:]) - 50).max() < 1


def test_a_frozen_reading_shows_once_the_input_moves(waking_oven):
    live, plant = waking_oven.start(), Faulty(Oven(), 100, 1000, lambda _: 50.03)
    stc.simulate(plant, live, steps=130, seed=0)
    elapsed, steps = 1, 0
    while live.status == "ok" and steps <= 80:
        _, elapsed = live([50.03], elapsed=elapsed, setpoint=[60])
        steps += int(elapsed) * (live.status == "ok")
    assert steps <= 80


@pytest.mark.parametrize("fault", ["missing", "far below", "stuck low"])
@pytest.mark.parametrize("setpoint", [50, 65])
def test_without_a_safe_input_it_rests_at_the_setpoint(oven, fault, setpoint):
    plant = Faulty(Oven(), 3, math.inf, lambda _: FAULTS[fault])
    with pytest.warns(stc.RunWarning, match="sensor fault"):
        run = stc.simulate(plant, oven.controller.start(), steps=200, setpoint=[setpoint], seed=0)
    assert run.inputs[0].item() == 100
    assert run.inputs[-100:].numpy() == pytest.approx((setpoint - 20) / 0.6, abs=1.5)
    assert plant.true[-1] == pytest.approx(setpoint, abs=1)


@pytest.mark.parametrize(("levels", "safe"), [([0, 100], 0), ([0, 40, 80, 100], 40), ([90, 100], 90)])
def test_without_a_safe_input_a_level_is_no_stronger_than_the_resting_input(heater, levels, safe):
    live = QUICK.plan(heater, heater_task(setpoint=[65], input_levels=[levels])).start()
    assert live([20])[0].item() == 100
    inputs = [live([math.nan])[0].item() for _ in range(15)]
    assert (live.status, inputs[-1]) == ("sensor_fault", safe)


@pytest.mark.parametrize(("setpoint", "limits", "stuck_at"), [(35, (-math.inf, 36), 31), (65, (64, math.inf), 69)])
def test_a_probe_orders_nothing_that_would_rest_beyond_a_limit(oven, setpoint, limits, stuck_at):
    task = Oven.task(setpoint=[setpoint], initial_state=[setpoint], state_limits=[limits], max_hold=40)
    plant = Faulty(Oven(), 150, math.inf, lambda _: stuck_at)
    run, steps, faults = faulty_run(plant, QUICK.plan(oven.model, task).start(), 300)
    probe = run.inputs[steps[faults][0] - 1].item()
    assert abs(20 + 0.6 * probe - setpoint) > 3
    assert limits[0] < 20 + 0.6 * probe < limits[1]


@pytest.mark.parametrize("wake", [False, True])
@pytest.mark.parametrize(("setpoint", "limits", "side"), [(35, (-math.inf, 36), -1), (65, (64, math.inf), 1)])
def test_a_sensor_that_sticks_with_a_jump_is_read_again_before_a_limit_is_passed(oven, wake, setpoint, limits, side):
    """The one step of full input that answers a large jump is all that passes the limit."""
    task = Oven.task(setpoint=[setpoint], initial_state=[setpoint], state_limits=[limits], max_hold=40, wake=wake)
    plant = Faulty(Oven(), 150, math.inf, lambda _: setpoint + 15 * side)
    faulty_run(plant, QUICK.plan(oven.model, task).start(), 600)
    assert 35 * task.excess(torch.tensor(plant.true[150:])[:, None]).max() < 1.5


@pytest.mark.parametrize("fault", ["missing", "far below", "far above"])
@pytest.mark.parametrize("options", [{}, {"wake": True}, {"max_hold": 1}, {"min_hold": 10}, {"loss": 0.2, "delay": 1}])
def test_without_an_observer(heater, fault, options):
    controller = QUICK.plan(heater, heater_task(safe_input=[5], **options))
    plant = Faulty(Heater(), 41, 100, lambda _: FAULTS[fault])
    run, steps, faults = faulty_run(plant, controller, 180)
    assert steps[faults][0] <= 41 + 2 * controller.task.max_hold + 3 * ("loss" in options)
    assert run.inputs[80:100].eq(5).all()
    assert max(plant.true[:100]) < 46
    assert plant.true[-1] == pytest.approx(45, abs=0.5)


def test_readings_at_random_far_out_do_not_keep_the_node_awake(waking_oven):
    random = np.random.default_rng(0)
    _, steps, _ = faulty_run(Faulty(Oven(), 100, 1000, lambda _: random.choice([-127, 850])), waking_oven, 500)
    assert (steps > 100).sum() < 40


@pytest.mark.parametrize("resolution", [0.5, 2.0])
@pytest.mark.parametrize("kind", ["timer", "window"])
def test_a_quantised_sensor_at_rest_is_sound(ovens, kind, resolution):
    plant = Faulty(Oven(), 0, math.inf, lambda value: 0.2 + resolution * round(value / resolution))
    assert not stc.simulate(plant, ovens[kind], steps=500, seed=0).faults.any()


def test_a_few_missing_readings_and_one_error_code_are_no_fault(ovens):
    for value, steps in ((math.nan, 15), (-127.0, 1)):
        run = stc.simulate(Faulty(Oven(), 100, 100 + steps, lambda _, value=value: value), ovens["window"], steps=200)
        assert not run.faults.any()
        assert run.inputs[100:].sub(50).abs().max() < 10


def test_a_plant_that_really_is_far_out_is_controlled(heater):
    controller = QUICK.plan(heater, heater_task(safe_input=[100]))
    run = stc.simulate(Heater(), controller, initial_state=[170], steps=150)
    assert not run.faults.any()
    assert run.late_error() < 0.01


def test_buffered_readings_are_checked_too(oven):
    live = oven.controller.start()
    live([50.0])
    for _ in range(8):
        live([[44.0]] * 5, elapsed=5)
    assert live.status == "sensor_fault"


def test_the_safe_input_must_be_allowed():
    with pytest.raises(ValueError, match=r"safe_input\[0\] is 120.*nearest that they do is 100"):
        heater_task(safe_input=[120])
    with pytest.raises(ValueError, match="input_levels do not allow"):
        replace(heater_task(safe_input=[20]), input_levels=[[0, 100]])
    with pytest.raises(ValueError, match="safe_input has 2 entries"):
        heater_task(safe_input=[0, 0])
