"""What a plain device has last said of its readings, setpoints and disturbances, and whether that still counts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from .devices import READINGS, SETPOINTS, Device

Values = list[float | None]


@dataclass
class Sensors:
    """Each list is by the kind of its signals. Times are in seconds, by the gateway's clock."""

    layout: str = ""  # the signals that it is of
    values: dict[str, Values] = field(default_factory=dict)  # the newest of each
    heard_at: dict[str, list[float]] = field(default_factory=dict)  # since when each has had its value, or none

    @classmethod
    def start(cls, device: Device, now: float) -> Sensors:
        values: dict[str, Values] = {kind: [None] * len(signals) for kind, signals in device.signals.items()}
        return cls(repr(device.signals), values, {kind: [now] * len(each) for kind, each in values.items()})

    def is_of(self, device: Device) -> bool:
        return self.layout == repr(device.signals)

    def take(self, kind: str, index: int, value: float, heard_at: float) -> None:
        """Keep a value. NaN says that the device has none, which only a setpoint outlasts."""
        if not math.isnan(value):
            self.values[kind][index], self.heard_at[kind][index] = value, heard_at
        elif kind != SETPOINTS and self.values[kind][index] is not None:
            self.values[kind][index], self.heard_at[kind][index] = None, heard_at

    def forget(self, index: int) -> None:
        """Count a reading's sensor as silent until it is heard again."""
        self.values[READINGS][index], self.heard_at[READINGS][index] = None, -math.inf

    def since(self, kind: str, moment: float) -> Values:
        """Return the values that have been heard since then, and None for the others."""
        pairs = zip(self.values[kind], self.heard_at[kind], strict=True)
        return [value if heard_at >= moment else None for value, heard_at in pairs]

    def is_silent(self, heard_since: float, missing_since: float) -> bool:
        """Return whether some reading is older than the first moment, or has been missing since before the second."""
        for index, value in enumerate(self.values[READINGS]):
            if self.heard_at[READINGS][index] < (missing_since if value is None else heard_since):
                self.forget(index)
        return -math.inf in self.heard_at[READINGS]
