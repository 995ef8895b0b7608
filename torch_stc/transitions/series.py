"""From a table with a row for each step to the rows of ``Transitions``."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.names import Names, column_names
from .._core.tensors import CPU, Array, as_tensor
from ..exceptions import DataWarning, warn
from .logs.clocks import runs_backwards
from .logs.times import JITTER


def from_arrays(readings: Array, inputs: Array, disturbances: Array | None) -> dict[str, Any]:
    """Return the packed steps of one run. ``Transitions.from_series`` describes the arguments."""
    given, holes = _by_their_times({"readings": readings, "inputs": inputs, "disturbances": disturbances})
    readings, inputs, disturbances = given.values()
    table = _columns(readings, "readings", readings.device if isinstance(readings, Tensor) else CPU)
    if table.isinf().any():
        raise ValueError(f"readings is infinite in row {int(table.isinf().nonzero()[0, 0])}; a missing one is NaN")
    read = table.isfinite().any(1).nonzero()[:, 0]
    if len(read) < 2:
        raise ValueError(f"a run needs readings at two steps or more, found {len(read)}")
    used = slice(int(read[0]), int(read[-1]))
    acting = _acting(inputs, "inputs", table, used)
    measured = acting[:, :0] if disturbances is None else _acting(disturbances, "disturbances", table, used)
    names = {"state_names": _names(readings), "input_names": _names(inputs), "disturbance_names": _names(disturbances)}
    runs = [
        steps_of(*run) for run in zip(*(each.tensor_split(holes) for each in (table, acting, measured)), strict=True)
    ]
    return {name: torch.cat([run[name] for run in runs]) for name in runs[0]} | names


def _by_their_times(given: dict[str, Any]) -> tuple[dict[str, Any], list[int]]:
    """Return the tables with the oldest row first, and the rows that follow a hole. Only an index of times can tell."""
    timed = {name: table for name, table in given.items() if _times(table) is not None}
    if not timed:
        return given, []
    if any(runs_backwards(_times(table)) for table in timed.values()):
        if len(timed) < sum(table is not None for table in given.values()):
            raise ValueError("an index has its newest row first, and another table has none; sort them all by time")
        timed = {name: table.iloc[::-1] if runs_backwards(_times(table)) else table for name, table in timed.items()}
    (first, times), *others = ((name, _times(table)) for name, table in timed.items())
    intervals = np.diff(times)
    period = np.sort(intervals)[(len(intervals) - 1) // 2] if len(intervals) else 1.0
    regular = np.abs(intervals - period) <= JITTER * period
    if not period > 0 or 2 * regular.sum() < len(regular):
        raise ValueError(f"the index of {first} has no fixed period; sort and resample it, or pass .to_numpy()")
    for name, own in others:
        # An input may be stamped with the end of its step.
        alike = [times[: len(own)], *([times[1:]] if len(own) == len(times) - 1 else [])]
        if len(own) <= len(times) and not any((np.abs(own - each) < period / 2).all() for each in alike):
            raise ValueError(f"{name} has other times in its index than {first}; align them, as with .reindex")
    if len(holes := np.flatnonzero(~regular) + 1):
        where = timed[first].index[holes[0]]
        warn(DataWarning(f"the index of {first} has {len(holes)} holes, the first before {where}; each begins a run"))
    return given | timed, holes.tolist()


def _times(table: Any) -> Any:
    """Return the seconds ``(T,)`` of a pandas index of dates or durations, or None."""
    index: Any = getattr(table, "index", None)
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    values = np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    if values.dtype.kind not in "mM":
        return None
    return (values - np.zeros(1, values.dtype)) / np.timedelta64(1, "s")


def steps_of(readings: Tensor, inputs: Tensor, disturbances: Tensor) -> dict[str, Any]:
    """Return the packed steps from the first of the readings ``(T + 1, n)`` that is there to the last."""
    read = readings.isfinite().any(1).nonzero()[:, 0].tolist() or [0]
    rows = slice(read[0], read[-1])
    return {
        "states": readings[rows],
        "inputs": inputs[rows],
        "next_states": readings[1:][rows],
        "disturbances": disturbances[rows],
        "starts": torch.arange(read[-1] - read[0], device=readings.device) == 0,
    }


def _columns(value: Any, name: str, device: torch.device) -> Tensor:
    # pandas has a missing value of its own.
    numbers = value.astype("float64") if hasattr(value, "iloc") else value
    table = as_tensor(numbers, name, device=device, finite=False)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.numel():
        raise ValueError(f"{name} must have one row for each step, found shape {tuple(table.shape)}")
    return table


def _acting(value: Array, name: str, readings: Tensor, used: slice) -> Tensor:
    table = _columns(value, name, readings.device)
    if len(table) not in (len(readings), len(readings) - 1):
        raise ValueError(f"{name} has {len(table)} rows, but readings has {len(readings)}; give one for each step")
    for row in (~table[used].isfinite().all(1)).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"{name} has a NaN or infinite entry in row {used.start + row}, but only readings may be missing; fill it "
            "in, or make two runs there and join them with +"
        )
    return table


def _names(table: Any) -> Names | None:
    return column_names(table.columns if hasattr(table, "columns") else [getattr(table, "name", None)])
