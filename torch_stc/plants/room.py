"""A heated room under weather that it makes up."""

from __future__ import annotations

import csv
import math
from datetime import datetime, timedelta, timezone
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import CPU, Array, as_count, as_vector
from ..task import Task

STEP_SECONDS, DAY = 600, 144
# The time constants in steps: of the air to the walls and to outdoors, of the walls to both, and of the radiator.
AIR_TO_WALLS, AIR_TO_OUTDOORS, WALLS_TO_AIR, WALLS_TO_OUTDOORS, RADIATOR_LAG = 7.0, 45.0, 60.0, 700.0, 3.0
# In kelvin per step: from a fully open radiator, from 1 W/m² of sun, and from one person.
RADIATOR, SUN, PERSON = 1.1, 3e-4, 0.04
SENSOR_NOISE, SENSOR_DIGITS = 0.04, 1
# The hours at the warm setpoint, and both setpoints.
WARM_HOURS, WARM, COOL = (6.5, 22.0), 21.0, 19.0
# A day ahead, the forecast is off by about so many kelvin, and by this share of the sun.
FORECAST_ERRORS = (1.5, 0.3)


class Room:
    """A room with a radiator valve, every 10 minutes from midnight. It needs ``observer=True``.

    The reading is the air in °C, and the input is the valve from 0 to 1. The disturbances are the outdoor temperature
    in °C and the sun in W/m². The walls, the radiator and the people in the room are hidden.

    Args:
        seed: For the weather, the people and the sensor. A learner or a seeded simulation sets its own.
    """

    def __init__(self, *, seed: int | None = None) -> None:
        self.description = "Room()"
        self._random = np.random.default_rng(seed)
        self._weather: np.ndarray | None = None

    def task(self, **changes: Any) -> Task:
        """Return this plant's usual task, with any arguments of ``Task`` changed."""
        usual: dict[str, Any] = {
            "state_bounds": [(15, 25)],
            "input_bounds": [(0, 1)],
            "disturbance_bounds": [(-15, 25), (0, 600)],
            "setpoint": [WARM],
            "max_hold": 72,
            "message_cost": 0.02,
            "wake": True,
        }
        return Task(**usual | changes)

    def schedule(self, steps: int) -> Tensor:
        """Return a setpoint for each of so many steps, ``(steps, 1)``: 21 °C from 6:30 to 22:00, and else 19 °C."""
        return torch.tensor(
            [[_setpoint(step)] for step in range(as_count(steps, "steps"))], dtype=torch.float64, device=CPU
        )

    def write_history(self, path: str | PathLike[str], *, days: int = 14) -> None:
        """Run under an on-off thermostat, and write what a home server would export: a row for each change."""
        reading, valve, rows = self.reset(), 0.0, []
        logged: dict[str, str] = {}
        for step in range(as_count(days, "days") * DAY):
            error = float(reading) - _setpoint(step)
            valve = float(error < 0) if abs(error) > 0.25 else valve
            outdoors, sun = self.disturbances[0].tolist()
            states = {"sensor.room": f"{float(reading):.1f}", "number.valve": f"{valve:g}"}
            for entity, state in (states | {"sensor.outdoor": f"{outdoors:.1f}", "sensor.sun": f"{sun:.0f}"}).items():
                if logged.get(entity) != state:
                    since = timedelta(seconds=STEP_SECONDS * step + self._random.uniform(0, 20))
                    moment = datetime(2025, 1, 6, tzinfo=timezone.utc) + since
                    rows.append((entity, state, moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")))
                logged[entity] = state
            reading = self.step([valve])
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("entity_id", "state", "last_changed"), *sorted(rows, key=lambda row: row[0])])

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def reset(self, state: Array | None = None) -> Tensor:
        self._air = COOL if state is None else float(as_vector(state, "state", 1, "Room takes 1"))
        self._walls, self._heat, self._people, self._step = self._air - 0.5, 0.0, 0, 0
        self._weather = np.zeros((0, 2))
        self._front, self._cloud = self._random.normal(size=2)
        return self._arrive()

    def step(self, input: Array) -> Tensor:
        outdoors, sun = self.disturbances[0].tolist()
        valve = float(as_vector(input, "input", 1, "Room takes 1").clamp(0, 1))
        # Half open gives well over half the heat.
        self._heat += (RADIATOR * 1.8 * valve / (1 + 0.8 * valve) - self._heat) / RADIATOR_LAG
        gains, stored = self._heat + SUN * sun + PERSON * self._people, self._air - self._walls
        self._air += gains - stored / AIR_TO_WALLS + (outdoors - self._air) / AIR_TO_OUTDOORS
        self._walls += stored / WALLS_TO_AIR + (outdoors - self._walls) / WALLS_TO_OUTDOORS
        self._people = int(self._random.integers(3)) if self._random.random() < 1 / 15 else self._people
        self._step += 1
        return self._arrive()

    @property
    def disturbances(self) -> Tensor:
        """The weather now and its forecast for a day, ``(144, 2)``."""
        if self._weather is None:
            raise RuntimeError("call reset first")
        return torch.from_numpy(self._forecast)

    def _arrive(self) -> Tensor:
        assert self._weather is not None
        coming = [self._next_weather(self._step + ahead) for ahead in range(max(len(self._weather) - 1, 0), DAY)]
        self._weather = np.vstack([self._weather[1:], coming])
        walks = self._random.normal(size=(DAY, 2)).cumsum(0)
        errors = (walks - walks[0]) * FORECAST_ERRORS / math.sqrt(DAY)
        outdoors, sun = self._weather.T
        self._forecast = np.column_stack([outdoors + errors[:, 0], sun * (1 + errors[:, 1]).clip(0)])
        reading = round(self._random.normal(self._air, SENSOR_NOISE), SENSOR_DIGITS)
        return torch.tensor([reading], dtype=torch.float64, device=CPU)

    def _next_weather(self, step: int) -> tuple[float, float]:
        """Return the outdoor temperature and the sun. Fronts last for days, and clouds for hours."""
        self._front += self._random.normal(-self._front, math.sqrt(2 * 2 * DAY)) / (2 * DAY)
        self._cloud += self._random.normal(-self._cloud, math.sqrt(2 * DAY / 3)) / (DAY / 3)
        hour, clear = 24 * (step % DAY) / DAY, 1 / (1 + math.exp(1.5 * self._cloud))
        outdoors = 4 + 3.5 * self._front + (1.5 + 3 * clear) * math.cos(math.tau * (hour - 15) / 24)
        return outdoors, (80 + 450 * clear) * max(math.cos(math.tau * (hour - 12) / 24) - 0.3, 0) / 0.7


def _setpoint(step: int) -> float:
    return WARM if WARM_HOURS[0] <= 24 * (step % DAY) / DAY < WARM_HOURS[1] else COOL
