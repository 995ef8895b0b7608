"""A stand-in valve behind Mosquitto, and the service in its own process."""

import json
import queue
import signal
import time

import numpy as np
import pytest

from tests.deployment.mqtt.home import VALVE, valve
from tests.deployment.mqtt.test_service import HOST, site, wait_until  # noqa: F401
from tests.helpers import needs

pytestmark = [needs("mosquitto"), pytest.mark.slow]
# Ten minutes of a home, in seconds.
STEP = 0.15


class Bridge:
    """It carries the messages of some devices, and keeps each plant's last status."""

    def __init__(self, site, devices, outdoors="garden/state"):  # noqa: F811
        from paho.mqtt import client, enums

        self.devices, self.outdoors = {f"{device.topic}/set": device for device in devices}, outdoors
        self.client, self.inbox, self.statuses = (
            client.Client(enums.CallbackAPIVersion.VERSION2),
            queue.SimpleQueue(),
            {},
        )
        self.client.on_message = lambda _, __, message: self.inbox.put(message)
        topics = [(topic, 1) for topic in (*self.devices, "hall/ovens/+/status")]
        self.client.on_connect = lambda *_: self.client.subscribe(topics)
        self.client.reconnect_delay_set(0.1, 0.1)
        self.client.connect(HOST, site.port), self.client.loop_start()
        site.stack.callback(self.client.disconnect)

    def run(self, steps):
        for _ in range(steps):
            # The devices step between two of the service's steps.
            time.sleep((STEP / 2 - time.time()) % STEP)
            devices = list(self.devices.values())
            messages = [(self.outdoors, b"%.1f" % devices[0].plant.disturbances[0, 0])]
            while not self.inbox.empty():
                if (message := self.inbox.get()).topic in self.devices:
                    messages += self.devices[message.topic].take(message.payload)
                else:
                    self.statuses[message.topic.split("/")[2]] = json.loads(message.payload or "{}").get("status")
            for topic, payload in [*messages, *(each for device in devices for each in device.step())]:
                self.client.publish(topic, payload)
        return self


class Shed:
    def __init__(self, site, controller):  # noqa: F811
        self.site, self.valve, self.broker = site, valve(), site.broker()
        self.file, self.model = site.folder / "devices.toml", site.folder / "rooms" / "shed.pt"
        self.text = VALVE.replace("7200", f"{12 * STEP}")
        self.model.parent.mkdir(), controller.save(self.model), self.file.write_text(self.text)
        self.bridge = Bridge(site, [self.valve])
        self.serve()

    def serve(self):
        self.service = self.site.serve(self.model.parent, "--dt", STEP, "--devices", self.file)

    def comes_to(self, opening, status):
        wait_until(lambda: (self.bridge.run(1).statuses.get("shed"), self.valve.opening) == (status, opening))


@pytest.fixture
def home(site, noisy_shed):  # noqa: F811
    return Shed(site, noisy_shed.controller)


def test_however_the_service_ends_the_valve_gets_the_safe_input(home):
    home.valve.state["occupied_heating_setpoint"] = 84
    home.comes_to(1, "ok")
    losses = iter([True])
    home.valve.loses = lambda: next(losses, False)
    home.service.terminate()
    home.comes_to(0.2, "service_fault")
    assert home.service.wait(60) == 0

    home.serve(), home.comes_to(1, "ok")
    home.bridge.run(10), home.service.kill()
    home.comes_to(0.2, "ok")

    # As after a power cut, which took the broker's wills and the controller's file with it.
    home.valve.state["valve_position"] = 100
    home.model.write_bytes(home.model.read_bytes()[:999])
    home.serve(), home.comes_to(0.2, "service_fault")
    assert home.service.wait(60) == 1
    assert "no controller that can be served" in home.site.said("service")
    assert "Traceback" not in home.site.said("service")


@pytest.mark.parametrize("seed", range(2))
def test_after_any_faults_it_holds_the_setpoint(home, seed):
    random = np.random.default_rng(seed)

    def restart_the_broker():
        home.broker.kill(), home.broker.wait()
        home.broker = home.site.broker()

    def reload(text):
        home.file.write_text(text), home.service.send_signal(signal.SIGHUP)

    def restart():
        home.service.kill(), home.service.wait(), home.file.write_text(home.text), home.serve()

    faults = [
        lambda: setattr(home.valve, "loses", lambda: random.random() < 0.7),
        lambda: setattr(home.valve, "is_dead", True),
        lambda: setattr(home.valve, "is_dead", False),
        lambda: home.valve.state.update(valve_position=100),
        lambda: home.bridge.client.publish(home.valve.topic, b"\xff{"),
        lambda: home.bridge.client.publish("zigbee2mqtt/bridge/state", b"online"),
        lambda: reload(""),
        lambda: reload(home.text.replace("[shed]", "[barn]")),
        restart_the_broker,
        restart,
    ]
    for fault in random.permutation(faults):
        fault(), home.bridge.run(random.integers(1, 10))
    home.valve.is_dead, home.valve.loses = False, lambda: False
    reload(home.text)
    wait_until(lambda: home.bridge.run(10).statuses["shed"] == "ok" and abs(home.valve.plant.temperature - 45) < 2)
    assert all(abs(home.bridge.run(1) and home.valve.plant.temperature - 45) < 4 for _ in range(25))
    assert "Traceback" not in home.site.said("service")
