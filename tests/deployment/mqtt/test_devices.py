"""Devices that speak their own messages, on a simulated clock and without a broker."""

import json
import re
import time

import numpy as np
import pytest

import torch_stc as stc
from tests.deployment.mqtt.test_timetables import publish
from tests.deployment.mqtt.zigbee import Valve
from tests.helpers import QUICK, Shed, heater_step, heater_task
from torch_stc.deployment.mqtt.devices import Signal, payloads
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.deployment.mqtt.gateway import Gateway

DT = 600
FILE = """
[shed]
readings = {topic = "zigbee2mqtt/Shed valve", field = "local_temperature"}
setpoints = {topic = "zigbee2mqtt/Shed valve", field = "occupied_heating_setpoint"}
disturbances = "garden/state"
inputs = {topic = "zigbee2mqtt/Shed valve/set", field = "pi_heating_demand", resolution = 1}
safe_input = 20
silent_after = 7200
"""


class Home:
    def __init__(self, controller, folder, monkeypatch, text=FILE):
        self.controller, self.folder, self.now, self.readings = controller, folder, 1.8e9, []
        self.valve = Valve("shed", Shed(noise=0.1), power=100)
        monkeypatch.setattr(time, "time", lambda: self.now)
        (folder / "devices.toml").write_text(text)
        self.start()

    def start(self):
        self.dispatcher = Dispatcher(
            self.controller, csv_log=self.folder / "log.csv", dt=DT, state=self.folder / "runs.pt"
        )
        self.gateway = Gateway(self.dispatcher, self.folder / "devices.toml", DT)

    def hear(self, messages):
        for topic, payload in messages:
            self.gateway.hear(topic, payload, retained=False)

    def run(self, steps):
        for _ in range(steps):
            self.hear([*self.valve.step(), ("garden/state", b"%.1f" % self.valve.plant.disturbances[0, 0])])
            self.readings.append(self.valve.state["local_temperature"])
            self.now += DT
            for topic, payload in self.gateway.commands():
                assert topic == self.valve.topic + "/set"
                self.hear(self.valve.take(payload))
        return self

    def status(self):
        return json.loads(self.dispatcher.statuses["shed"])["status"]


@pytest.fixture
def home(noisy_shed, tmp_path, monkeypatch):
    return Home(noisy_shed.controller, tmp_path, monkeypatch)


def test_it_takes_in_every_reading_and_sends_few_commands(home):
    home.run(150).dispatcher.close()
    assert np.abs(np.subtract(home.readings[30:], 45)).max() < 3
    assert len(home.valve.commands) < 0.25 * home.valve.reports
    assert np.diff(home.valve.commands).all()
    logged = np.genfromtxt(home.folder / "log.csv", delimiter=",", skip_header=1)
    assert len(logged) >= 120
    np.testing.assert_allclose(logged[:, 2], home.readings[: len(logged)])
    assert set(logged[:-1, 3]) <= set(home.valve.commands)


def test_the_window_a_new_setpoint_and_a_new_schedule_do_not_wait_for_the_hold(home):
    def reacts_to(change):
        count = len(home.run(20).valve.commands)
        change()
        return len(home.run(2).valve.commands) > count

    def new_schedule():
        publish(home.dispatcher.timetables, "schedule", values=[40])
        home.gateway.note_schedule(None)

    assert reacts_to(lambda: setattr(home.valve.plant, "temperature", 42.0))
    assert reacts_to(new_schedule)
    assert reacts_to(lambda: home.valve.state.update(occupied_heating_setpoint=52))
    assert home.run(40).readings[-1] == pytest.approx(52, abs=2)


@pytest.mark.parametrize("how", ["silent", "offline", "never heard"])
def test_a_silent_device_gets_the_safe_input_once_and_control_resumes(home, how):
    home.run(20 * (how != "never heard")).valve.is_dead = True
    home.hear([(home.valve.topic + "/availability", b'{"state":"offline"}')] * (how == "offline"))
    count = len(home.run(1 if how == "offline" else 14).valve.commands)
    assert (home.valve.commands[-1], home.status()) == (20, "sensor_fault")
    assert len(home.run(70).valve.commands) == count
    home.valve.is_dead = False
    assert home.run(40).readings[-1] == pytest.approx(45, abs=2)
    assert home.status() == "ok"


def test_a_restart_changes_no_command(noisy_shed, tmp_path_factory, monkeypatch):
    commands = []
    for restarts in (False, True):
        home = Home(noisy_shed.controller, tmp_path_factory.mktemp("home"), monkeypatch).run(25)
        if restarts:
            home.dispatcher.close(), home.start()
        commands.append(home.run(35).valve.commands)
    assert commands[0] == commands[1]


def test_after_a_pause_it_waits_for_a_new_reading(home):
    home.run(10).now += 8 * DT
    home.gateway.hear(home.valve.topic, b'{"local_temperature": 30}', retained=True)
    assert not home.gateway.commands()
    assert home.run(30).status() == "ok"


@pytest.mark.parametrize(("lost", "sent"), [(1, 2), (99, 4)])
def test_a_command_that_the_device_contradicts_is_repeated_a_few_times(
    noisy_shed, tmp_path, monkeypatch, caplog, lost, sent
):
    home = Home(stc.baselines.periodic_lqr(noisy_shed.model, Shed.task(), hold=30), tmp_path, monkeypatch)
    home.valve.loses = lost
    assert home.run(25).valve.commands == home.valve.commands[:1] * sent
    assert ("does not take its commands" in caplog.text) == (lost > 1)


def test_garbage_is_logged_once_and_changes_nothing(home, caplog):
    before = repr(home.run(3).dispatcher.of_devices)
    home.hear(
        [(home.valve.topic, each) for each in (b"\xff", b"[1]", b'{"local_temperature": "warm"}', b"", b"[" * 9999)]
    )
    home.hear(
        [(home.valve.topic, b'{"local_temperature": null}'), ("garden/state", b"nan"), ("garden/state", b"1e999")]
    )
    assert repr(home.dispatcher.of_devices) == before
    assert caplog.text.count("skipped a message") == 2


def test_a_relay_takes_words(tmp_path, monkeypatch):
    text = '[oven]\nreadings = "t"\ninputs = {topic = "relay/command", words = ["OFF", "ON"]}'
    controller = QUICK.plan(heater_step, heater_task(input_levels=[[0, 100]], safe_input=[0]))
    home, commands = Home(controller, tmp_path, monkeypatch, text), []
    for reading in (b"20.5", b"80"):
        home.now += 9 * DT
        home.hear([("t", reading)])
        home.now += DT
        commands += home.gateway.commands()
        home.now += DT
    assert commands == [("relay/command", b"ON"), ("relay/command", b"OFF")]


def test_values_are_scaled_rounded_and_nested():
    signal = Signal("a/set", "valve.opening", scale=255, resolution=10)
    assert signal.command(0.5, 0, 1) == (130, pytest.approx(130 / 255))
    assert signal.command(1, 0, 1)[0] == 250
    assert payloads([signal, signal._replace(field="fan")], [130, 2]) == [
        ("a/set", b'{"valve": {"opening": 130}, "fan": 2}')
    ]
    assert Signal("a", "air.f", 1.8, 32).read(b'{"air": {"f": "68"}}') == 20
    assert [Signal("a", "open").read(each) for each in (b'{"open": true}', b'{"open": "OFF"}', b"{}")] == [1, 0, None]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[shed]", "[shed", "as TOML.*line 2"),
        ("readings", "reading", "with readings and inputs"),
        ("resolution", "step", "inputs: 'step' is none of"),
        ("garden/state", "garden/#", r"no \+ or #"),
        ("7200", "-1", "silent_after must be"),
        ('"garden/state"', '["a", "b"]', "lists 2 disturbances, but its controller has 1"),
        ("safe_input = 20", "", "needs a safe_input"),
        ("safe_input = 20", "safe_input = 200", "nearest that they do is 100"),
        ("resolution = 1", 'words = ["OFF", "ON"]', "two input_levels"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(noisy_shed, tmp_path, monkeypatch, caplog, old, new, message):
    with pytest.raises(ValueError, match="devices.toml") as error:
        Home(noisy_shed.controller, tmp_path, monkeypatch, FILE.replace(old, new))
    assert re.search(message, f"{error.value} {caplog.text}")


def test_a_bad_file_at_a_reload_keeps_the_devices(home, caplog):
    (home.run(3).folder / "devices.toml").write_text("[")
    home.gateway.reload()
    assert "kept the old devices" in caplog.text
    assert home.run(40).status() == "ok"
