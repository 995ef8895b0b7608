"""Runs go on through a new controller, and through a restart of the service."""

import json
from dataclasses import replace

import pytest

import torch_stc as stc
from tests.deployment.mqtt.test_dispatch import as_order, ask, transitions
from tests.deployment.mqtt.test_timetables import publish
from tests.helpers import QUICK, Heater, Oven, heater_data, heater_task, uniform
from torch_stc._core import archive
from torch_stc.deployment.mqtt.dispatch import Dispatcher


@pytest.fixture(scope="module")
def heaters():
    model = stc.GPDynamics.fit(heater_data())
    return lambda **changes: QUICK.plan(model, heater_task(**changes))


def reload(dispatcher, controller, folder):
    controller.save(folder / "new.pt")
    dispatcher.reload(folder / "new.pt")


class Node:
    def __init__(self, plant, name="a", start=None):
        self.plant, self.name, self.step, self.reading = plant, name, 0, plant.reset(start)

    def run(self, dispatcher, steps, alter=lambda reading: reading, **fields):
        """Return the orders of at least so many steps."""
        orders, end = [], self.step + steps
        while self.step < end:
            orders.append(ask(dispatcher, self.step, alter(self.reading), self.name, **({} if orders else fields)))
            self.reading = [self.plant.step(orders[-1]["input"]) for _ in range(orders[-1]["hold"])][-1]
            self.step += orders[-1]["hold"]
        return orders


@pytest.mark.parametrize(("fields", "expected"), [({}, 40), ({"setpoint": [70]}, 70)])
def test_a_reload_brings_its_own_setpoint_unless_the_node_gave_one(heaters, tmp_path, fields, expected):
    dispatcher, node = Dispatcher(heaters(setpoint=[70])), Node(Heater())
    node.run(dispatcher, 50, **fields)
    reload(dispatcher, heaters(setpoint=[40]), tmp_path)
    node.run(dispatcher, 120)
    assert node.reading == pytest.approx([expected], abs=0.1)


def test_a_reload_with_the_disturbances_in_another_order_is_refused(tmp_path, caplog):
    x, u, d = uniform(0, 40, 4).split([1, 1, 2], 1)
    model = stc.GPDynamics.fit(stc.Transitions(x, u, 0.9 * x + 0.2 * u + 0.1 * d[:, :1], disturbances=d))
    task = stc.Task([(-1, 1)], [(-1, 1)], disturbance_bounds=[(-1, 1)] * 2, disturbance_names=["outdoor", "sun"])
    dispatcher = Dispatcher(stc.baselines.periodic_lqr(model, task, hold=2))
    swapped = replace(task, disturbance_names=["sun", "outdoor"])
    reload(dispatcher, stc.baselines.periodic_lqr(model, swapped, hold=5), tmp_path)
    assert "kept the old controller" in caplog.text
    assert "['sun', 'outdoor']" in caplog.text
    assert ask(dispatcher, 0, [0.1], disturbances=[0, 0])["hold"] == 2


@pytest.mark.parametrize("source", ["schedule", "reading"])
@pytest.mark.parametrize(("wanted", "limits", "nearest"), [(30, [(36, 60)], 36), (999, None, 85)])
def test_a_setpoint_that_is_not_allowed_gives_way_to_the_nearest(heaters, tmp_path, source, wanted, limits, nearest):
    dispatcher, node = Dispatcher(heaters()), Node(Heater(), start=[45])
    if source == "schedule":
        publish(dispatcher.timetables, "schedule", values=[wanted])
    node.run(dispatcher, 1, **{"setpoint": [wanted]} if source == "reading" else {})
    reload(dispatcher, heaters(state_limits=limits), tmp_path)
    node.run(dispatcher, 150)
    # At full power it reaches 80.
    assert node.reading == pytest.approx([min(nearest, 80)], abs=0.5)
    status = json.loads(dispatcher.statuses["a"])
    assert (status["status"], status["setpoint"]) == ("ok", [nearest])
    assert str(wanted) in status["note"]
    node.run(dispatcher, 1, setpoint=[45])
    assert json.loads(dispatcher.statuses["a"]).keys() == {"status", "step"}


def test_another_reading_at_the_same_step_gets_a_new_order(heaters):
    dispatcher, live = Dispatcher(heaters()), heaters().start()
    ask(dispatcher, 0, [45]), live([45])
    first, _ = ask(dispatcher, 10, [45]), live([45], elapsed=10)
    second = ask(dispatcher, 10, [35])
    assert second == as_order(10, live([35], elapsed=0)) == ask(dispatcher, 10, [35], order=10)
    assert second["input"][0] > first["input"][0] + 10


@pytest.mark.parametrize("kind", ["waking_oven", "distilled_oven"])
def test_a_restart_gives_the_same_orders(request, kind, tmp_path):
    controller, path, orders = request.getfixturevalue(kind), tmp_path / "state.pt", []
    for restarts in (False, True):
        dispatcher = Dispatcher(controller, state=path if restarts else None)
        nodes = [Node(Oven(load), name, [40]) for name, load in (("a", 0), ("b/ü", -15), ("c", 10))]
        for number, node in enumerate(nodes):
            node.run(dispatcher, 30 + 20 * number, setpoint=[45 + number])
        if restarts:
            dispatcher.keep_state()
            dispatcher = Dispatcher(controller, state=path)
            assert list(dispatcher.statuses) == ["a", "b/ü", "c"]
        orders.append([node.run(dispatcher, 60) for node in (*nodes, Node(Oven(), "new"))])
    assert orders[0] == orders[1]


@pytest.mark.parametrize("event", ["kill", "kill and a new controller", "reboot of the node"])
def test_a_failed_sensor_keeps_its_safe_input(oven, waking_oven, tmp_path, event):
    dispatcher, node = Dispatcher(waking_oven, state=tmp_path / "state.pt"), Node(Oven())
    node.run(dispatcher, 60)
    while node.run(dispatcher, 1, lambda _: [0.0])[0]["status"] != "sensor_fault":
        pass
    if event == "reboot of the node":
        node.step = 0
    else:
        other = QUICK.plan(oven.model, Oven.task(safe_input=[10]))
        dispatcher = Dispatcher(waking_oven if event == "kill" else other, state=tmp_path / "state.pt")
    assert {(order["status"], *order["input"]) for order in node.run(dispatcher, 90, lambda _: [0.0])} == {
        ("sensor_fault", 10)
    }
    assert node.run(dispatcher, 1)[0]["status"] == "ok"


@pytest.mark.parametrize("spoil", ["cut", "text", "empty", "a controller", "other signals", "newer", "fewer runs"])
def test_a_bad_state_file_is_logged_and_kept_aside(distilled_oven, controller, tmp_path, caplog, spoil):
    path = tmp_path / "state.pt"
    first = Dispatcher(controller if spoil == "other signals" else distilled_oven, state=path)
    ask(first, 0, [0.1, 0.1] if spoil == "other signals" else [45]), first.close()
    content = archive.loads(path.read_bytes())
    (fleet,) = content["fleets"]
    plants = json.loads(fleet["plants"])
    spoiled = {
        "cut": path.read_bytes()[:-99],
        "text": b"mine",
        "empty": b"",
        "a controller": archive.dumps(content | {"kind": "controller"}),
        "newer": archive.dumps(content | {"version": 99}),
        "fewer runs": archive.dumps(
            content | {"fleets": [fleet | {"plants": json.dumps(plants | {"b": plants["a"]})}]}
        ),
    }.get(spoil, path.read_bytes())
    path.write_bytes(spoiled)
    dispatcher = Dispatcher(distilled_oven, state=path)
    assert "cannot be resumed" in caplog.text
    assert ask(dispatcher, 7, [50]) == as_order(7, distilled_oven.start()([50]))
    dispatcher.close()
    assert (tmp_path / "state.kept-1.pt").read_bytes() == spoiled
    assert list(Dispatcher(distilled_oven, state=path).statuses) == ["a"]


def test_orders_go_on_while_the_state_cannot_be_written(distilled_oven, tmp_path, caplog):
    (tmp_path / "disk").mkdir()
    dispatcher = Dispatcher(distilled_oven, state=tmp_path / "disk" / "state.pt")
    (tmp_path / "disk").rmdir()
    for step in range(3):
        assert ask(dispatcher, step, [45 + step / 10])
        dispatcher.close()
    assert caplog.text.count("could not write") == 1
    (tmp_path / "disk").mkdir()
    dispatcher.close()
    assert (tmp_path / "disk" / "state.pt").exists()


def test_the_log_loses_no_step_in_a_restart(distilled_oven, tmp_path):
    for steps in (range(3), range(3, 6)):
        dispatcher = Dispatcher(distilled_oven, csv_log=tmp_path / "field.csv", state=tmp_path / "state.pt")
        for step in steps:
            ask(dispatcher, step, [20.25 + step])
        dispatcher.close()
    assert transitions(tmp_path / "field.csv") == [[20.25 + step, 21.25 + step] for step in range(5)]
