"""A run goes on exactly after ``load_state_dict``, and under another controller after ``start(after=)``."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_stc as stc
from tests.helpers import QUICK, Heater, Oven, Shed, drive, heater_data, heater_task, linear_data


@pytest.fixture(scope="module")
def heater():
    return stc.GPDynamics.fit(heater_data())


def test_a_searching_run_goes_on_to_the_last_digit(noisy_shed, tmp_path):
    controller = QUICK.plan(noisy_shed.model, Shed.task(wake=True, delay=2, move_cost=1e-3))
    live, air = controller.start(), np.linspace(10, 30, 90)[:, None]
    live([44], setpoint=np.repeat([45.0, 50], 30)[:, None], disturbances=air), live([44.5], elapsed=7)
    controller.save(tmp_path / "shed.pt"), torch.save(live.state_dict(), tmp_path / "run.pt")
    resumed = stc.Controller.load(tmp_path / "shed.pt").start()
    resumed.load_state_dict(torch.load(tmp_path / "run.pt", weights_only=True))
    for reading in (45.1, math.nan, 47):
        assert resumed([reading], elapsed=9) == live([reading], elapsed=9)
        assert all(map(torch.equal, resumed.window, live.window))
    torch.testing.assert_close(resumed.log.tables, live.log.tables, rtol=0, atol=0, equal_nan=True)


def test_a_state_is_a_copy_and_may_be_of_a_run_that_has_not_begun(any_controller):
    live, other = any_controller.start(), any_controller.start()
    state, first = live.state_dict(), live([0.5, 0.1])
    other([0.2, 0.2]), other.load_state_dict(state)
    state["runs"]["order"]["inputs"].fill_(math.nan)
    assert len(other.log) == 0
    assert other([0.5, 0.1]) == first


def test_a_failed_sensor_stays_failed(waking_oven):
    live, resumed = waking_oven.start(), waking_oven.start()
    drive(Oven(), live, 200, alter=lambda step, reading: [0.0] if step > 60 else reading)
    resumed.load_state_dict(live.state_dict())
    assert resumed.status == "sensor_fault"
    assert resumed([0.0])[0].item() == 10


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda state: [state], "not a torch_stc"),
        (lambda state: state | {"version": 99}, "upgrade torch_stc"),
        (lambda state: state | {"runs": {}}, "damaged"),
        (lambda state: state | {"model": "another"}, "another controller"),
        (lambda state: state | {"runs": state["runs"] | {"regrets": torch.zeros(1, 3)}}, "shape"),
        (lambda state: state["runs"]["order"]["inputs"].fill_(math.nan).numel() and state, "not finite"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(oven, spoil, cause):
    live, twin = oven.controller.start(), oven.controller.start()
    live([30]), twin([30])
    with pytest.raises(ValueError, match=cause):
        live.load_state_dict(spoil(live.state_dict()))
    assert live([35]) == twin([35])


def test_the_state_of_another_model_or_task_is_refused(oven, heater):
    state = QUICK.plan(heater, heater_task()).start().state_dict()
    for other in (oven.controller, QUICK.plan(heater, heater_task(setpoint=[60]))):
        with pytest.raises(ValueError, match=r"start\(after=\)"):
            other.start().load_state_dict(state)


@pytest.mark.parametrize(("given", "expected"), [(None, 40), ([70], 70), ([55], 55)])
def test_a_new_controller_has_its_own_setpoint_unless_the_user_gave_one(heater, given, expected):
    live = QUICK.plan(heater, heater_task(setpoint=[70])).start()
    live([60], setpoint=given)
    readings, _ = drive(Heater(), QUICK.plan(heater, heater_task(setpoint=[40])).start(after=live), 150)
    assert readings[-1, 0] == pytest.approx(expected, abs=0.1)


def test_a_setpoint_that_new_limits_forbid_becomes_the_nearest_allowed(heater):
    live = QUICK.plan(heater, heater_task()).start()
    live([60], setpoint=[70])
    with pytest.warns(stc.RunWarning, match="the nearest inside"):
        live = QUICK.plan(heater, heater_task(state_limits=[(0, 50)])).start(after=live)
    assert drive(Heater(), live, 150)[0][-1, 0] == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize("field", ["state_names", "input_names"])
def test_signals_in_another_order_are_refused_and_renamed_ones_are_named(field):
    model = stc.GPDynamics.fit(linear_data([[0.9, 0], [0, 0.8]], [[0.1, 0], [0, 0.3]]))
    task = stc.Task([(-1, 1)] * 2, [(-1, 1)] * 2)

    def controller(names):
        return stc.baselines.periodic_lqr(model, replace(task, **{field: names}), hold=2)

    live = controller(["north", "south"]).start()
    live([0.1, 0.2])
    with pytest.raises(ValueError, match=r"\['north', 'south'\], and this controller \['south', 'north'\]"):
        controller(["south", "north"]).start(after=live)
    with pytest.warns(stc.RunWarning, match="taken to be the same"):
        controller(["north", "Süd"]).start(after=live)
    assert len(controller(None).start(after=live).log) == 0
