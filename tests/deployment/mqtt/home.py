"""A gateway and one stand-in device, on simulated clocks and without a broker."""

import json
from types import SimpleNamespace

from tests.deployment.mqtt.zigbee import Plug, Valve
from tests.helpers import Shed
from torch_stc.deployment.mqtt import gateway, presence, timetables
from torch_stc.deployment.mqtt.dispatch import Dispatcher
from torch_stc.deployment.mqtt.gateway import Gateway

DT = 600
VALVE = """
[shed]
readings = {topic = "zigbee2mqtt/Shed valve", field = "local_temperature"}
setpoints = {topic = "zigbee2mqtt/Shed valve", field = "occupied_heating_setpoint"}
disturbances = "garden/state"
inputs = {topic = "zigbee2mqtt/Shed valve/set", field = "valve_position", resolution = 1, also = {manual_mode = true}}
safe_input = 20
silent_after = 7200
"""
PLUG = """
[shed]
readings = "zigbee2mqtt/thermometer"
disturbances = "garden/state"
inputs = {topic = "zigbee2mqtt/plug/set", field = "state", words = ["OFF", "ON"]}
silent_after = 7200
"""


def valve():
    return Valve("shed", Shed(noise=0.1), power=100)


def plug(**options):
    return Plug(Shed(noise=0.1), power=100, **options)


class Home:
    """``sent`` has the step of each command, and ``statuses`` the status after each step."""

    def __init__(self, controller, folder, monkeypatch, text=VALVE, device=None, name="shed", **options):
        self.folder, self.device, self.name, self.options = folder, device or valve(), name, options
        self.seconds, self.clock_error, self.readings, self.sent, self.statuses = 0.0, 0.0, [], [], []
        self.outdoors, self.published = "garden/state", {}
        for module in (gateway, presence, timetables):
            monkeypatch.setattr(module, "time", SimpleNamespace(time=self.time_of_day, monotonic=lambda: self.seconds))
        (folder / "rooms").mkdir(exist_ok=True)
        self.file, self.model = folder / "devices.toml", folder / "rooms" / f"{self.name}.pt"
        self.file.write_text(text), controller.save(self.model)
        self.start()

    def time_of_day(self):
        return 1.8e9 + 1 + self.seconds + self.clock_error

    def start(self):
        files = {"csv_log": self.folder / "log.csv", "state": self.folder / "runs.pt"}
        self.dispatcher = Dispatcher(self.folder / "rooms", dt=DT, **files | self.options)
        self.gateway = Gateway(self.dispatcher, self.file, DT)
        self.gateway.note_connection()

    def restart(self, after=0):
        """As after a kill, with a state that is up to date."""
        self.dispatcher.close()
        self.run(after, is_served=False).start()
        return self.serve()

    def reload(self):
        self.dispatcher.reload(self.folder / "rooms"), self.gateway.reload()
        return self.serve()

    def hear(self, messages, retained=False):
        for topic, payload in messages:
            if topic in self.gateway.listeners:
                self.gateway.hear(topic, payload, retained=retained)
        return self

    def deliver(self, commands):
        for topic, payload in commands:
            if topic == self.device.topic + "/set":
                self.sent.append(len(self.readings))
                self.hear(self.device.take(payload))

    def serve(self):
        self.deliver(self.gateway.commands())
        self.published |= self.dispatcher.statuses
        return self

    def run(self, steps, is_served=True):
        for _ in range(steps):
            messages = [*self.device.step(), (self.outdoors, b"%.1f" % self.device.plant.disturbances[0, 0])]
            self.readings.append(self.device.state["local_temperature"])
            self.hear(messages * is_served)
            self.seconds += DT
            self.statuses.append(self.serve().status() if is_served else "offline")
        return self

    def status(self, plant=None):
        return json.loads(self.published.get(plant or self.name) or "{}").get("status")
