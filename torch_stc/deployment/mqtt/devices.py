"""The file of ``serve --devices``: which topics and fields of devices are a plant's signals."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ...task import Task
from ...transitions.logs import numbers
from .messages import MOST_BYTES, is_number

SIGNALS = READINGS, SETPOINTS, DISTURBANCES = "readings", "setpoints", "disturbances"
# zigbee2mqtt takes a device's commands on its own topic with this ending, and then publishes the new state there.
COMMAND_ENDING = "/set"

T = TypeVar("T")


class Signal(NamedTuple):
    """A number on a topic. The device's value is ``scale`` times the task's, plus ``offset``."""

    topic: str
    field: str = ""  # of a JSON object, with points between nested ones. Without it, the payload is the value
    scale: float = 1.0
    offset: float = 0.0
    resolution: float = 0.0  # of the values that the device takes
    words: tuple[Any, ...] = ()  # what it takes for the task's lowest input and its highest, in place of a number

    def read(self, payload: bytes) -> float | None:
        """Return the task's value, NaN if the device has none, or None if the payload does not speak of it."""
        try:
            value = json.loads(payload[:MOST_BYTES]) if self.field else payload[:MOST_BYTES].decode().strip()
        except (ValueError, RecursionError):
            raise ValueError("it is not JSON" if self.field else "it is not text") from None
        for name in (
            [self.field] if isinstance(value, dict) and self.field in value else filter(None, self.field.split("."))
        ):
            if not isinstance(value, dict) or name not in value:
                return None
            value = value[name]
        text = str(value)
        number = numbers.SWITCHES.get(text.lower(), numbers.parse(text, "."))
        if number is None or math.isinf(number):
            raise ValueError(f"{text!r:.60} is not a number" + "; name its field" * text.startswith("{"))
        return (number - self.offset) / self.scale

    def command(self, value: float, low: float, high: float) -> tuple[Any, float]:
        """Return what the device is sent for an input between two bounds, and the input that this comes to."""
        if self.words:
            is_on = value > (low + high) / 2
            return self.words[is_on], high if is_on else low
        sent = self.scale * value + self.offset
        if self.resolution:
            least, most = sorted((self.scale * end + self.offset) / self.resolution for end in (low, high))
            steps = min(max(round(sent / self.resolution), math.ceil(least - 1e-9)), math.floor(most + 1e-9))
            sent = steps * self.resolution
        sent = float(f"{sent:.9g}")
        return int(sent) if sent.is_integer() else sent, min(max((sent - self.offset) / self.scale, low), high)


class Device(NamedTuple):
    """All that one plant is to the broker."""

    signals: dict[str, list[Signal | None]]  # by their kind. A disturbance that is None comes from the forecast
    inputs: list[Signal]
    silent_after: float | None  # in seconds
    safe_input: list[float] | None

    def check(self, task: Task) -> None:
        n, p, d = task.sizes
        for kind, count, size in zip(SIGNALS, map(len, self.signals.values()), (n, n, d), strict=True):
            if count != size and (count or kind == READINGS):
                raise ValueError(f"it lists {count} {kind}, but its controller has {size}")
        if len(self.inputs) != p:
            raise ValueError(f"it lists {len(self.inputs)} inputs, but its controller has {p}")
        if self.safe_input is None and task.safe_input is None:
            raise ValueError(
                "it needs a safe_input for when it falls silent; give it one, or plan with one in the Task"
            )
        if self.safe_input is not None:
            task.check_safe_input(self.safe_input)
        for signal, levels in zip(self.inputs, task.input_levels or [None] * p, strict=True):
            if signal.words and len(levels or ()) != 2:
                raise ValueError("an input with words is a switch; plan with two input_levels for it")

    def topics(self) -> set[str]:
        """Return those to listen to."""
        heard = {signal.topic for signals in self.signals.values() for signal in signals if signal}
        return heard | {echo.topic for echo in self.echoes() if echo} | set(self.availability())

    def echoes(self) -> list[Signal | None]:
        """Return where the device tells each input's true value, if it does."""
        return [
            each._replace(topic=each.topic.removesuffix(COMMAND_ENDING))
            if each.field and each.topic.endswith(COMMAND_ENDING)
            else None
            for each in self.inputs
        ]

    def availability(self) -> list[str]:
        """Return the topic on which zigbee2mqtt would call each reading's sensor offline."""
        return [f"{signal.topic}/availability" for signal in self.signals[READINGS] if signal]


def read_devices(path: Path) -> dict[str, Device]:
    """Return each plant's, from a TOML file with a table for each."""
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib
    try:
        plants = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"cannot read {path} as TOML: {error}") from error
    devices = {plant: _named(f"{path}, plant {plant!r}", _device, plant, table) for plant, table in plants.items()}
    commanded = [(signal.topic, signal.field) for device in devices.values() for signal in device.inputs]
    for topic, field in (pair for pair in commanded if commanded.count(pair) > 1):
        raise ValueError(f"{path} has two inputs on the topic {topic!r}{f' and the field {field!r}' * bool(field)}")
    return devices


def _named(place: str, make: Callable[..., T], *arguments: Any) -> T:
    try:
        return make(*arguments)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error


def _device(plant: str, table: Any) -> Device:
    if not plant or set(plant) & set("/+#\0"):
        raise ValueError("a plant's name is one level of a topic, so it has no /, + or #")
    _check_keys(table, (*SIGNALS, "inputs", "silent_after", "safe_input"), (READINGS, "inputs"))
    signals = {kind: _signals(table, kind, Signal._fields[:4]) for kind in SIGNALS}
    silent_after, inputs = table.get("silent_after"), _signals(table, "inputs", Signal._fields)
    if silent_after is not None and not (is_number(silent_after) and silent_after > 0):
        raise ValueError(f"silent_after must be a number of seconds above 0, found {silent_after!r}")
    safe_input = table.get("safe_input")
    safe_input = [safe_input] if is_number(safe_input) else safe_input
    return Device(signals, [each for each in inputs if each], silent_after, safe_input)


def _signals(table: dict[str, Any], kind: str, keys: tuple[str, ...]) -> list[Signal | None]:
    given = table.get(kind, [])
    entries = given if isinstance(given, list) else [given]
    return [None if each == {} and kind == DISTURBANCES else _named(kind, _signal, each, keys) for each in entries]


def _signal(entry: Any, keys: tuple[str, ...]) -> Signal:
    entry = {"topic": entry} if isinstance(entry, str) else entry
    _check_keys(entry, keys, ("topic",))
    signal = Signal(**entry)
    if not (isinstance(signal.topic, str) and isinstance(signal.field, str)) or set(signal.topic or "#") & set("+#\0"):
        raise ValueError(f"topic and field must be text, and a topic has no + or #; found {entry!r}")
    if not all(map(is_number, signal[2:5])) or not signal.scale or signal.resolution < 0:
        raise ValueError(f"scale, offset and resolution must be numbers, with a scale other than 0; found {entry!r}")
    if "words" in entry and not (isinstance(signal.words, list) and len(signal.words) == 2):
        raise ValueError(f'words must be those for off and on, such as ["OFF", "ON"]; found {signal.words!r}')
    return signal._replace(words=tuple(signal.words))


def _check_keys(table: Any, allowed: tuple[str, ...], needed: tuple[str, ...]) -> None:
    if not isinstance(table, dict) or not all(table.get(name) for name in needed):
        raise ValueError(f"it must be a table with {' and '.join(needed)}, found {table!r:.200}")
    for name in table.keys() - set(allowed):
        raise ValueError(f"{name!r} is none of {', '.join(allowed)}")


def payloads(inputs: list[Signal], values: list[Any]) -> list[tuple[str, bytes]]:
    """Return the commands for some inputs. The fields of one topic go in one message."""
    objects: dict[str, dict[str, Any]] = {}
    bare = []
    for signal, value in zip(inputs, values, strict=True):
        if not signal.field:
            bare.append((signal.topic, (value if isinstance(value, str) else json.dumps(value)).encode()))
            continue
        *outer, name = signal.field.split(".")
        place = objects.setdefault(signal.topic, {})
        for part in outer:
            place = place.setdefault(part, {})
        place[name] = value
    return bare + [(topic, json.dumps(fields).encode()) for topic, fields in objects.items()]
