"""Runs of readings, laid side by side so that one filter can go through them all at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import Box, wrap_around
from ..task import Task

# The most steps in all, and in one run. A longer run is cut up, and pieces are taken from all over the data.
MOST_STEPS, LONGEST = 4000, 1200
# Data with less than this share of their readings are sparse. They may have up to so many times more steps.
DENSE_SHARE, MOST_STRETCH = 0.9, 3.0
# A sensor is taken to saturate at its extreme if it stayed exactly there for so many steps in a row.
SATURATED_STEPS = 8
# In half-ranges from the middle of the bounds: a run that ends beyond the second is cut where it passed the first.
INSIDE, ESCAPED = 1.1, 2.0


class Run(NamedTuple):
    """Consecutive steps of a plant, in its own units."""

    readings: Tensor  # (T + 1, m): NaN is missing
    inputs: Tensor  # (T, p + d): with the disturbances


class Records:
    """E runs in unit errors and unit inputs, longest first and padded to T steps.

    Attributes:
        readings: ``(T + 1, E, m)``.
        inputs: With the d disturbances, ``(T, E, p + d)``.
        lengths: ``(E,)``.
        running: How many runs have each step, ``(T,)``.
        read: Which steps end in any reading, ``(T, E)``. ``len`` counts those N.
        known: Which readings are there at each, step by step, ``(N, m)``.
        sparse: Whether so many are missing that the filter must allow for it.
        filled: The readings, with the last one in place of each that is missing.
        switched: Whether some input was only on or off, though the task allows values between.
        turns: What wrapping added to the angles in each step, ``(T, E, m)``.
        reach: Where each sensor saturates, or ±inf, ``(m, 2)``.
    """

    def __init__(self, runs: list[Run], task: Task) -> None:
        runs = sorted(_within_budget([_without_escape(run, task) for run in runs]), key=lambda run: -len(run.inputs))
        scale, box = Box(task.state_bounds).half_range, Box(task.model_input_bounds)
        self.m, self.p, self.d = task.sizes
        self.lengths = np.array([len(run.inputs) for run in runs])
        self.readings = _padded([task.error(run.readings.cpu()) / scale for run in runs], torch.nan)
        self.inputs = _padded([box.to_unit(run.inputs.cpu()) for run in runs], 0.0)
        self.present = np.arange(len(self.inputs))[:, None] < self.lengths
        self.running = self.present.sum(1)
        levels = task.input_levels or (None,) * self.p
        columns = zip(self.inputs[self.present].T[: self.p], levels, strict=True)
        self.switched = any(_on_or_off(column) and (not listed or len(listed) > 2) for column, listed in columns)
        self.read = np.isfinite(self.readings[1:]).any(2)
        self.known = np.isfinite(self.readings[1:][self.read])
        self.sparse = bool(self.known.sum() < DENSE_SHARE * self.m * self.present.sum())

        self.filled = self.readings.copy()
        for step in range(1, len(self.filled)):
            np.copyto(self.filled[step], self.filled[step - 1], where=np.isnan(self.filled[step]))
        self.turns = np.zeros_like(self.filled[1:])
        for index in task.angles:
            turn = 2 * np.pi / float(scale[index])
            self.turns[..., index] = turn * np.round(np.diff(self.filled[..., index], axis=0) / turn)
        self.reach = np.array([_reach(column) for column in np.moveaxis(self.readings, 2, 0)])

    def __len__(self) -> int:
        return len(self.known)

    def acting(self, dead_time: int) -> np.ndarray:
        """Return the inputs ``(T, E, p + d)`` that act at each step. Zero stands for those from before a run."""
        late = np.pad(self.inputs[..., : self.p], ((dead_time, 0), (0, 0), (0, 0)))[: len(self.inputs)]
        return np.concatenate([late, self.inputs[..., self.p :]], 2)


def _on_or_off(input: np.ndarray) -> bool:
    """Return whether ``(N,)`` hardly ever left the tenths at the two ends of its range."""
    return bool(np.mean(np.abs(input - (input.max() + input.min()) / 2) < 0.4 * np.ptp(input)) < 0.02)


def _padded(parts: list[Tensor], filler: float) -> np.ndarray:
    return torch.nn.utils.rnn.pad_sequence(parts, padding_value=filler).numpy()


def _without_escape(run: Run, task: Task) -> Run:
    """Cut off the last steps of a run that ends by falling out of the bounds. They would distort the model inside."""
    box = Box(task.state_bounds)
    outside = box.to_unit(wrap_around(run.readings.cpu(), box.centre, task.angles)).abs().nan_to_num(0).amax(1)
    inside = (outside <= INSIDE).nonzero()[:, 0]
    if outside[-1] <= ESCAPED or not len(inside) or inside[-1] < len(run.inputs) / 2:
        return run
    return Run(run.readings[: inside[-1] + 1], run.inputs[: inside[-1]])


def _within_budget(runs: list[Run]) -> list[Run]:
    total, read = sum(len(run.inputs) for run in runs), sum(int(run.readings.isfinite().any(1).sum()) for run in runs)
    most = int(MOST_STEPS * np.clip(DENSE_SHARE * total / max(read, 1), 1, MOST_STRETCH))
    longest = LONGEST if total <= MOST_STEPS and read >= DENSE_SHARE * total else LONGEST // 3
    pieces = []
    for run in runs:
        edges = np.linspace(0, len(run.inputs), -(-len(run.inputs) // longest) + 1).round().astype(int)
        # Each piece begins at a reading.
        steps = run.readings.isfinite().any(1).nonzero()[:, 0].numpy()
        edges = np.unique(steps[steps.searchsorted(edges).clip(max=len(steps) - 1)]) if len(steps) else edges[:0]
        pieces += [
            Run(_completed(run.readings[a : b + 1]), run.inputs[a:b]) for a, b in zip(edges, edges[1:], strict=False)
        ]
    pieces = [piece for piece in pieces if piece.readings[0].isfinite().all()]
    count = min(len(pieces), max(1, len(pieces) * most // total))
    return [pieces[index] for index in np.linspace(0, len(pieces) - 1, count).round().astype(int)]


def _completed(readings: Tensor) -> Tensor:
    """Return readings whose first row has each sensor's first."""
    return torch.cat([readings.gather(0, readings.isfinite().long().argmax(0, keepdim=True)), readings[1:]])


def _reach(column: np.ndarray) -> tuple[float, float]:
    """Return the ends at which one sensor's readings ``(T + 1, E)`` pile up, or ±inf."""
    ends = []
    for extreme, endless in ((np.nanmin(column), -np.inf), (np.nanmax(column), np.inf)):
        # A run that begins at rest also repeats its reading.
        there = (column == extreme) & (np.cumsum(column != extreme, 0) > 0)
        streaks = np.lib.stride_tricks.sliding_window_view(
            np.pad(there, ((0, SATURATED_STEPS), (0, 0))), SATURATED_STEPS, 0
        )
        moves = np.abs(np.diff(column, axis=0))
        # So does a coarse sensor on a slow plant.
        fine = (moves == 0).sum() < 0.25 * np.isfinite(moves).sum()
        ends.append(extreme if fine and streaks.all(-1).any() else endless)
    return ends[0], ends[1]
