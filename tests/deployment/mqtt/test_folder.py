"""One service, and a controller for each plant."""

import json
import shutil

import pytest

import torch_stc as stc
from tests.deployment.mqtt.test_dispatch import ask
from tests.deployment.mqtt.test_timetables import publish
from tests.helpers import heater_task
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.deployment.mqtt.fleet import ServedFleet


def heater(hold):
    return stc.baselines.periodic_lqr(([[0.95]], [[0.03]]), heater_task(), hold=hold, resting_input=[25 / 0.6])


@pytest.fixture
def folder(tmp_path, controllers):
    for name, controller in {"default": heater(2), "den": heater(3), "pendulum": controllers["periodic"]}.items():
        controller.save(tmp_path / f"{name}.pt")
    return tmp_path


def holds(dispatcher, step, *plants):
    orders = (ask(dispatcher, step, [0.1, 0] if plant == "pendulum" else [40], plant) for plant in plants)
    return [order and order["hold"] for order in orders]


def test_each_plant_gets_its_own_and_those_that_share_one_are_batched(folder, monkeypatch):
    shutil.copy(folder / "den.pt", folder / "hall.pt")
    dispatcher, batches, answer = Dispatcher(folder), [], ServedFleet.serve
    assert holds(dispatcher, 0, "den", "pendulum", "../den", "other") == [3, 5, 2, 2]
    monkeypatch.setattr(
        ServedFleet, "serve", lambda self, slots, reports: batches.append(len(slots)) or answer(self, slots, reports)
    )
    assert all(
        dispatcher.answer_all([(plant, b'{"step": 9, "reading": [41]}') for plant in ("a", "den", "b", "hall", "c")])
    )
    assert batches == [3, 2]


def test_a_bad_file_stops_only_its_plant_and_a_reload_keeps_the_old_one(folder, caplog):
    (folder / "hall.pt").write_text("mine")
    dispatcher = Dispatcher(folder)
    assert holds(dispatcher, 0, "hall", "den", "other") == [None, 3, 2]
    assert "hall.pt cannot be served" in caplog.text
    (folder / "den.pt").write_text("mine"), heater(4).save(folder / "hall.pt"), heater(6).save(folder / "default.pt")
    dispatcher.reload(folder)
    assert holds(dispatcher, 5, "hall", "den", "other") == [4, 3, 6]


def test_a_folder_without_a_controller_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no controller that can be served"):
        Dispatcher(tmp_path)


def test_a_plant_keeps_its_run_when_it_gets_or_loses_a_file(folder, caplog):
    dispatcher = Dispatcher(folder)
    for plant in ("den", "hall"):
        ask(dispatcher, 0, [40], plant, setpoint=[30])
    holds(dispatcher, 0, "pendulum")
    (folder / "den.pt").rename(folder / "hall.pt"), (folder / "pendulum.pt").unlink()
    dispatcher.reload(folder)
    assert [
        (order["hold"], order["input"]) for order in (ask(dispatcher, 3, [40], plant) for plant in ("den", "hall"))
    ] == [
        (2, [0]),
        (3, [0]),
    ]
    assert "ended the runs of ['pendulum']" in caplog.text


def test_a_restart_resumes_each_plant_that_still_has_its_signals(folder, caplog):
    state, plants = folder / "runs.pt", ("a", "den", "pendulum")
    first = Dispatcher(folder, state=state)
    holds(first, 7, *plants), first.close()
    assert holds(Dispatcher(folder, state=state), 6, *plants) == [None] * 3
    assert "cannot be served" not in caplog.text
    (folder / "pendulum.pt").unlink()
    assert sorted(Dispatcher(folder, state=state).statuses) == ["a", "den"]
    assert "['pendulum'] cannot be resumed" in caplog.text


def test_a_schedule_for_all_reaches_those_that_it_fits(folder, caplog):
    dispatcher = Dispatcher(folder)
    publish(dispatcher.timetables, "schedule", values=[[30]])
    assert ask(dispatcher, 0, [40], "den")["input"] == [0]
    assert holds(dispatcher, 0, "pendulum") == holds(dispatcher, 5, "pendulum") == [5]
    assert caplog.text.count("does not fit 'pendulum'") == 1
    assert json.loads(dispatcher.statuses["pendulum"])["status"] == "ok"


def test_plants_with_other_columns_are_logged_beside_the_rest(folder):
    dispatcher = Dispatcher(folder, csv_log=folder / "field.csv")
    for step in (0, 1):
        holds(dispatcher, step, "den", "a", "pendulum")
    dispatcher.close()
    assert {path.name: len(path.read_text().splitlines()) for path in folder.glob("*.csv")} == {
        "field.csv": 5,
        "field.pendulum.csv": 3,
    }
