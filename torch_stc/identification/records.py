"""Runs of readings, laid side by side so that one filter can go through them all at once."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import Box, wrap_around
from ..task import Task
from .gains import Pattern

# The most steps. Longer or sparse data are cut into pieces, which are taken from all over them.
MOST_STEPS, LONGEST_PIECE = 4000, 400
# Each fold has so many stretches of time.
FOLDS, STRETCHES = 5, 3
# A sensor with a deadband repeats itself in at least this share of the steps. So many changes show its width.
REPEATING, LEAST_CHANGES = 0.3, 20
# Data with less than this share of their readings are sparse. They may have up to so many times more steps.
DENSE_SHARE, MOST_STRETCH = 0.9, 3.0
# A sensor is taken to saturate at its extreme if it stayed exactly there for so many steps in a row.
SATURATED_STEPS = 8
# In half-ranges from the middle of the bounds: a run that ends beyond the second is cut where it passed the first.
# If that is most of it, the bounds may only be too narrow, unless it ends beyond the third.
INSIDE, ESCAPED, LOST = 1.1, 2.0, 5.0


class Run(NamedTuple):
    """Consecutive steps of a plant, in its own units."""

    readings: Tensor  # (T + 1, m): NaN is missing
    inputs: Tensor  # (T, p + d): with the disturbances


class Records:
    """E runs, longest first and padded to T steps. Their N steps are also numbered run after run.

    Signals are in units of their own range in the data, so that no fit depends on the task's bounds.

    Attributes:
        reading_box: The range of the readings' errors from the setpoint.
        input_box: That of the inputs and the disturbances.
        readings: ``(T + 1, E, m)``.
        inputs: With the d disturbances, ``(T, E, p + d)``.
        later: The steps by which each chosen one has been moved there, ``(p,)``.
        lengths: ``(E,)``.
        running: How many runs have each step, ``(T,)``.
        sparse: Whether so many readings are missing that the filter must allow for it.
        filled: The readings, with the last one in place of each that is missing.
        switched: Whether some input was only on or off, though the task allows values between.
        turns: What wrapping added to the angles in each step, ``(T, E, m)``.
        rounding: The variance that each sensor's resolution adds to its noise, ``(m,)``.
        deadband: The least change after which each sensor reports, or 0, ``(m,)``. Its repeats count as missing.
        reach: Where each sensor saturates, or ±inf, ``(m, 2)``.
        ages: The steps of its run before each step, ``(N,)``.
        folds: The part of the data that each is held out with, ``(N,)``.
        targets: The readings that each step ends in, ``(m, N)``. ``len`` counts the steps that have any.
        target_turns: The ``turns`` likewise.
        unknown_input: Where something acted that was not logged, ``(T, E)``.
        counted: The targets that a fit counts, ``(m, N)``.
        pattern: What the filter's gains depend on.
    """

    def __init__(self, runs: list[Run], task: Task) -> None:
        resolution, deadband = _resolution_and_deadband(runs)
        runs = [run._replace(readings=_reports(run.readings, deadband > 0)) for run in runs]
        pieces = _within_budget([_without_escape(run, task) for run in runs])
        firsts = np.cumsum([0, *(len(piece.inputs) for piece in pieces)])
        order = np.argsort(-np.diff(firsts), kind="stable")
        errors = [task.error(pieces[index].readings.cpu()) for index in order]
        inputs = [pieces[index].inputs.cpu() for index in order]
        self.m, self.p, self.d = task.sizes
        self.reading_box = _range_of(torch.cat(errors), task.state_bounds)
        self.input_box = _range_of(torch.cat(inputs), task.model_input_bounds)
        self.deadband = deadband / self.reading_box.half_range.numpy()
        self.rounding = (resolution / self.reading_box.half_range.numpy()) ** 2 / 12
        self.lengths = np.array([len(each) for each in inputs])
        self.readings = _padded([self.reading_box.to_unit(each) for each in errors], torch.nan)
        self.inputs = _padded([self.input_box.to_unit(each) for each in inputs], 0.0)
        self.later = np.zeros(self.p, int)
        self.present = np.arange(len(self.inputs))[:, None] < self.lengths
        self.running = self.present.sum(1)
        levels = task.input_levels or (None,) * self.p
        columns = zip(self.inputs[self.present].T[: self.p], levels, strict=True)
        self.switched = any(_on_or_off(column) and (not listed or len(listed) > 2) for column, listed in columns)

        self.filled = self.readings.copy()
        for step in np.flatnonzero((np.isnan(self.readings[1:]).any(2) & self.present).any(1)) + 1:
            np.copyto(self.filled[step], self.filled[step - 1], where=np.isnan(self.filled[step]))
        self.filled = np.where(np.isnan(self.filled), self.filled[self.lengths, np.arange(len(pieces))], self.filled)
        self.turns = np.zeros_like(self.filled[1:])
        for index in task.angles:
            turn = 2 * np.pi / float(self.reading_box.half_range[index])
            self.turns[..., index] = turn * np.round(np.diff(self.filled[..., index], axis=0) / turn)
        self.reach = np.array([_reach(column) for column in np.moveaxis(self.readings, 2, 0)])

        self._runs, self.ages = self.present.T.nonzero()
        self.folds = (firsts[order][self._runs] + self.ages) * STRETCHES * FOLDS // firsts[-1] % FOLDS
        self.targets, self.target_turns = (self.in_order(part).T.copy() for part in (self.readings[1:], self.turns))
        self.sparse = bool(np.isfinite(self.targets).mean() < DENSE_SHARE)
        self._mark(np.zeros_like(self.present))

    def __len__(self) -> int:
        return int(self.counted.any(0).sum())

    def in_order(self, table: np.ndarray) -> np.ndarray:
        """Return ``(N, ...)`` from ``(T, E, ...)``."""
        return table[self.ages, self._runs]

    def acting(self, dead_times: np.ndarray | int) -> np.ndarray:
        """Return the inputs ``(T, E, p + d)`` that act at each step. Zero stands for those from before a run."""
        acting = self.inputs.copy()
        for index, steps in enumerate(np.broadcast_to(dead_times, self.p)):
            acting[..., index] = np.pad(self.inputs[..., index], ((steps, 0), (0, 0)))[: len(acting)]
        return acting

    def staggered(self, later: np.ndarray) -> Records:
        """Return the same records with each input so many steps ``(p,)`` later, so that one dead time suits all."""
        records = copy.copy(self)
        records.inputs, records.later = self.acting(later), later
        return records

    def with_unknown_inputs(self, steps: np.ndarray) -> Records:
        """Return the same records, in which the inputs of some steps ``(N,)`` were not those that were logged."""
        records, unknown = copy.copy(self), np.zeros_like(self.present)
        unknown[self.ages, self._runs] = steps
        Records._mark(records, unknown)
        return records

    def _mark(self, unknown_input: np.ndarray) -> None:
        self.unknown_input, unknown = unknown_input, self.in_order(unknown_input)
        self.counted = np.isfinite(self.targets) & ~unknown
        if self.sparse:
            places = self.ages * len(self.lengths) + self._runs
            self.pattern = Pattern(np.isfinite(self.readings[1:]), unknown_input, places)
        else:
            self.pattern = Pattern.shared(self.m, self.ages, unknown)


def lagged(series: np.ndarray, lags: int) -> np.ndarray:
    """Return, for ``(T, E, d)``, each step's entries and those of the steps before it, ``(T, E, lags d)``."""
    padded = np.pad(series, ((lags - 1, 0), (0, 0), (0, 0)), mode="edge")
    return np.concatenate([padded[lags - 1 - lag :][: len(series)] for lag in range(lags)], 2)


def _resolution_and_deadband(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """Return each sensor's, or 0. One with a deadband mostly repeats itself, and then jumps by several of its steps."""
    readings = np.vstack([np.pad(run.readings.cpu().numpy(), ((0, 1), (0, 0)), constant_values=np.nan) for run in runs])
    resolutions, deadbands = np.zeros((2, readings.shape[1]))
    for sensor, column in enumerate(readings.T):
        changes, values = np.abs(np.diff(column)), np.unique(column[np.isfinite(column)])
        if (changes > 0).sum() < LEAST_CHANGES or 2 * len(values) > np.isfinite(column).sum():
            continue
        resolutions[sensor] = np.median(np.diff(values))
        # A heartbeat may report a smaller change.
        least, usual = np.quantile(changes[changes > 0], [0.1, 0.5])
        repeats = (changes == 0).sum() > REPEATING * np.isfinite(changes).sum()
        deadbands[sensor] = least * (repeats and least > max(1.5 * resolutions[sensor], usual / 2))
    return resolutions, deadbands


def _reports(readings: Tensor, repeating: np.ndarray) -> Tensor:
    """Return the readings with NaN for the repeats of some sensors ``(m,)``."""
    if not repeating.any():
        return readings
    repeats = readings.diff(dim=0, prepend=readings[:1] + torch.nan) == 0
    return readings.masked_fill(repeats & torch.from_numpy(repeating), torch.nan)


def _range_of(values: Tensor, bounds: Tensor) -> Box:
    """Return the box around the rows of ``(N, k)``. A signal that never varied takes the width of its bounds."""
    low, high = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
    room = Box(bounds).half_range * (high - low < 1e-9 * Box(bounds).half_range)
    return Box(torch.stack([low - room, high + room], 1))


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
    if not inside.any() or outside[-1] <= (LOST if inside[-1] < len(run.inputs) / 2 else ESCAPED):
        return run
    return Run(run.readings[: inside[-1] + 1], run.inputs[: inside[-1]])


def _within_budget(runs: list[Run]) -> list[Run]:
    total, read = sum(len(run.inputs) for run in runs), sum(int(run.readings.isfinite().any(1).sum()) for run in runs)
    most = int(MOST_STEPS * np.clip(DENSE_SHARE * total / max(read, 1), 1, MOST_STRETCH))
    longest = MOST_STEPS if total <= MOST_STEPS and read >= DENSE_SHARE * total else LONGEST_PIECE
    pieces = []
    for run in runs:
        edges = np.linspace(0, len(run.inputs), -(-len(run.inputs) // longest) + 1).round().astype(int)
        # Each piece begins at a reading.
        steps = run.readings.isfinite().any(1).nonzero()[:, 0].numpy()
        edges = np.unique(steps[steps.searchsorted(edges).clip(max=len(steps) - 1)]) if len(steps) else edges[:0]
        for start, end in zip(edges, edges[1:], strict=False):
            pieces.append(Run(_completed(run.readings[start : end + 1]), run.inputs[start:end]))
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
