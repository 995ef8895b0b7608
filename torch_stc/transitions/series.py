"""From a table with a row for each step to the rows of ``Transitions``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.names import Names, column_names
from .._core.tensors import CPU, Array, as_tensor


def from_arrays(readings: Array, inputs: Array, disturbances: Array | None) -> dict[str, Any]:
    """Return the packed steps of one run. ``Transitions.from_series`` describes the arguments."""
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
    return steps_of(table, acting, measured) | names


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
