"""The service's payloads: JSON from strangers on the way in, and orders on the way out."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._core.pieces import switches
from ...control.order import STATUS_NAMES
from ...control.order import Order as Orders

MOST_BYTES = 256 * 1024
MOST_STEP = 2**53

Thresholds: TypeAlias = tuple[list[float], list[float]]


class Reading(NamedTuple):
    """What a plant reports."""

    step: int
    readings: list[list[float | None]]  # the newest k, oldest first. None is a missing one
    setpoint: list[float] | None
    order: int | None  # the step of the order that is in force
    disturbances: Sequence[float | None] | None = None  # as the node measures them now. None is one that it does not
    held: list[float] | None = None  # the input that a plain device has had since the last order


class Order(NamedTuple):
    """With pieces, its own input and window are the first one's."""

    step: int
    input: list[float]
    hold: int
    status: str
    window: Thresholds | None = None
    min_hold: int = 1
    pieces: list[tuple[int, list[float], Thresholds | None]] | None = None  # the steps, input and window of each

    def payload(self) -> bytes:
        """One with pieces has no ``"input"``, which a node that knows nothing of them would hold throughout."""
        fields: dict[str, Any] = {"step": self.step, "input": self.input, "hold": self.hold, "status": self.status}
        if self.pieces is None:
            fields |= _fields(self.window)
        else:
            del fields["input"]
            fields["pieces"] = [{"steps": steps, "input": input} | _fields(ends) for steps, input, ends in self.pieces]
        if self.window is not None and self.min_hold > 1:
            fields["min_hold"] = self.min_hold
        return json.dumps(fields).encode()

    def inputs(self, age: int) -> list[list[float]]:
        """Return those of each step from so many after its reading on. The last one lasts."""
        rows = [input for steps, input, _ in self.pieces or [(1, self.input, None)] for _ in range(steps)]
        return rows[min(age, len(rows) - 1) :]


def _fields(window: Thresholds | None) -> dict[str, list[float | None]]:
    pairs = zip(("low", "high"), window or (), strict=False)
    return {name: [each if math.isfinite(each) else None for each in thresholds] for name, thresholds in pairs}


def each_order(steps: list[int], orders: Orders, *, in_pieces: bool) -> Iterator[Order]:
    """Return the orders of a batch, which answer readings at these steps."""
    orders = orders.aligned()
    tables = orders.inputs, *(orders.window or ())
    later = switches(np.concatenate(tables, 2)).tolist()
    for plant, (step, hold, min_hold) in enumerate(
        zip(steps, orders.hold.tolist(), orders.min_hold.tolist(), strict=True)
    ):
        starts, pieces = sorted({0, *later[plant]}), []
        for start, end in pairwise([*starts, max(hold, starts[-1] + 1)]):
            input, *window = (table[plant, start].tolist() for table in tables)
            pieces.append((end - start, input, (window[0], window[1]) if window else None))
        status = STATUS_NAMES[orders.status[plant]]
        yield Order(step, pieces[0][1], hold, status, pieces[0][2], min_hold, pieces if in_pieces else None)


def parse(payload: bytes, n: int, d: int = 0) -> Reading:
    """Return a payload's reading of n sensors and d disturbances, or raise a ``ValueError`` that says what is wrong."""
    fields = as_object(payload, ("step", "reading"))
    given, setpoint, order = fields["reading"], fields.get("setpoint"), fields.get("order")
    rows = given if isinstance(given, list) and given and isinstance(given[0], list) else [given]
    disturbances = fields.get("disturbances") if d else None
    return Reading(
        _step(fields["step"], "step"),
        [as_numbers_or_nulls(row, "reading", n) for row in rows],
        None if setpoint is None else as_numbers(setpoint, "setpoint", n),
        None if order is None else _step(order, "order"),
        None if disturbances is None else as_numbers(disturbances, "disturbances", d),
    )


def as_object(payload: bytes, needed: tuple[str, ...]) -> dict[str, Any]:
    if len(payload) > MOST_BYTES:
        raise ValueError(f"it is over the limit of {MOST_BYTES:,} bytes")
    try:
        fields = json.loads(payload)
    except (ValueError, RecursionError) as error:
        raise ValueError("it is not JSON") from error
    if not isinstance(fields, dict) or not set(needed) <= fields.keys():
        raise ValueError(
            "it must be an object" + " with " * bool(needed) + " and ".join(f'"{name}"' for name in needed)
        )
    return fields


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _step(value: Any, name: str) -> int:
    if type(value) not in (int, float) or not 0 <= value < MOST_STEP or value % 1:
        raise ValueError(f'"{name}" must be a whole number of at least 0')
    return int(value)


def as_numbers_or_nulls(value: Any, name: str, size: int) -> list[float | None]:
    given = [0 if entry is None else entry for entry in value] if isinstance(value, list) else value
    numbers = as_numbers(given, name, size, ", or null for a missing one")
    return [None if entry is None else number for entry, number in zip(value, numbers, strict=True)]


def as_numbers(value: Any, name: str, size: int, or_else: str = "") -> list[float]:
    if not isinstance(value, list) or len(value) != size:
        raise ValueError(f'"{name}" must be a list of {size} numbers')
    if not all(map(is_number, value)):
        raise ValueError(f'"{name}" must hold only finite numbers{or_else}')
    return [float(entry) for entry in value]
