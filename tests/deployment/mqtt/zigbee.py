"""Stand-ins for a home: radiator valves as zigbee2mqtt's documentation describes them, and Home Assistant's export."""

import json
from datetime import datetime, timedelta, timezone

from experiments.support.homes import DAY, Den

# Each radiator's power, over the den's.
ROOMS = {"den": 1.0, "hall": 0.7, "study": 1.3}
OUTDOORS = "garden/sensor/temperature/state"


class Device:
    """It publishes its whole state as JSON: when its reading changes, once an hour, and after a command.

    ``loses`` is asked of each command, and a device that ``is_dead`` neither hears nor speaks.
    """

    def __init__(self, topic, plant, power, state):
        self.topic, self.plant, self.power = topic, plant, power
        self.state = {"local_temperature": float(plant.reset()[0]), "linkquality": 120} | state
        self.commands, self.reports, self.quiet_for, self.is_dead, self.loses = [], 0, 6, False, lambda: False

    def report(self):
        self.reports, self.quiet_for = self.reports + 1, 0
        return [] if self.is_dead else [(self.topic, json.dumps(self.state).encode())]

    def take(self, payload):
        command = json.loads(payload)
        self.commands.append(command[self.FIELD])
        if self.is_dead or self.loses():
            return []
        self.obey(command)
        return self.report()

    def step(self):
        before, self.quiet_for = self.state["local_temperature"], self.quiet_for + 1
        self.state["local_temperature"] = float(self.plant.step([self.power * self.opening])[0])
        return self.report() if self.state["local_temperature"] != before or self.quiet_for >= 6 else []


class Valve(Device):
    """Shelly's SBTR-001AEU. It keeps a ``valve_position`` only in ``manual_mode``, and its demand cannot be written."""

    FIELD = "valve_position"

    def __init__(self, name, plant, power=1.0):
        state = {"valve_position": 0, "pi_heating_demand": 0, "manual_mode": False}
        super().__init__(f"zigbee2mqtt/{name.title()} valve", plant, power, state)

    @property
    def opening(self):
        return self.state["valve_position"] / 100

    def obey(self, command):
        assert command.keys() <= {"valve_position", "manual_mode"}
        assert type(command["valve_position"]) is int
        assert 0 <= command["valve_position"] <= 100
        self.state["manual_mode"] = command.get("manual_mode", self.state["manual_mode"])
        if self.state["manual_mode"]:
            self.state["valve_position"] = command["valve_position"]


class Plug(Device):
    """A heater on a relay. Its thermometer is a device of its own, and unless it ``echoes`` it says nothing."""

    FIELD, THERMOMETER = "state", "zigbee2mqtt/thermometer"

    def __init__(self, plant, power=1.0, words=("OFF", "ON"), echoes=True):
        super().__init__("zigbee2mqtt/plug", plant, power, {"state": words[0]})
        self.words, self.echoes, self.is_blind = words, echoes, False

    @property
    def opening(self):
        return self.words.index(self.state["state"])

    def obey(self, command):
        self.state["state"] = command["state"]

    def report(self):
        return [(self.topic, json.dumps({"state": self.state["state"]}).encode())] * (self.echoes and not self.is_dead)

    def step(self):
        self.quiet_for += 1
        self.state["local_temperature"] = float(self.plant.step([self.power * self.opening])[0])
        reading = [(self.THERMOMETER, b"%.2f" % self.state["local_temperature"])] * (not self.is_blind)
        return reading + self.report() * (self.quiet_for % 6 == 0)


def write_export(path, days=10):
    """Write the history of three thermostats and an outdoor sensor."""
    start = datetime(2025, 1, 6, tzinfo=timezone.utc)
    lines = [
        "entity_id,state,last_changed,current_temperature,hvac_action,target_temp_high,target_temp_low,temperature"
    ]

    def stamp(step, second):
        return f"{start + timedelta(seconds=600 * step + second):%Y-%m-%dT%H:%M:%S}.{step * 37 % 1000:03}Z"

    for seed, (name, power) in enumerate(ROOMS.items()):
        den, last, heats, outdoors = Den(seed), None, False, []
        (reading,) = den.reset()
        for step in range(days * DAY):
            wanted = 21 if 39 <= step % DAY < 132 else 19
            heats = reading < wanted if abs(reading - wanted) > 0.25 else heats
            if last != (last := (reading, heats, wanted)):
                lines.append(
                    f"climate.{name},heat,{stamp(step, seed)},{reading},{('idle', 'heating')[heats]},,,{wanted}"
                )
            outdoors.append(round(den.disturbances[0, 0], 1))
            (reading,) = den.step([power * heats])
    lines += [
        f"sensor.outdoor,{value},{stamp(step, 9)}"
        for step, value in enumerate(outdoors)
        if value != outdoors[step - 1] or not step
    ]
    path.write_text("\n".join(lines))
