"""The file of devices, and their payloads."""

import re

import pytest

import torch_stc as stc
from tests.deployment.mqtt.home import VALVE, Home
from tests.helpers import QUICK, Shed, heater_data, heater_task
from torch_stc.deployment.mqtt.devices import Input, Signal, payloads


def test_a_relay_takes_words_for_its_levels(tmp_path, monkeypatch):
    text = '[shed]\nreadings = "t"\ninputs = {topic = "relay/command", words = ["OFF", "ON"]}'
    home = Home(
        QUICK.plan(stc.GPDynamics.fit(heater_data()), heater_task(input_levels=[[0, 45]], setpoint=[35])),
        tmp_path,
        monkeypatch,
        text,
    )
    for reading, word in ((b"20.5", b"ON"), (b"80", b"OFF")):
        home.seconds += 9 * 600
        home.hear([("t", reading)]).seconds += 600
        assert home.gateway.commands() == [("relay/command", word)]


def test_values_are_scaled_rounded_and_nested():
    signal = Signal("a/set", "valve.opening", scale=255, resolution=10)
    assert signal.command(0.5, 0, 1) == (130, pytest.approx(130 / 255))
    assert signal.command(1, 0, 1)[0] == 250
    assert payloads([(Input(signal, None, {}), 130), (Input(signal._replace(field="fan"), None, {}), 2)]) == [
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
        ("safe_input = 20", "repeat_every = 60", "only every 600 seconds"),
        ("{manual_mode = true}", "true", "also needs"),
        ("resolution = 1", 'echo = "zigbee2mqtt/Shed valve/set"', "only hear itself"),
        ("resolution = 1", 'words = ["on", true]', "words must be"),
        (VALVE, "", "lists no plant"),
        ("safe_input = 20", "safe_input = 200", "nearest that they do is 100"),
        ("resolution = 1", 'words = ["OFF", "ON"]', "two input_levels"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(noisy_shed, tmp_path, monkeypatch, caplog, old, new, message):
    with pytest.raises(ValueError, match="devices.toml") as error:
        Home(noisy_shed.controller, tmp_path, monkeypatch, VALVE.replace(old, new))
    assert re.search(message, f"{error.value} {caplog.text}")


def test_a_plain_device_is_refused_pieces(noisy_shed, tmp_path, monkeypatch, caplog):
    controller = QUICK.plan(noisy_shed.model, Shed.task(segments=2))
    with pytest.raises(ValueError, match="devices.toml") as error:
        Home(controller, tmp_path, monkeypatch)
    assert "plan with segments=1" in f"{error.value} {caplog.text}"
