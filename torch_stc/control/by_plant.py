"""Check the arguments of a fleet's call, which have an axis of plants in front."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from .._core.rows import as_rows
from .._core.tensors import CPU, Array, as_tensor
from ..schedule import check_one_aim
from ..task import Task
from .outlook import as_forecast
from .run import Report


def as_plants(which: Array | None, count: int) -> np.ndarray:
    """Return the indices of some of so many plants."""
    given = np.arange(count) if which is None else _on_host(which)
    if given.dtype == bool and given.shape == (count,):
        return np.flatnonzero(given)
    if given.ndim != 1 or not _are_whole(given) or ((given < 0) | (given >= count)).any():
        raise ValueError(f"which must be indices from 0 to {count - 1}, or a mask ({count},); found {which!r:.80}")
    if len(np.unique(given)) < len(given):
        raise ValueError("which names a plant twice; give its readings as rows, (k, j, n), or call again")
    return given.astype(int)


def as_reports(
    task: Task,
    count: int,
    readings: Array,
    elapsed: Array | None,
    setpoint: Array | None,
    band: Array | None,
    input_price: Array | None,
    disturbances: Array | None,
    held: Array | None,
) -> list[Report]:
    """Return the report of each of so many plants."""
    (n, p, d), newest = task.sizes, as_tensor(readings, "readings", device=CPU, finite=False).numpy(force=True)
    if newest.ndim not in (2, 3) or (len(newest), newest.shape[-1]) != (count, n) or 0 in newest.shape[1:]:
        raise ValueError(f"readings must have shape ({count}, {n}), a row for each plant called; found {newest.shape}")
    if not count:
        return []
    check_one_aim(setpoint, band)

    def of_inputs(value: Array | None, name: str) -> Sequence[Any]:
        return _tables(value, name, count, (p,), partial(as_rows, name=name, size=p, expected=""))

    columns = {
        "readings": newest.reshape(count, -1, n),
        "held": of_inputs(held, "held"),
        "disturbances": _tables(disturbances, "disturbances", count, (d,), partial(as_forecast, task)),
        "setpoints": _tables(setpoint, "setpoint", count, (n,), task.check_schedule),
        "elapsed": [None] * count if elapsed is None else _steps(elapsed, count),
        "bands": _tables(band, "band", count, (n, 2), task.check_bands),
        "prices": of_inputs(input_price, "input_price"),
    }
    return list(map(Report, *(columns[field] for field in Report._fields)))


def _tables(
    value: Array | None, name: str, count: int, row: tuple[int, ...], checked: Callable[[Tensor], Any]
) -> Sequence[Any]:
    """Return each plant's rows in time. They are ``checked`` all at once, as those of one plant would be."""
    if value is None:
        return [None] * count
    given = as_tensor(value, name, device=CPU, finite=False).detach()
    leading = given.shape[: given.ndim - len(row)]
    plants = leading[0] if leading else 1
    # A task without disturbances is told so by their own check.
    if all(row) and (given.shape[len(leading) :] != row or len(leading) > 2 or plants not in (1, count)):
        raise ValueError(
            f"{name} must have shape {row} for all plants, {(count, *row)} for each, or one more axis after the "
            f"plants' for the steps ahead; found {tuple(given.shape)}"
        )
    rows = np.asarray(checked(given.reshape(-1, *row) if all(row) else given))
    return list(rows.reshape(plants, -1, *row)) * (count // plants)


def _steps(elapsed: Array, count: int) -> list[int]:
    steps = _on_host(elapsed)
    if steps.shape not in ((), (count,)) or not _are_whole(steps) or (steps < 0).any():
        raise ValueError(f"elapsed must be a whole number of at least 0, or {count} of those; found {elapsed!r:.80}")
    return list(np.broadcast_to(steps, count).tolist())


def _on_host(value: Array) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)


def _are_whole(numbers: np.ndarray) -> bool:
    return not numbers.size or np.issubdtype(numbers.dtype, np.integer)
