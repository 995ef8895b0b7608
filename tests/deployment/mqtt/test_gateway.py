"""Whatever goes wrong, a device ends with the input that it should have, and the status tells."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

from tests.deployment.mqtt.home import PLUG, VALVE, Home, plug
from tests.deployment.mqtt.test_dispatch import ask
from tests.deployment.mqtt.test_timetables import publish
from tests.helpers import QUICK, Shed

BRIDGE = "zigbee2mqtt/bridge/state"
ONLINE, OFFLINE = b'{"state":"online"}', b'{"state":"offline"}'


@pytest.fixture(scope="module")
def relay(shed):
    return QUICK.plan(shed.model, Shed.task(input_levels=[[0, 100]], wake=True, max_hold=40))


@pytest.fixture
def build(noisy_shed, tmp_path, monkeypatch):
    return lambda controller=noisy_shed.controller, **options: Home(controller, tmp_path, monkeypatch, **options)


@pytest.fixture
def home(build):
    return build()


def at_full_power(home):
    home.device.state["occupied_heating_setpoint"] = 80
    assert home.run(3).device.opening == 1
    return home


def switched_on(home):
    while not home.run(1).device.opening:
        pass
    return home


def test_it_takes_in_every_reading_and_sends_few_commands(home):
    home.run(150).dispatcher.close()
    assert np.abs(np.subtract(home.readings[30:], 45)).max() < 3
    assert len(home.device.commands) < 0.25 * home.device.reports
    assert np.diff(home.device.commands).all()
    assert set(home.statuses) == {"ok"}
    logged = np.genfromtxt(home.folder / "log.csv", delimiter=",", skip_header=1)
    assert len(logged) >= 120
    np.testing.assert_allclose(logged[:, 2], home.readings[: len(logged)])
    assert set(logged[:-1, 3]) <= set(home.device.commands)


def test_the_window_a_new_setpoint_and_a_new_schedule_do_not_wait_for_the_hold(home):
    def reacts_to(change):
        count = len(home.run(20).device.commands)
        change()
        return len(home.run(2).device.commands) > count

    def new_schedule():
        publish(home.dispatcher.timetables, "schedule", values=[40])
        home.gateway.note_schedule(None)

    assert reacts_to(lambda: setattr(home.device.plant, "temperature", 42.0))
    assert reacts_to(new_schedule)
    assert reacts_to(lambda: home.device.state.update(occupied_heating_setpoint=52))
    assert home.run(40).readings[-1] == pytest.approx(52, abs=2)


@pytest.mark.parametrize("echoes", [True, False])
@pytest.mark.parametrize(("lost", "late"), [(1, 1), (2, 3)])
def test_a_lost_command_goes_again(build, relay, echoes, lost, late):
    home = switched_on(build(relay, text=PLUG, device=plug(echoes=echoes)).run(30))
    losses = iter([True] * lost)
    home.device.loses = lambda: home.device.commands[-1] == "OFF" and next(losses, False)
    while home.device.commands[-1] == "ON":
        home.run(1)
    assert [home.run(1).device.opening for _ in range(late)] == [1] * (late - 1) + [0]
    assert set(home.statuses) == {"ok"}


def test_the_filter_and_the_log_get_the_input_that_the_device_had(build):
    home, random, openings = build(), np.random.default_rng(0), []
    home.device.loses = lambda: random.random() < 0.4
    for _ in range(100):
        openings.append(100 * home.run(1).device.opening)
    home.dispatcher.close()
    logged = np.genfromtxt(home.folder / "log.csv", delimiter=",", skip_header=1)[:-1, 3]
    assert len(logged) > 60
    np.testing.assert_allclose(logged, openings[: len(logged)], atol=1e-9)


@pytest.mark.parametrize("echoes", [True, False])
@pytest.mark.parametrize("how", ["off the network", "ignores its commands"])
def test_a_relay_that_does_not_obey_is_tried_until_it_does(build, relay, how, echoes):
    home = switched_on(build(relay, text=PLUG, device=plug(echoes=echoes)).run(30))
    home.device.is_dead, home.device.loses = how == "off the network", lambda: True
    assert (home.run(18).status() == "actuator_fault") == echoes
    home.device.is_dead, home.device.loses = False, lambda: False
    assert not all(home.run(1).device.opening for _ in range(6))
    assert home.run(60).readings[-1] == pytest.approx(45, abs=8)
    assert home.status() != "actuator_fault"


@pytest.mark.parametrize("words", [["off", "heat"], [5, 30], ["ON", "OFF"], [False, True]], ids=str)
def test_an_echo_is_looked_up_in_the_words(build, relay, caplog, words):
    home = build(relay, text=PLUG.replace('["OFF", "ON"]', json.dumps(words)), device=plug(words=words)).run(60)
    commands = home.device.commands
    assert len(commands) > 4
    assert all(one != next for one, next in zip(commands, commands[1:], strict=False))
    home.hear([(home.device.topic, b'{"state": "auto"}')])
    count = len(commands)
    assert len(home.run(1).device.commands) == count + 1
    assert (set(home.statuses), caplog.text) == ({"ok"}, "")


def test_an_echo_on_a_topic_of_its_own_is_expected_from_the_start(build, relay):
    home = build(relay, text=PLUG.replace('"state", words', '"state", echo = "stat/plug/POWER", words'), device=plug())
    assert home.run(6).status() == "actuator_fault"
    assert home.hear([("stat/plug/POWER", home.device.commands[-1].encode())]).run(1).status() == "ok"


def test_a_valve_that_rests_near_its_command_is_left_there(home):
    obey = home.device.obey
    home.device.obey = lambda command: obey(command | {"valve_position": command["valve_position"] // 3 * 3})
    assert set(home.run(150).statuses) == {"ok"}
    assert len(home.sent) < 45


def test_a_valve_that_takes_back_each_command_is_a_fault(home):
    step = home.run(10).device.step
    home.device.step = lambda: (home.device.state.update(valve_position=100), step(), home.device.report())[-1]
    assert home.run(8).status() == "actuator_fault"


def test_commands_are_repeated_by_the_clock(build):
    home = build(text=VALVE + "repeat_every = 1300").run(40)
    assert np.diff(home.sent).max() == 2
    assert set(home.statuses) == {"ok"}


@pytest.mark.parametrize("how", ["silent", "offline", "never heard", "silent while the clock goes back"])
def test_a_silent_device_gets_the_safe_input_and_control_resumes(home, how):
    report, availability = home.run(20 * (how != "never heard")).device.report, home.device.topic + "/availability"
    home.device.report, home.clock_error = list, -6 * 3600 * ("clock" in how)
    home.hear([(availability, OFFLINE)] * (how == "offline"))
    home.run({"offline": 1, "never heard": 4}.get(how, 13))
    assert (home.device.opening, home.status()) == (0.2, "sensor_fault")
    home.run(70).device.report = report
    home.hear([(availability, ONLINE)] * (how == "offline"))
    assert home.run(40).readings[-1] == pytest.approx(45, abs=2)
    assert home.status() == "ok"


def test_a_clock_that_jumps_changes_no_command(build, tmp_path):
    expected = build().run(60).device.commands
    (tmp_path / "runs.pt").unlink(missing_ok=True)
    home = build()
    for home.clock_error in (0, 9e4, -3e4):
        home.run(20)
    assert home.device.commands == expected


def test_without_a_safe_input_a_silent_device_rests_at_the_setpoint(build):
    home = build(text=VALVE.replace("safe_input = 20", ""))
    at_full_power(home).device.report = list
    assert np.mean(home.run(200).readings[-120:]) == pytest.approx(45, abs=1.5)


@pytest.mark.parametrize("word", [b"unavailable", b"NaN", b"None", b"unknown"])
def test_a_sensor_without_a_value_has_a_missing_reading(build, relay, word):
    home = switched_on(build(relay, text=PLUG, device=plug()).run(10))
    home.device.is_blind, count = True, len(home.readings)
    for _ in range(4):
        home.hear([(home.device.THERMOMETER, word)]).run(1)
    assert (home.device.opening, home.statuses[-4:]) == (0, ["ok"] * 3 + ["sensor_fault"])
    home.dispatcher.close()
    assert np.isnan(np.genfromtxt(home.folder / "log.csv", delimiter=",", skip_header=1)[count:, 2]).all()


@pytest.mark.parametrize("sign", ["availability", "the bridge", "last_seen in ISO", "last_seen in milliseconds"])
def test_the_cached_state_of_a_dead_device_is_no_reading(home, sign):
    seen, state = home.time_of_day(), home.run(5).device.state | {"local_temperature": 25}
    home.device.is_dead = True
    assert home.run(20).status() == "sensor_fault"
    stamps = {"ISO": time.strftime("%FT%T+00:00", time.gmtime(seen)), "milliseconds": 1000 * seen}
    before = {
        "availability": [(home.device.topic + "/availability", b"offline")],
        "the bridge": [(BRIDGE, OFFLINE), (BRIDGE, ONLINE)],
    }
    cached = state | ({} if sign in before else {"last_seen": stamps[sign.split()[-1]]})
    home.hear([*before.get(sign, ()), (home.device.topic, json.dumps(cached).encode())]).run(2)
    assert (home.device.commands[-1], home.status()) == (20, "sensor_fault")


def test_a_bridge_that_restarts_brings_the_command_again_and_no_fault(home):
    count = len(home.run(25).sent)
    assert len(home.hear([(BRIDGE, OFFLINE), (BRIDGE, ONLINE)]).serve().sent) == count + 1
    assert set(home.run(20).statuses) == {"ok"}
    assert home.hear([(BRIDGE, OFFLINE)]).run(1).status() == "sensor_fault"


def test_a_restart_repeats_the_command_and_changes_no_other(build, tmp_path):
    expected = build().run(60).device.commands
    (tmp_path / "runs.pt").unlink()
    home = build().run(25)
    count = len(home.device.commands)
    assert home.restart().run(35).device.commands == [*expected[:count], *expected[count - 1 :]]


@pytest.mark.parametrize("clock_error", [0, -1e5])
def test_after_a_pause_it_sends_the_safe_input_until_there_is_a_new_reading(home, clock_error):
    at_full_power(home).dispatcher.close()
    home.clock_error = clock_error
    home.restart(after=8).hear([(home.device.topic, b'{"local_temperature": 30}')], retained=True)
    assert (home.device.opening, home.status()) == (0.2, "sensor_fault")
    assert home.run(3).status() == "ok"


def test_a_state_that_is_out_of_date_does_not_keep_the_safe_input_back(build, relay):
    home = build(relay, text=PLUG, device=plug(echoes=False))
    while home.run(1).device.opening or len(home.readings) < 20:
        pass
    home.dispatcher.close()
    switched_on(home).device.is_blind = True
    home.run(20, is_served=False).start()
    assert (home.serve().device.opening, home.status()) == (0, "sensor_fault")


@pytest.mark.parametrize("text", ["", "[", VALVE.replace("= 20", "= 200")], ids=["empty", "cut", "unsafe"])
def test_a_bad_file_at_a_reload_keeps_the_old_entry(home, caplog, text):
    at_full_power(home).file.write_text(text)
    home.reload().device.state["occupied_heating_setpoint"] = 45
    assert "kept the old device" in caplog.text
    assert home.run(40).readings[-1] == pytest.approx(45, abs=2)
    assert home.status() == "ok"


@pytest.mark.parametrize("event", ["reload", "restart"])
@pytest.mark.parametrize("loss", ["its controller", "its entry", "its topic"])
def test_a_device_that_is_given_up_gets_the_safe_input(build, noisy_shed, event, loss):
    other = VALVE.replace("shed", "hall").replace("Shed", "Hall")
    home = build(text=VALVE + other)
    noisy_shed.controller.save(home.folder / "rooms" / "hall.pt")
    at_full_power(home)
    if loss == "its controller":
        home.model.unlink() if event == "reload" else home.model.write_bytes(home.model.read_bytes()[:999])
    else:
        home.file.write_text(other + VALVE.replace("valve/set", "other/set") * (loss == "its topic"))
    losses = iter([True])
    home.device.loses = lambda: next(losses, False)
    count = len(getattr(home, event)().run(1).sent)
    assert home.device.opening == 0.2
    assert (home.status() == "service_fault") == (loss != "its topic")
    assert len(home.run(30).sent) == count


def test_a_device_goes_on_under_a_new_name(build, noisy_shed):
    home = at_full_power(build())
    home.model.rename(home.model.with_stem("barn")), home.file.write_text(VALVE.replace("[shed]", "[barn]"))
    assert home.reload().run(5).status("barn") == "ok"
    assert 20 not in home.device.commands


def test_a_controller_that_fails_leaves_the_safe_input(home, monkeypatch):
    with monkeypatch.context() as patch:
        at_full_power(home).device.state["occupied_heating_setpoint"] = 45
        patch.setattr(type(home.dispatcher.fleet_of("shed")), "serve", None)
        assert (home.run(1).device.opening, home.status()) == (0.2, "service_fault")
    assert home.run(1).status() == "ok"


def test_a_stop_sends_the_safe_input(home):
    assert at_full_power(home).gateway.wills == {
        (home.device.topic + "/set", b'{"manual_mode": true, "valve_position": 20}')
    }
    home.deliver(home.gateway.parting_commands())
    assert (home.device.opening, home.gateway.is_confirmed(), home.gateway.parting_commands()) == (0.2, True, [])
    assert json.loads(home.dispatcher.statuses["shed"])["status"] == "service_fault"
    assert (home.restart().device.opening, home.status()) == (1, "ok")


@pytest.mark.parametrize("trouble", ["a sensor that comes and goes", "lost commands", "no echo", "restarts"])
@pytest.mark.slow
def test_a_budget_counts_every_command(build, noisy_shed, trouble):
    controller = QUICK.plan(noisy_shed.model, replace(noisy_shed.task, message_budget=(5, 60), max_hold=40))
    text = VALVE.replace("7200", "900") if "sensor" in trouble else VALVE
    home, random = build(controller, text=text), np.random.default_rng(0)
    report, quiet = home.device.report, json.dumps
    if "sensor" in trouble:
        home.device.report = lambda: report() * (len(home.readings) % 4 == 0)
    if trouble == "no echo":
        home.device.report = lambda: [(home.device.topic, quiet(dict([*home.device.state.items()][:1])).encode())]
    home.device.loses = lambda: trouble == "lost commands" and random.random() < 0.5
    for _ in range(30):
        home.run(8).restart() if trouble == "restarts" else home.run(8)
    assert len(home.sent) > 8
    assert np.subtract(home.sent[5:], home.sent[:-5]).min() >= 60


def test_a_budget_does_not_put_off_the_fault_of_a_device_that_does_not_obey(build, noisy_shed):
    home = build(QUICK.plan(noisy_shed.model, replace(noisy_shed.task, message_budget=(5, 60), max_hold=40)))
    home.run(20).device.loses, home.device.state["valve_position"] = lambda: True, 100
    assert home.hear(home.device.report()).run(4).status() == "actuator_fault"


def test_a_switch_that_takes_numbers_is_not_near_its_other_level(build, relay):
    text = PLUG.replace('words = ["OFF", "ON"]', "scale = 0.01, resolution = 1")
    home = switched_on(build(relay, text=text, device=plug(words=[0, 1])).run(10))
    home.device.loses = lambda: True
    assert home.run(25).status() == "actuator_fault"


@pytest.mark.slow
def test_a_relay_without_an_echo_keeps_its_budget_for_control(build, shed):
    task = Shed.task(input_levels=[[0, 100]], wake=True, max_hold=40, message_budget=(16, 60))
    errors = []
    for echoes in (True, False):
        home = build(QUICK.plan(shed.model, task), text=PLUG, device=plug(echoes=echoes), state=None)
        errors.append(np.std(home.run(200).readings))
    assert errors[1] < 1.1 * errors[0]


@pytest.mark.slow
def test_a_listed_device_has_its_place(build, noisy_shed):
    home = build(most_plants=1)
    noisy_shed.controller.save(home.folder / "rooms" / "default.pt")
    home.dispatcher.reload(home.folder / "rooms")
    assert ask(home.dispatcher, 0, [45], "stranger")
    assert home.run(5).device.commands
    for step in range(400):
        assert bool(ask(home.dispatcher, step, [45], "another")) or step < 399
    assert set(home.run(5).statuses) == {"ok"}


def test_each_new_kind_of_garbage_is_logged_and_changes_nothing(home, caplog):
    def memory():
        return repr(home.dispatcher.of_devices["plants"])

    before, garbage = (home.run(3), memory())[1], [b"\xff", b"\xff", b'{"local_temperature": "21,5"}', b"", b"[1]"]
    home.hear([(home.device.topic, each) for each in (*garbage, b"[" * 9999)] + [("garden/state", b"1e999")])
    assert memory() == before
    assert (caplog.text.count("skipped a message"), caplog.text.count("21,5")) == (4, 1)


def random_faults(home, random, steps):
    """Yield after each step of a random sequence of all that can go wrong."""
    device, text, saved = home.device, home.file.read_text(), home.model.read_bytes()
    sensor = getattr(device, "THERMOMETER", device.topic)

    def outage(topic):
        device.is_dead = True
        home.hear([(topic, OFFLINE)])

    def spoil(path, content):
        path.write_bytes(content), home.reload()

    def mend():
        device.is_dead, device.is_blind, device.loses = False, False, lambda: False
        home.hear([(BRIDGE, ONLINE), (device.topic + "/availability", ONLINE)] * int(random.integers(2)))

    def restart():
        home.file.write_text(text), home.model.write_bytes(saved)
        if random.random() < 0.7:
            home.dispatcher.close()
        home.run(random.choice([0, 2, 9]), is_served=False).start()

    faults = [
        lambda: setattr(device, "loses", lambda: random.random() < 0.7),
        lambda: setattr(device, "is_dead", True),
        lambda: setattr(device, "is_blind", True),
        lambda: outage(BRIDGE),
        lambda: outage(device.topic + "/availability"),
        lambda: setattr(home, "clock_error", random.uniform(-1e5, 1e5)),
        lambda: home.hear([(sensor, random.choice([b"unavailable", b"21,5", b"{", b'{"local_temperature": null}']))]),
        lambda: device.state.update({device.FIELD: "ON" if device.FIELD == "state" else 100}),
        lambda: spoil(home.file, random.choice([b"", b"[", text.replace("shed]", "other]").encode()])),
        lambda: spoil(home.model, saved[:99]),
        lambda: (home.model.unlink(missing_ok=True), home.reload()),
        home.gateway.note_connection,
        restart,
        *[mend] * 4,
    ]
    for _ in range(steps):
        if random.random() < 0.3:
            faults[random.integers(len(faults))]()
        yield home.run(1)
    mend(), home.hear([(BRIDGE, ONLINE), (device.topic + "/availability", ONLINE)])
    home.file.write_text(text), home.model.write_bytes(saved), home.reload()


def has_the_wanted_input(home):
    node = home.gateway._nodes.get("shed")
    return not node or not node.actuators or node.actuators[0].wanted == pytest.approx(100 * home.device.opening)


@pytest.mark.parametrize("kind", ["valve", "plug", "plug without an echo"])
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))])
def test_after_any_faults_the_device_soon_has_the_wanted_input(build, relay, kind, seed):
    home = build() if kind == "valve" else build(relay, text=PLUG, device=plug(echoes=kind == "plug"))
    wrong_in_silence = 0
    for _ in random_faults(home.run(3), np.random.default_rng(seed), 120):
        wrong_in_silence = (wrong_in_silence + 1) * (home.status() == "ok" and not has_the_wanted_input(home))
        # Nothing tells of a device without an echo, or of one that is switched by hand while it cannot report.
        assert wrong_in_silence <= 12 or "without" in kind or home.device.is_dead
    assert has_the_wanted_input(home.run(7))
    assert all(has_the_wanted_input(home.run(1)) for _ in range(60))
    assert home.readings[-1] == pytest.approx(45, abs=3 if kind == "valve" else 8)
    assert "fault" not in home.status()
