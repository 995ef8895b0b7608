"""Stand-ins for a home: radiator valves as zigbee2mqtt's documentation describes them, and Home Assistant's export."""

import json
from datetime import datetime, timedelta, timezone

from experiments.support.homes import DAY, Den

# Each radiator's power, over the den's.
ROOMS = {"den": 1.0, "hall": 0.7, "study": 1.3}
OUTDOORS = "garden/sensor/temperature/state"


class Valve:
    """It publishes its whole state as JSON: when its reading changes, once an hour, and after a command."""

    def __init__(self, name, plant, power=1.0):
        self.topic, self.plant, self.power = f"zigbee2mqtt/{name.title()} valve", plant, power
        self.state = {"local_temperature": plant.reset()[0], "pi_heating_demand": 0, "battery": 90, "linkquality": 120}
        self.commands, self.reports, self.quiet_for, self.is_dead, self.loses = [], 0, 6, False, 0

    def report(self):
        self.reports, self.quiet_for = self.reports + 1, 0
        return [] if self.is_dead else [(self.topic, json.dumps(self.state).encode())]

    def take(self, payload):
        (opening,) = json.loads(payload).values()
        assert type(opening) is int
        assert 0 <= opening <= 100
        self.commands.append(opening)
        if self.loses:
            self.loses -= 1
            return []
        self.state["pi_heating_demand"] = opening
        return self.report()

    def step(self):
        before, self.quiet_for = self.state["local_temperature"], self.quiet_for + 1
        self.state["local_temperature"] = self.plant.step([self.power * self.state["pi_heating_demand"] / 100])[0]
        return self.report() if self.state["local_temperature"] != before or self.quiet_for >= 6 else []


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
