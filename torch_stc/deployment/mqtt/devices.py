"""The file of ``serve --devices``: which topics and fields of devices are a plant's signals."""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ...control.rules.budget import Budget
from ...task import Task
from ...transitions.logs import numbers
from .messages import MOST_BYTES, is_number

SIGNALS = READINGS, SETPOINTS, DISTURBANCES = "readings", "setpoints", "disturbances"
DURATIONS = "silent_after", "repeat_every"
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
    words: Sequence[Any] = ()  # what it takes for the task's lowest input and its highest, in place of a number

    def read(self, payload: bytes) -> float | None:
        """Return the task's value, NaN if the device has none, or None if the payload does not speak of it."""
        if (text := self._text(payload)) is None:
            return None
        if isinstance(number := _meaning(text), str) or math.isinf(number):
            raise ValueError(f"{text!r:.60} is not a number" + "; name its field" * text.startswith("{"))
        return (number - self.offset) / self.scale

    def read_input(self, payload: bytes, low: float, high: float) -> float | None:
        """Return the input that an echo reports, NaN for a word that is neither of its own, or None for no report."""
        if (text := self._text(payload)) is None or numbers.is_missing(text):
            return None
        if not self.words:
            return self.read(payload)
        return dict(zip(map(_meaning, self.words), (low, high), strict=True)).get(_meaning(text), math.nan)

    def _text(self, payload: bytes) -> str | None:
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
        return str(value)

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


def _meaning(value: Any) -> float | str:
    """Return a value so that its spellings are equal: as a number if it is one or a switch, and else in lower case."""
    text = str(value).lower()
    number = numbers.SWITCHES.get(text, numbers.parse(text, "."))
    return text if number is None else number


class Input(NamedTuple):
    """How a device is commanded."""

    command: Signal
    echo: Signal | None  # where it may report what it has
    also: dict[str, Any]  # the fields that go with each command

    @classmethod
    def unpack(cls, command: list[Any], echo: list[Any] | None, also: dict[str, Any]) -> Input:
        """Return it from what JSON has made of it."""
        return cls(Signal(*command), None if echo is None else Signal(*echo), also)

    @property
    def address(self) -> tuple[str, str]:
        return self.command.topic, self.command.field

    @property
    def has_its_own_echo(self) -> bool:
        """Whether the user has named one. That of zigbee2mqtt's convention counts only once it has been heard."""
        return self.echo != _usual_echo(self.command)

    @property
    def device_topic(self) -> str | None:
        """The topic of the device itself, if the command's follows zigbee2mqtt."""
        found = re.fullmatch(f"(.+){COMMAND_ENDING}(/[^/]+)?", self.command.topic)
        return found[1] if found else None


def _usual_echo(command: Signal) -> Signal | None:
    if not command.field or not command.topic.endswith(COMMAND_ENDING):
        return None
    return command._replace(topic=command.topic.removesuffix(COMMAND_ENDING))


class Device(NamedTuple):
    """All that one plant is to the broker."""

    signals: dict[str, list[Signal | None]]  # by their kind. A disturbance that is None comes from the forecast
    inputs: list[Input]
    safe_input: list[float] | None
    # In seconds.
    silent_after: float | None
    repeat_every: float | None

    def check(self, task: Task, dt: float) -> None:
        n, p, d = task.sizes
        for kind, count, size in zip(SIGNALS, map(len, self.signals.values()), (n, n, d), strict=True):
            if count != size and (count or kind == READINGS):
                raise ValueError(f"it lists {count} {kind}, but its controller has {size}")
        if len(self.inputs) != p:
            raise ValueError(f"it lists {len(self.inputs)} inputs, but its controller has {p}")
        if task.segments > 1:
            raise ValueError("a plain device cannot store pieces, so each would be a command; plan with segments=1")
        if self.safe_input is not None:
            task.check_safe_input(self.safe_input)
        for input, levels in zip(self.inputs, task.input_levels or [None] * p, strict=True):
            if input.command.words and len(levels or ()) != 2:
                raise ValueError("an input with words is a switch; plan with two input_levels for it")
        shortest = dt * (budget.period if (budget := Budget.of(task)) else 1)
        if self.repeat_every is not None and self.repeat_every < shortest:
            cause = "its message_budget allows a command" if budget else "--dt gives a step"
            raise ValueError(f"repeat_every is {self.repeat_every:g}, but {cause} only every {shortest:g} seconds")

    def bounds(self, task: Task) -> list[tuple[float, float]]:
        """Return the least and the most of each input."""
        pairs = zip(task.input_levels or [None] * len(self.inputs), task.input_bounds.tolist(), strict=True)
        return [((levels or ends)[0], (levels or ends)[-1]) for levels, ends in pairs]

    def safe_without_a_task(self) -> tuple[list[tuple[float, float]], list[float]] | None:
        """Return bounds and its own safe input, if that alone says what to send. Of a switch's levels, only 0 does."""
        safe = self.safe_input
        if not isinstance(safe, list) or len(safe) != len(self.inputs) or not all(map(is_number, safe)):
            return None
        pairs = list(zip(self.inputs, safe, strict=True))
        if any(input.command.words and value for input, value in pairs):
            return None
        return [(value, value + bool(input.command.words)) for input, value in pairs], safe

    def topics(self) -> set[str]:
        """Return those of its signals."""
        return {signal.topic for signals in self.signals.values() for signal in signals if signal}

    def sensor_topics(self) -> list[str]:
        return [signal.topic for signal in self.signals[READINGS] if signal]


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
    if not plants:
        raise ValueError(f"{path} lists no plant")
    devices = {plant: _named(f"{path}, plant {plant!r}", _device, plant, table) for plant, table in plants.items()}
    commanded = [input.address for device in devices.values() for input in device.inputs]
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
    _check_keys(table, (*SIGNALS, "inputs", "safe_input", *DURATIONS), (READINGS, "inputs"))
    signals = {
        kind: [
            None if each == {} and kind == DISTURBANCES else _named(kind, _signal, each)
            for each in _listed(table, kind)
        ]
        for kind in SIGNALS
    }
    inputs = [_named("inputs", _input, each) for each in _listed(table, "inputs")]
    for name in DURATIONS:
        if name in table and not (is_number(table[name]) and table[name] > 0):
            raise ValueError(f"{name} must be a number of seconds above 0, found {table[name]!r}")
    return Device(signals, inputs, _listed(table, "safe_input") or None, *map(table.get, DURATIONS))


def _listed(table: dict[str, Any], key: str) -> list[Any]:
    given = table.get(key, [])
    return given if isinstance(given, list) else [given]


def _input(entry: Any) -> Input:
    entry = {"topic": entry} if isinstance(entry, str) else entry
    _check_keys(entry, (*Signal._fields, "echo", "also"), ("topic",))
    command = _signal({key: entry[key] for key in entry.keys() & set(Signal._fields)}, Signal._fields)
    # It equals its copy from the state file.
    command = command._replace(words=list(command.words))
    also = entry.get("also", {})
    is_plain = isinstance(also, dict) and all(isinstance(each, str | bool) or is_number(each) for each in also.values())
    if not is_plain or (also and not command.field):
        raise ValueError(f"also needs a field beside it, and is a table such as {{manual_mode = true}}; found {also!r}")
    if "echo" not in entry:
        return Input(command, _usual_echo(command), also)
    echo = _named("echo", _signal, entry["echo"], ("topic", "field"))
    if echo.topic == command.topic:
        raise ValueError("echo is the command's own topic, where the service would only hear itself")
    return Input(command, command._replace(topic=echo.topic, field=echo.field), also)


def _signal(entry: Any, keys: tuple[str, ...] = Signal._fields[:4]) -> Signal:
    entry = {"topic": entry} if isinstance(entry, str) else entry
    _check_keys(entry, keys, ("topic",))
    signal = Signal(**entry)
    if not (isinstance(signal.topic, str) and isinstance(signal.field, str)) or set(signal.topic or "#") & set("+#\0"):
        raise ValueError(f"topic and field must be text, and a topic has no + or #; found {entry!r}")
    if not all(map(is_number, signal[2:5])) or not signal.scale or signal.resolution < 0:
        raise ValueError(f"scale, offset and resolution must be numbers, with a scale other than 0; found {entry!r}")
    if "words" in entry and not (_are_two_words(signal.words)):
        raise ValueError(f'words must be those for off and on, such as ["OFF", "ON"]; found {signal.words!r}')
    return signal


def _are_two_words(words: Any) -> bool:
    if not isinstance(words, list) or not all(isinstance(each, str | bool) or is_number(each) for each in words):
        return False
    return len(words) == len(set(map(_meaning, words))) == 2


def _check_keys(table: Any, allowed: tuple[str, ...], needed: tuple[str, ...]) -> None:
    if not isinstance(table, dict) or not all(table.get(name) for name in needed):
        raise ValueError(f"it must be a table with {' and '.join(needed)}, found {table!r:.200}")
    for name in table.keys() - set(allowed):
        raise ValueError(f"{name!r} is none of {', '.join(allowed)}")


def payloads(commands: list[tuple[Input, Any]]) -> list[tuple[str, bytes]]:
    """Return the messages for some inputs, each with the device's own value. The fields of one topic go in one."""
    objects: dict[str, dict[str, Any]] = {}
    bare = []
    for (signal, _, also), value in commands:
        if not signal.field:
            bare.append((signal.topic, (value if isinstance(value, str) else json.dumps(value)).encode()))
            continue
        *outer, name = signal.field.split(".")
        place = objects.setdefault(signal.topic, {})
        place |= also
        for part in outer:
            place = place.setdefault(part, {})
        place[name] = value
    return bare + [(topic, json.dumps(fields).encode()) for topic, fields in objects.items()]
