import json
import time
from datetime import datetime, timezone

import numpy as np
import pytest

import torch_stc as stc
from tests.deployment.mqtt.test_dispatch import ask
from tests.helpers import Shed
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.deployment.mqtt.timetables import Timetables

NOW = 1_800_000_000


@pytest.fixture
def tables(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: NOW)
    return Timetables(lambda plant: [Shed.task()], 60, 2)


def publish(tables, kind, plant=None, **fields):
    tables.take(kind, plant, json.dumps(fields).encode())


def first_rows(tables, kind, plant="a", step=0):
    return tables.rows(kind, plant, step)[:6, 0].tolist()


def test_a_schedule_steps_and_a_forecast_is_interpolated(tables):
    publish(tables, "schedule", time=[NOW - 600, "2027-01-15T09:02:00+01:00"], values=[[40], [50]])
    publish(tables, "forecast", time=[NOW - 60, NOW + 180], values=[10, 18])
    assert first_rows(tables, "schedule") == [40, 40, 50, 50, 50, 50]
    assert first_rows(tables, "forecast") == [12, 14, 16, 18, 18, 18]


def test_rows_by_the_plants_own_steps_may_repeat(tables):
    publish(tables, "schedule", step=10, values=[40, 41, 42], repeat=4)
    assert first_rows(tables, "schedule", step=411) == [41, 42, 42, 40, 41, 42]


def test_a_plants_own_comes_first_until_it_is_withdrawn(tables):
    publish(tables, "schedule", "a", values=[50])
    publish(tables, "schedule", values=[40])
    assert [first_rows(tables, "schedule", plant) for plant in "ab"] == [[50], [40]]
    tables.take("schedule", "a", b"")
    assert first_rows(tables, "schedule") == [40]


def test_a_forecast_that_has_run_out_is_logged_once(tables, caplog):
    publish(tables, "forecast", time=NOW - 6000, values=[10, 12])
    assert first_rows(tables, "forecast") == first_rows(tables, "forecast") == [12] * 6
    assert caplog.text.count("has run out") == 1


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"values": [[40, 41]]}, "list of 1 numbers"),
        ({"values": [40, None], "step": 0}, "finite"),
        ({"values": [40, 41]}, '"time" or "step"'),
        ({"values": [40, 41], "step": [5, 5]}, "rising order"),
        ({"values": [40, 41], "time": "2027-01-15T08:00:00"}, "with a zone"),
        ({"values": [40, 41], "time": 1000 * NOW}, "Unix seconds"),
        ({"values": [40, 41], "step": [0, 9], "repeat": 5}, "period"),
        ({"values": [40, 41], "time": 0, "zone": "../Berlin"}, "such as"),
        ({}, '"values"'),
    ],
)
def test_a_bad_one_is_logged_and_the_last_stays(tables, caplog, fields, cause):
    publish(tables, "schedule", values=[42])
    publish(tables, "schedule", **fields)
    assert cause in caplog.text
    assert first_rows(tables, "schedule") == [42]


def test_orders_and_the_log_follow_them(noisy_shed, tmp_path, caplog):
    controller, path = noisy_shed.controller, tmp_path / "field.csv"
    dispatcher, live = Dispatcher(controller, csv_log=path), controller.start()
    schedule, air = np.repeat([45.0, 50], [20, 180])[:, None], np.linspace(10, 30, 200)[:, None]
    publish(dispatcher.timetables, "schedule", time=0, values=[45, 50])
    assert "--dt" in caplog.text
    publish(dispatcher.timetables, "schedule", step=0, values=schedule.tolist())
    publish(dispatcher.timetables, "forecast", "a", step=0, values=air.tolist())
    for step in (0, 8, 16):
        input, hold = live([45], elapsed=8, setpoint=schedule[step:], disturbances=air[step:])
        order = ask(dispatcher, step, [45])
        assert (order["input"], order["hold"]) == (pytest.approx(input.tolist()), hold)
    dispatcher.close()
    columns = {"states": ["reading_0"], "inputs": ["input_0"], "disturbances": ["disturbance_0"]}
    log = stc.Transitions.read_csv(path, **columns, time="step", dt=1, episode="run")
    np.testing.assert_allclose(log.disturbances, air[:16])
    np.testing.assert_allclose(log.inputs, live.log.inputs)

    typical, cold = ask(dispatcher, 0, [45], "b"), ask(dispatcher, 0, [45], "c", disturbances=[10], setpoint=[45])
    assert caplog.text.count("no forecast") == 1
    assert cold["input"][0] == pytest.approx(35 / 0.6, abs=2)
    assert typical["input"][0] < cold["input"][0] - 8


def test_a_band_may_have_an_open_side(tables):
    publish(tables, "schedule", step=[0, 2], low=[40, None], high=[50])
    assert tables.rows("schedule", "a", 1)[:2].tolist() == [[[40, 50]], [[-np.inf, 50]]]


def test_orders_follow_a_band_and_a_tariff(noisy_shed, caplog):
    controller = noisy_shed.controller
    dispatcher, live = Dispatcher(controller), controller.start()
    band, tariff = np.repeat([[[40.0, 50]], [[46, 50]]], [20, 180], 0), np.repeat([[1e-5], [1e-4]], [30, 170], 0)
    publish(dispatcher.timetables, "schedule", step=[0, 20], low=[40, 46], high=[50])
    publish(dispatcher.timetables, "schedule", low=[50], high=[40])
    assert "low at most high" in caplog.text
    publish(dispatcher.timetables, "price", "a", step=[0, 30], values=[1e-5, 1e-4])
    publish(dispatcher.timetables, "forecast", values=[20])
    for step in (0, 8, 16):
        input, hold = live([45], elapsed=8, band=band[step:], input_price=tariff[step:], disturbances=[20])
        order = ask(dispatcher, step, [45])
        assert (order["input"], order["hold"]) == (pytest.approx(input.tolist(), abs=1e-3), hold)


@pytest.fixture
def in_berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3"), time.tzset()
    yield
    monkeypatch.undo(), time.tzset()


@pytest.mark.parametrize(
    ("offset", "zone", "winter", "summer"),
    [
        ("", {"zone": "Europe/Berlin"}, 5, 4),
        ("-05:00", {"zone": "America/New_York"}, 11, 10),
        ("+01:00", {}, 5, 4),
        ("Z", {}, 6, 6),
        ("+03:00", {}, 3, 3),
    ],
)
def test_a_daily_schedule_follows_its_zone(in_berlin, monkeypatch, caplog, offset, zone, winter, summer):
    tables = Timetables(lambda plant: [Shed.task()], 3600, 2)
    times = [f"2027-01-06T{hour}:00:00{offset}" for hour in ("06", "22")]
    publish(tables, "schedule", time=times, values=[50, 40], repeat=86400, **zone)
    # From midnight in UTC, the rows ahead pass the change in Berlin on 28 March, and in New York two weeks before.
    change = datetime(2027, 3, 14 if "-" in offset else 28, tzinfo=timezone.utc).timestamp()
    monkeypatch.setattr(time, "time", lambda: change - 86400)
    rises = np.flatnonzero(np.diff(tables.rows("schedule", "a", 0)[:, 0]) > 0) + 1
    assert rises[:3].tolist() == [winter, 24 + summer, 48 + summer]
    assert ('add "zone"' in caplog.text) == (offset == "+03:00")


def test_a_restart_keeps_those_that_the_broker_does_not(noisy_shed, tmp_path):
    first = Dispatcher(noisy_shed.controller, state=tmp_path / "state.pt")
    first.timetables.take("schedule", "ü", b'{"values": [40]}')
    first.timetables.take("forecast", None, b'{"values": [10]}', retained=True)
    first.note_change(), first.close()
    tables = Dispatcher(noisy_shed.controller, state=tmp_path / "state.pt").timetables
    assert (first_rows(tables, "schedule", "ü"), tables.rows("forecast", "ü", 0)) == ([40], None)
