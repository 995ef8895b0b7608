"""Plants whose logs are like real ones: things happen that nobody logged, and a sensor reports only after a change."""

import math

import numpy as np

import torch_stc as stc

DAY = 144


class Den:
    """A room with a radiator, every 10 minutes from midnight. The outdoor temperature is its one disturbance.

    Args:
        seed: For the load and the sensor.
        outdoors: Its mean, in °C.
        boiler_rests: Whether the radiator stays cold from 23:00 to 5:00, whatever the valve does.
        deadband: The sensor repeats its last report until the air has moved by so many kelvin.
    """

    def __init__(self, seed=0, *, outdoors=4.0, boiler_rests=False, deadband=0.0):
        self.outdoors, self.boiler_rests, self.deadband = outdoors, boiler_rests, deadband
        self.reseed(seed)

    @staticmethod
    def task(**changes):
        given = {"setpoint": [21], "disturbance_bounds": [(-15, 25)], "max_hold": 72, "message_cost": 0.02}
        return stc.Task([(15, 25)], [(0, 1)], **given | {"wake": True, "safe_input": [0.2]} | changes)

    def reseed(self, seed):
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        self.air, self.heat, self.load, self.report = 20.5, 0.0, 0.0, math.inf
        self.wall, self.true = self.air - (self.air - self.outdoors) / 16, []
        return self._read()

    @property
    def disturbances(self):
        steps = len(self.true) - 1 + np.arange(DAY)
        return self.outdoors + 3 * np.cos(math.tau * (steps[:, None] / DAY - 15 / 24))

    def step(self, input):
        hour, outdoors = (len(self.true) - 1) % DAY / 6, self.disturbances[0, 0]
        valve = 0.0 if self.boiler_rests and not 5 <= hour < 23 else float(input[0])
        self.heat += (0.9 * valve - self.heat) / 3
        self.load += self.random.normal(-self.load / 50, 0.004)
        stored = self.air - self.wall
        self.air += self.heat - stored / 8 + (outdoors - self.air) / 60 + self.load
        self.wall += stored / 60 + (outdoors - self.wall) / 900
        return self._read()

    def _read(self):
        reading = round(self.random.normal(self.air, 0.03), 1)
        self.report = reading if abs(reading - self.report) > self.deadband - 1e-6 else self.report
        self.true.append(self.air)
        return [self.report]

    def log(self, days=14):
        """Return its history under an on-off thermostat at 21 ± 0.25 °C."""
        reading, valve, rows = self.reset()[0], 0.0, []
        for _ in range(days * DAY):
            valve = float(reading < 21) if abs(reading - 21) > 0.25 else valve
            rows.append((reading, valve, self.disturbances[0, 0]))
            reading = self.step([valve])[0]
        readings, valves, outdoors = np.transpose(rows)
        return stc.Transitions.from_series(readings, valves, disturbances=outdoors)


class HeatPump:
    """It heats water. For the last 6 steps in 50 it may defrost, and then takes heat out whatever it is ordered."""

    PERIOD, DEFROST, SETPOINT = 50, 6, 35.0

    def __init__(self, seed=0, *, defrosts=True):
        self.defrosts = defrosts
        self.reseed(seed)

    @classmethod
    def task(cls):
        return stc.Task([(25, 45)], [(0, 1)], setpoint=[cls.SETPOINT], max_hold=30, message_cost=0.01, wake=True)

    def reseed(self, seed):
        self.random = np.random.default_rng(seed)

    def reset(self, state=None):
        self.heat, self.true = 0.5, [self.SETPOINT]
        return [self.random.normal(self.true[-1], 0.05)]

    def step(self, input):
        defrosting = self.defrosts and (len(self.true) - 1) % self.PERIOD >= self.PERIOD - self.DEFROST
        self.heat += ((-0.5 if defrosting else float(input[0])) - self.heat) / 2.5
        self.true.append(self.true[-1] + (25 + 20 * self.heat - self.true[-1]) / 8)
        return [self.random.normal(self.true[-1], 0.05)]

    def log(self, steps=1500):
        """Return its history under PI, with a new setpoint every 150 steps."""
        reading, integral, rows = self.reset()[0], 0.5, []
        for setpoint in np.repeat(self.SETPOINT + self.random.uniform(-3, 3, steps // 150), 150):
            integral = np.clip(integral + 0.01 * (setpoint - reading), 0, 1)
            rows.append((reading, np.clip(integral + 0.1 * (setpoint - reading), 0, 1)))
            reading = self.step(rows[-1][1:])[0]
        return stc.Transitions.from_series(*np.transpose(rows))

    def error_between_defrosts(self):
        """Return the root mean square over the steps from 15 after each defrost until the next."""
        phases = np.arange(len(self.true)) % self.PERIOD
        errors = np.subtract(self.true, self.SETPOINT)[(phases >= 15) & (phases <= self.PERIOD - self.DEFROST)]
        return float(np.sqrt(np.mean(errors**2)))


class RoomThroughAYear(stc.plants.Room):
    """The example room from January on. July is 16 K warmer, and a window may be open for half an hour each morning."""

    def __init__(self, *, seed=None, aired=False):
        super().__init__(seed=seed)
        self.aired = aired

    def step(self, input):
        if self.aired and 8 * 6 <= self._step % DAY < 8 * 6 + 3:
            self._air += (float(self.disturbances[0, 0]) - self._air) / 12
        return super().step(input)

    def _next_weather(self, step):
        outdoors, sun = super()._next_weather(step)
        return outdoors + 8 * (1 - math.cos(math.tau * step / (365 * DAY))), sun
