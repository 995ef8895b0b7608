"""The newest steps of a run, as its controller knows them."""

from __future__ import annotations

import copy
from collections import deque

import torch
from torch import Tensor

from .._core.names import NAME_FIELDS
from ..task import Task
from ..transitions import Transitions, series

MOST_STEPS = 10_000


class Journal:
    """Keeps a row for each step, on the CPU: what acted during it, and the reading that it reached or NaN."""

    def __init__(self, task: Task, most_steps: int = MOST_STEPS) -> None:
        self._task, self._most_steps, self._steps = task, most_steps, 0
        self._on_the_way = task.idle_input.expand(task.delay, -1)
        # A table for each message. A row whose input is NaN begins a run.
        self._tables: deque[Tensor] = deque()

    def begin(self, reading: Tensor) -> None:
        """Note a reading ``(n,)`` that no known step led to."""
        unknown = self._on_the_way.new_full((len(self._task.model_input_bounds),), torch.nan)
        self._append(torch.cat([unknown, reading.cpu()])[None])

    def go_on_from(self, earlier: Journal) -> None:
        """Begin with the steps of another journal of the same plant."""
        vars(self).update({name: copy.copy(vars(earlier)[name]) for name in ("_tables", "_steps", "_on_the_way")})

    def add(self, held: Tensor, disturbances: Tensor, readings: Tensor) -> None:
        """Note s steps under one order ``(p,)`` and disturbances ``(s, d)``, with their newest readings ``(k, n)``."""
        steps = len(disturbances)
        ordered = torch.cat([self._on_the_way, held.cpu().expand(steps, -1)])
        acting, self._on_the_way = ordered[:steps], ordered[steps:]
        reached = acting.new_full((steps, readings.shape[1]), torch.nan)
        reached[-len(readings) :] = readings[-steps:].nan_to_num(torch.nan, torch.nan, torch.nan).cpu()
        self._append(torch.cat([acting, disturbances.cpu(), reached], 1))

    def transitions(self) -> Transitions:
        _, p, d = self._task.sizes
        runs = [series.steps_of(run[:, p + d :], run[1:, :p], run[1:, p : p + d]) for run in self._runs()]
        rows = {name: torch.cat([run[name] for run in runs]) for name in runs[0]}
        return Transitions.unpack(rows | {field: getattr(self._task, field) for field in NAME_FIELDS})

    def latest(self, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the orders in force, the disturbances and the readings that were reached, for the last few steps."""
        (_, p, d), run = self._task.sizes, self._runs()[-1][1:][-steps:]
        ordered = torch.cat([run[:, :p], self._on_the_way])[len(self._on_the_way) :]
        return ordered, run[:, p : p + d], run[:, p + d :]

    def _runs(self) -> tuple[Tensor, ...]:
        table = torch.cat([self._on_the_way.new_zeros(0, sum(self._task.sizes)), *self._tables])[
            -self._most_steps - 1 :
        ]
        return table.tensor_split(table[:, 0].isnan().nonzero()[:, 0])

    def _append(self, table: Tensor) -> None:
        self._tables.append(table)
        self._steps += len(table)
        while self._steps - len(self._tables[0]) > self._most_steps:
            self._steps -= len(self._tables.popleft())
