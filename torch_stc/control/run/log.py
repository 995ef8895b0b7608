"""The newest steps of some runs, as their controller knows them.

A log is ``Rows`` that go back in time, so row 0 is the newest step. A row has whether it begins a run, the order in
force, the disturbances, and the reading that the step reached or NaN. One that begins a run is no step: its order is
what was on its way then.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.batches import on_host
from ..._core.names import NAME_FIELDS
from ..._core.pieces import rows_at
from ..._core.rows import Rows
from ..._core.tensors import CPU
from ...task import Task
from ...transitions import Transitions, series
from .message import Message

MOST_STEPS = 10_000


def start(task: Task, count: int) -> Rows:
    return Rows.default(task.setpoint.new_ones(1 + sum(task.sizes)), count)


def extended(log: Rows, task: Task, message: Message, disturbances: Rows, begins: np.ndarray, most: int) -> Rows:
    """Return its newest steps, with those that led to a message, during which the ``disturbances`` acted."""
    counts, (m, p, d) = np.where(begins, 1, message.elapsed), task.sizes
    ages, plants = np.arange(max(counts.max(), 1)), np.arange(len(counts))[:, None]
    table = np.empty((len(counts), len(ages), 1 + p + d + m))
    table[..., 0], table[..., 1 : 1 + p] = begins[:, None], rows_at(message.held, counts[:, None] - 1 - ages)
    if d:
        table[..., 1 + p : -m] = on_host(disturbances.values)[plants, np.maximum(counts[:, None] - 1 - ages, 0)]
    places = message.readings.counts[:, None] - 1 - ages
    readings = on_host(message.readings.values)[plants, np.maximum(places, 0)]
    table[..., -m:] = np.where((places >= 0)[..., None] & np.isfinite(readings), readings, np.nan)
    return newest(Rows(torch.from_numpy(table), counts).then(log), task, most)


def newest(log: Rows, task: Task, steps: int) -> Rows:
    """Return the rows that so many steps need: their own, the reading before them, and the orders on their way."""
    return log.until(steps + 1 + task.delay)


def steps_of(log: Rows, plant: int, task: Task, most: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Return one plant's newest steps. Each run has its readings, the inputs that acted and the disturbances."""
    table = log.values[plant, : min(log.counts[plant], most + 1 + task.delay)].flip(0)
    begins, ordered, disturbances, readings = _columns(table, task)
    places, first = torch.arange(len(table), device=CPU), max(len(table) - most - 1, 0)
    run_starts = (places * begins[:, 0].long()).cummax(0).values if len(table) else places
    acting = ordered[(places - task.delay).maximum(run_starts)]
    cuts = begins[first + 1 :, 0].nonzero()[:, 0] + 1
    runs = zip(*(part[first:].tensor_split(cuts) for part in (readings, acting, disturbances)), strict=True)
    return [(readings, inputs[1:], disturbances[1:]) for readings, inputs, disturbances in runs]


def transitions(log: Rows, task: Task) -> Transitions:
    """Return the log of a single plant."""
    runs = [series.steps_of(*run) for run in steps_of(log, 0, task, MOST_STEPS)]
    rows = {name: torch.cat([run[name] for run in runs]) for name in runs[0]}
    return Transitions.unpack(rows | {field: getattr(task, field) for field in NAME_FIELDS})


def latest(log: Rows, task: Task, most: int, device: torch.device) -> tuple[Rows, ...]:
    """Return the orders, the disturbances and the readings of the last steps of each plant's run, oldest first."""
    table = log.values[:, : most + 1].numpy()
    is_step = (table[..., 0] == 0) & (np.arange(table.shape[1]) < np.minimum(log.counts, most)[:, None])
    counts = is_step.cumprod(1).sum(1)
    places = np.maximum(counts[:, None] - 1 - np.arange(max(counts.max(), 1)), 0)
    steps = torch.from_numpy(np.take_along_axis(table, places[..., None], 1)).to(device)
    return tuple(Rows(values, counts) for values in _columns(steps, task)[1:])


def _columns(table: Tensor, task: Task) -> tuple[Tensor, ...]:
    m, p, d = task.sizes
    return table.split([1, p, d, m], -1)
