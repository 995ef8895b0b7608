"""From the service's log to a new controller, which the service takes without dropping a plant."""

import contextlib
import json
import shutil
import signal
import sys

import pytest
import torch

import torch_stc as stc
from tests.deployment.mqtt.test_dispatch import ask
from tests.deployment.mqtt.test_service import HOST, Site, wait_until
from tests.helpers import Oven, needs
from tests.learner.test_adaptation import Scaled
from torch_stc.__main__ import main
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.deployment.mqtt.log_reader import read_plants


def report(dispatcher, name, plant, steps=300):
    reading, step = plant.reset([45]), 0
    while step < steps:
        order = ask(dispatcher, step, reading, name, setpoint=[40 + 9 * (step // 50 % 2)])
        reading, step = [plant.step(order["input"]) for _ in range(order["hold"])][-1], step + order["hold"]
    return step, reading, order


@pytest.fixture(scope="module")
def field(oven, tmp_path_factory):
    """A folder with a learner, and the log of an unchanged oven and a changed one."""
    folder = tmp_path_factory.mktemp("field")
    oven.save(folder / "oven.pt")
    dispatcher = Dispatcher(oven.controller, csv_log=folder / "field.csv")
    report(dispatcher, "old", Oven(), 150), report(dispatcher, "new=1", Scaled(Oven(), 1.7))
    assert {name: json.loads(status)["status"] for name, status in dispatcher.statuses.items()} == {
        "old": "ok",
        "new=1": "drift",
    }
    dispatcher.close()
    return folder


@pytest.fixture
def adapt(field, monkeypatch, capsys, tmp_path):
    def adapt(*more, log=field / "field.csv"):
        arguments = ["adapt", field / "oven.pt", "--log", log, "--out", tmp_path / "out.pt", *more]
        monkeypatch.setattr(sys, "argv", ["torch_stc", *map(str, arguments)])
        main()
        return capsys.readouterr().out

    return adapt


def test_the_log_reads_back_plant_by_plant(field, oven):
    logs = read_plants(field / "field.csv", oven.task, 100)
    assert list(logs) == ["old", "new=1"]
    assert all(90 <= len(log) <= 100 and log.starts.sum() == 1 for log in logs.values())


def test_the_command_adapts_only_if_every_plant_has_changed(adapt, tmp_path):
    assert "1 of these 2 plants have changed; kept the old controller" in adapt()
    assert (tmp_path / "out.pt").exists()


@pytest.mark.slow
def test_in_a_folder_a_plant_that_has_changed_gets_its_own_file(field, tmp_path, monkeypatch):
    default = shutil.copy(field / "oven.pt", tmp_path / "default.pt").read_bytes()
    for plant in ("old", "new=1"):
        arguments = ["adapt", tmp_path, "--log", field / "field.csv", "--plant", plant]
        monkeypatch.setattr(sys, "argv", ["torch_stc", *map(str, arguments)])
        main()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["default.pt", "new=1.pt"]
    assert (tmp_path / "default.pt").read_bytes() == default
    assert stc.simulate(Scaled(Oven(), 1.7), stc.Controller.load(tmp_path / "new=1.pt"), seed=0).late_error() < 0.02


def test_the_command_names_what_is_wrong(adapt, field, tmp_path):
    with pytest.raises(SystemExit, match="no rows of the plant 'other'"):
        adapt("--plant", "other")
    with pytest.raises(SystemExit, match="not the service's log"):
        adapt(log=field / "oven.pt")
    (tmp_path / "cut.csv").write_text((field / "field.csv").read_text().replace(",5,", ",5;", 1))
    with pytest.raises(SystemExit, match="line 7 of .* is damaged"):
        adapt(log=tmp_path / "cut.csv")
    assert not (tmp_path / "out.pt").exists()


def test_a_reload_keeps_each_plant_and_a_bad_file_keeps_the_controller(field, oven, controller, tmp_path, caplog):
    kept, reloaded = Dispatcher(oven.controller), Dispatcher(oven.controller)
    step, reading, _ = [report(each, "a", Oven(-15), 90) for each in (kept, reloaded)][0]
    controller.save(tmp_path / "other.pt")
    for path in (field / "field.csv", tmp_path / "missing.pt", tmp_path / "other.pt", field / "oven.pt"):
        reloaded.reload(path)
    assert caplog.text.count("kept the old controller") == 3
    assert ask(reloaded, step, reading)["input"] == pytest.approx(ask(kept, step, reading)["input"], abs=3)


@needs("mosquitto")
@pytest.mark.slow
def test_sighup_and_the_status_topic(oven, tmp_path):
    from paho.mqtt import subscribe

    with contextlib.ExitStack() as stack:
        site = Site(tmp_path, stack)
        site.broker()
        service, node = site.serve(oven.controller), site.node("a")
        assert node(torch.tensor([50.0]))[1] > 3
        stc.baselines.periodic_lqr(oven.model, oven.task, hold=3).save(tmp_path / "controller.pt")
        service.send_signal(signal.SIGHUP)
        wait_until(lambda: "loaded" in site.said("service"))
        assert node(torch.tensor([50.1]))[1] == 3
        status = subscribe.simple("hall/ovens/a/status", hostname=HOST, port=site.port)
        assert json.loads(status.payload) == {"status": "ok", "step": 0}
