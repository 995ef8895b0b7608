"""The service, in its own process, against a Mosquitto that each test starts on loopback."""

import contextlib
import getpass
import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torch_stc as stc
from experiments.node import Node
from experiments.support.compiled import run
from tests.helpers import QUICK, Oven, needs, program
from torch_stc.deployment.mqtt.broker import Broker
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.deployment.mqtt.service import Service

pytestmark = needs("mosquitto")
HOST = "127.0.0.1"


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Site:
    """A broker and a service, and their files."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        with socket.create_server((HOST, 0)) as free:
            self.port = free.getsockname()[1]

    def launch(self, name, command, **environment):
        with (self.folder / f"{name}.log").open("w") as log:
            options = {"env": os.environ | environment, "cwd": Path(stc.__file__).parents[1]}
            process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, **options)
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def said(self, name):
        return (self.folder / f"{name}.log").read_text()

    def broker(self, rules="allow_anonymous true"):
        lines = [f"listener {self.port} {HOST}", f"user {getpass.getuser()}", "set_tcp_nodelay true", rules]
        (self.folder / "broker.conf").write_text("\n".join(lines) + "\n")
        process = self.launch("broker", [program("mosquitto"), "-c", self.folder / "broker.conf"])
        wait_until(lambda: " running" in self.said("broker"))
        return process

    def serve(self, controller, *options, **environment):
        """The controller may be a folder of them."""
        path = controller if isinstance(controller, Path) else self.folder / "controller.pt"
        if path is not controller:
            controller.save(path)
        command = [sys.executable, "-m", "torch_stc", "serve", path, "--topic", "hall/ovens"]
        command += ["--broker", f"{HOST}:{self.port}", *options]
        process = self.launch("service", command, OMP_NUM_THREADS="1", **environment)
        wait_until(lambda: "serving" in self.said("service") or process.poll() is not None)
        return process

    def node(self, name, **options):
        node = Node(HOST, self.port, f"hall/ovens/{name}", [0.0], **{"timeout": 60} | options)
        self.stack.callback(node.close)
        return node


@pytest.fixture
def site(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Site(tmp_path, stack)


def assert_same_run(found, expected):
    assert torch.equal(found.holds, expected.holds)
    torch.testing.assert_close(found.inputs, expected.inputs, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_a_hundred_plants_a_restart_and_a_clean_stop(site, distilled_oven):
    broker, service = site.broker(), site.serve(distilled_oven, "--log", site.folder / "field.csv")

    def simulate(controller, number):
        return stc.simulate(Oven(number / 10), controller, steps=25, initial_state=[30 + number / 5], seed=number)

    nodes = [site.node(number) for number in range(100)]
    with ThreadPoolExecutor(len(nodes)) as pool:
        for number, found in enumerate(pool.map(simulate, nodes, range(100))):
            assert_same_run(found, simulate(distilled_oven, number))
    for node in nodes[1:]:
        node.close()

    live, node = distilled_oven.start(), site.node("late")
    assert node(torch.tensor([45.0]))[0] == pytest.approx(live([45])[0].tolist())
    broker.terminate(), broker.wait()
    site.broker()
    wait_until(lambda: site.said("service").count("serving") == 2)
    again = site.node("late")
    again.step, again.order = node.step, node.order
    assert again(torch.tensor([47.0]))[0] == pytest.approx(live([47])[0].tolist())

    service.terminate()
    assert service.wait(60) == 0
    assert "Traceback" not in site.said("service")
    assert len({line.split(",")[0] for line in (site.folder / "field.csv").read_text().splitlines()[1:]}) == 101


@pytest.mark.slow
def test_a_node_runs_its_pieces_and_watches_their_windows(site, oven):
    controller = QUICK.plan(oven.model, Oven.task(max_hold=40, wake=True, segments=8))
    site.broker(), site.serve(controller)
    node = site.node("a")
    found, expected = (stc.simulate(Oven(0.1), each, steps=90, seed=0) for each in (node.watch, controller))
    torch.testing.assert_close(found.inputs, expected.inputs, rtol=1e-9, atol=1e-9)
    assert node.messages == expected.messages < expected.moves


def test_a_node_without_orders_falls_back(site):
    site.broker()
    node = site.node("alone", timeout=0.05, patience=3)
    node.order, node.step = {"step": 0, "input": [40.0], "hold": 5}, 5
    assert [node(torch.tensor([45.0])) for _ in range(3)] == [([40.0], 1), ([40.0], 1), ([0.0], 1)]


@needs("openssl", "mosquitto_passwd")
@pytest.mark.slow
def test_tls_and_a_password(site, controller):
    from paho.mqtt import client, enums

    key, certificate, users, secret = (site.folder / name for name in ("key.pem", "cert.pem", "users", "secret"))
    subject = ["-subj", "/CN=test", "-addext", f"subjectAltName=IP:{HOST}"]
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate, *subject)
    run("mosquitto_passwd", "-b", "-c", users, "gateway", "open sesame")
    secret.write_text("open sesame\r\n")
    site.broker(f"certfile {certificate}\nkeyfile {key}\npassword_file {users}")

    refused = site.serve(controller, "--ca-file", certificate, TORCH_STC_USERNAME="gateway", TORCH_STC_PASSWORD="guess")
    assert refused.wait(60) == 1
    assert "Not authorized" in site.said("service")
    assert "guess" not in site.said("service")

    site.serve(controller, "--ca-file", certificate, "--username", "gateway", "--password-file", secret)
    node, orders = client.Client(enums.CallbackAPIVersion.VERSION2), []
    node.tls_set(str(certificate))
    node.username_pw_set("gateway", "open sesame")
    node.on_message = lambda _, __, message: orders.append(json.loads(message.payload))
    node.connect(HOST, site.port)
    node.subscribe("hall/ovens/a/order", qos=1)
    for payload in ("garbled", '{"step": 0, "reading": [0.5, 0]}'):
        node.publish("hall/ovens/a/reading", payload, qos=1)
    wait_until(lambda: node.loop(0.05) or orders)
    node.disconnect()
    input, hold = controller([0.5, 0])
    assert orders == [{"step": 0, "input": pytest.approx(input.tolist()), "hold": hold, "status": "ok"}]


@pytest.mark.parametrize(
    ("rules", "error"),
    [
        ("topic write hall/#", "keep readings from the service"),
        ("topic read hall/#", "must let the service write"),
        ("topic read hall/ovens/+/reading\ntopic write hall/ovens/+/order", None),
    ],
)
@pytest.mark.slow
def test_access_rules_that_stop_the_service_are_named(site, distilled_oven, rules, error):
    (site.folder / "rules").write_text(f"topic readwrite hall/#\nuser gateway\n{rules}\n")
    site.broker(f"allow_anonymous true\nacl_file {site.folder / 'rules'}")
    site.serve(distilled_oven, "--username", "gateway", "--client-id", "boiler-room")
    assert "as boiler-room" in site.said("broker")
    if error is None:
        wait_until(lambda: "no reading has come yet" in site.said("service"))
        assert site.node("a")(torch.tensor([45.0]))[0] != [0.0]
        assert "ERROR" not in site.said("service")
    else:
        site.node("a", timeout=0.1)(torch.tensor([45.0]))
        wait_until(lambda: error in site.said("service"))
        assert "access rules" in site.said("service")


@pytest.mark.parametrize("version", [3, 5])
def test_each_batch_of_orders_leaves_before_the_next_is_decided(site, version):
    from paho.mqtt import client, enums

    site.broker()
    orders, arrived_before, stop = [], [], threading.Event()

    class Patient:
        statuses = ()

        def answer_all(self, batch):
            deadline = time.monotonic() + 5
            while len(orders) < len(arrived_before) and time.monotonic() < deadline:
                time.sleep(0.001)
            arrived_before.extend(len(orders) + place for place in range(len(batch)))
            return [b"order"] * len(batch)

        def close(self):
            pass

    service = Service(Patient(), Broker(HOST, site.port), "hall")
    service._use_version(version)
    thread = threading.Thread(target=service.run, args=[stop])
    thread.start()
    site.stack.callback(thread.join)
    site.stack.callback(stop.set)
    wait_until(lambda: service._served)

    nodes = client.Client(enums.CallbackAPIVersion.VERSION2)
    nodes.on_message = lambda *_: orders.append(1)
    nodes.connect(HOST, site.port)
    nodes.subscribe("hall/+/order")
    for number in range(100):
        nodes.publish(f"hall/{number}/reading", "reading", qos=1)
    wait_until(lambda: [nodes.loop(0.01) for _ in range(50)] and len(orders) == 100)
    nodes.disconnect()
    assert arrived_before == list(range(100))


@pytest.mark.slow
def test_the_node_obeys_windows(site, waking_oven):
    site.broker(), site.serve(waking_oven)
    node = site.node("watching")
    found, expected = (
        stc.simulate(Oven(25, since=70), each, steps=130, initial_state=[20], seed=0)
        for each in (node.watch, waking_oven)
    )
    assert expected.early.any()
    assert node.messages == expected.messages
    torch.testing.assert_close(found.inputs, expected.inputs, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_retained_schedules_and_forecasts_are_taken(site, shed):
    from paho.mqtt import publish

    def retain(topic, **fields):
        publish.single(f"hall/ovens/{topic}", json.dumps(fields), 1, True, hostname=HOST, port=site.port)

    site.broker()
    retain("forecast", time=[time.time() - 3600, time.time() + 1e6], values=[10, 10])
    retain("schedule", values=[40])
    retain("warm/schedule", values=[50])
    site.serve(shed.controller, "--dt", 600)
    for name, setpoint in (("warm", 50.0), ("other", 40.0)):
        assert site.node(name)(torch.tensor([setpoint]))[0] == pytest.approx([(setpoint - 10) / 0.6], abs=0.5)


class Listener:
    """A client that keeps what it hears under the prefix, oldest first."""

    def __init__(self, site):
        from paho.mqtt import client, enums

        self.heard, self.client, subscribed = [], client.Client(enums.CallbackAPIVersion.VERSION2), threading.Event()
        self.client.on_message = lambda _, __, message: self.heard.append((message.topic[11:], message.payload))
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.connect(HOST, site.port)
        self.client.subscribe([("hall/ovens/status", 0), ("hall/ovens/+/status", 0), ("hall/ovens/+/order", 0)])
        self.client.loop_start()
        site.stack.callback(self.client.loop_stop)
        site.stack.callback(self.client.disconnect)
        assert subscribed.wait(60)

    def on(self, topic):
        return [json.loads(payload) for heard, payload in list(self.heard) if heard == topic]

    def send(self, plant, step, reading):
        self.client.publish(f"hall/ovens/{plant}/reading", json.dumps({"step": step, "reading": reading}))


@pytest.mark.slow
def test_a_dead_sensor_keeps_its_safe_input_through_a_kill(site, waking_oven):
    options = "--state", site.folder / "state.pt"
    site.broker()
    service, node, plant = site.serve(waking_oven, *options), site.node("a"), Oven()
    stc.simulate(plant, node, steps=60, seed=0)
    while node(torch.tensor([0.0])) and node.order["status"] != "sensor_fault":
        pass
    service.kill(), service.wait()
    listener = Listener(site)
    wait_until(lambda: listener.on("status")[-1:] == [{"status": "offline"}])
    site.serve(waking_oven, *options)
    assert [(node(torch.tensor([0.0]))[0], node.order["status"]) for _ in range(3)] == [([10], "sensor_fault")] * 3
    wait_until(lambda: listener.on("status")[-1] == {"status": "online"})


@pytest.mark.slow
def test_an_idle_service_has_written_its_state_and_statuses_outlive_the_broker(site, distilled_oven):
    path, live = site.folder / "state.pt", distilled_oven.start()
    broker, service, node = site.broker(), site.serve(distilled_oven, "--state", path), site.node("a")
    for reading in (40.0, 43.0, 46.0):
        node(torch.tensor([reading])), live([reading])
    wait_until(lambda: path.exists() and "[[46.0]]" in str(torch.load(path)["fleets"]))
    broker.kill(), broker.wait()
    site.broker()
    listener = Listener(site)
    wait_until(lambda: listener.on("a/status") and listener.on("status"))
    service.kill(), service.wait()
    service = site.serve(distilled_oven, "--state", path)
    listener.send("a", node.step, [48.0])
    wait_until(lambda: listener.on("a/order"))
    assert listener.on("a/order")[0]["input"] == pytest.approx(live([48.0])[0].tolist(), rel=1e-9)
    service.terminate()
    wait_until(lambda: listener.on("status")[-1] == {"status": "offline"})


@pytest.mark.slow
def test_a_setpoint_and_a_schedule_outlive_a_restart_by_default(site, distilled_oven):
    site.broker()
    service, listener = site.serve(distilled_oven), Listener(site)
    listener.client.publish("hall/ovens/b/schedule", '{"values": [30]}')
    listener.client.publish("hall/ovens/a/reading", '{"step": 0, "reading": [50], "setpoint": [30]}')
    wait_until(lambda: listener.on("a/order"))
    service.terminate(), service.wait()
    site.serve(distilled_oven)
    for plant in "abc":
        listener.send(plant, 5, [49.9])
    wait_until(lambda: listener.on("c/order"))
    assert [listener.on(f"{plant}/order")[-1]["input"][0] < 20 for plant in "abc"] == [True, True, False]


@contextlib.contextmanager
def in_a_thread(site, dispatcher):
    service, stop = Service(dispatcher, Broker(HOST, site.port), "hall/ovens"), threading.Event()
    thread = threading.Thread(target=service.run, args=[stop])
    thread.start()
    try:
        wait_until(lambda: service._served)
        yield
    finally:
        stop.set(), thread.join()


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("retain_available false", "retains nothing"),
        ("max_qos 0", "only QoS 0"),
        ("max_inflight_messages 1", ""),
        ("max_packet_size 200", ""),
    ],
)
def test_it_obeys_the_brokers_limits(site, distilled_oven, caplog, rule, cause):
    site.broker(f"allow_anonymous true\n{rule}")
    listener = Listener(site)
    with in_a_thread(site, Dispatcher(distilled_oven)):
        for plant in "abcdefgh":
            listener.send(plant, 0, [45])
        wait_until(
            lambda: all(listener.on(f"{plant}/order") and listener.on(f"{plant}/status") for plant in "abcdefgh")
        )
    assert cause in caplog.text
    assert "no connection" not in caplog.text
    assert "last will" not in caplog.text


def test_a_flood_from_one_node_costs_another_one_batch(site):
    site.broker()
    listener, batches, flooded = Listener(site), [], threading.Event()

    class Slow:
        statuses = ()

        def answer_all(self, batch):
            batches.append([plant for plant, _ in batch])
            flooded.wait(60)
            return [b"0"] * len(batch)

        def close(self):
            pass

    with in_a_thread(site, Slow()):
        listener.client.subscribe("hall/ovens/quiet/reading")
        for step in range(500):
            listener.send("loud", step, [45])
        listener.send("quiet", 0, [45])
        wait_until(lambda: listener.on("quiet/reading"))
        flooded.set()
        wait_until(lambda: len(listener.on("loud/order")) == 500)
    assert "quiet" in batches[0] + batches[1]
