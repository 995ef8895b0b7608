"""Find the transitions that a wild reading has spoiled.

A wild reading is a jump that the transitions around it in (state, input) do not share. Real nonlinearity is shared
by its neighbours, and grows smoothly with the distance from them.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._core.coordinates import Box, wrap
from ..task import Task
from ..transitions import Transitions
from .excursions import ABSURD, FAR, excursion

# A jump is at least this many typical residuals, and this many half-ranges.
DEVIATIONS, LEAST_JUMP = 8.0, 0.02
# Without a return that proves it wild, it must also be this many times the residuals of its neighbours.
UNPROVEN, LEAST_UNPROVEN = 12.0, 0.1
NEIGHBOURS = 16
# Earlier readings and inputs must leave at least this share of a jump unexplained.
SUDDEN, READING_LAGS, INPUT_LAGS = 0.5, 2, 10
LONGEST_RUN = 10
# The readings have returned when they are within this share of the jump from where the linear fit leads.
RETURNED = 0.25
MOST_REFERENCE_ROWS = 20_000


def wild_rows(transitions: Transitions, task: Task) -> Tensor:
    """Return which transitions ``(N,)`` start or end at a wild reading, on the CPU."""
    data, scale = transitions.to("cpu"), Box(task.state_bounds).half_range
    errors = task.error(data.states) / scale
    points = torch.cat([errors, Box(task.model_input_bounds).to_unit(data.model_inputs)], 1).numpy()
    changes = (wrap(data.next_states - data.states, task.angles) / scale).numpy()
    before, after = (excursion(task, states).numpy() for states in (data.states, data.next_states))
    wild = np.zeros(len(data), dtype=bool)
    usual = np.flatnonzero((before <= FAR) & (after <= FAR))
    if len(usual) > 2 * NEIGHBOURS:
        reference = usual[:: -(-len(usual) // MOST_REFERENCE_ROWS)]
        jumps = _Jumps(points, changes, reference, data.continues().numpy())
        for row in jumps.suspects():
            if not wild[row]:
                # An episode that leaves the bounds may well blow up.
                wild[jumps.spoiled(row, leaving=1 < before[row] < after[row])] = True
        # A sensor's error code may also be where an isolated transition, or a whole run, starts.
        wild |= (before > FAR) & (after <= 1) & (np.abs(jumps.residuals).max(1) > 1)
    return torch.from_numpy(wild)


def blown_up(transitions: Transitions, task: Task) -> Tensor:
    """Return which transitions ``(N,)`` lie so far out that they would spoil the model everywhere, on the CPU."""
    data = transitions.to("cpu")
    return excursion(task, data.states).maximum(excursion(task, data.next_states)) > ABSURD


class _Jumps:
    """The residuals of a robust linear fit through the changes of state, in half-ranges."""

    def __init__(self, points: np.ndarray, changes: np.ndarray, reference: np.ndarray, continues: np.ndarray) -> None:
        self.points, self.continues, self.reference = points, continues, reference
        design = np.pad(points, ((0, 0), (0, 1)), constant_values=1)
        linear_fit = robust_regression(design[reference], changes[reference])
        self.residuals, n = changes - design @ linear_fit, changes.shape[1]
        self.flow = np.eye(n) + linear_fit[:n].T
        self.least = np.maximum(DEVIATIONS * typical_size(self.residuals[reference]), LEAST_JUMP)
        # A nonlinearity is taken to vary a state's change no faster than the linear fit itself slopes.
        self.steepness = np.linalg.norm(linear_fit[:-1], axis=0)
        self._tree, self._changes = KDTree(points[reference]), changes

    def suspects(self) -> list[int]:
        """Return the rows whose residual is large, unlike most neighbours', and not announced by earlier steps."""
        rows = np.flatnonzero((np.abs(self.residuals) > self.least).any(1))
        if not len(rows):
            return []
        sudden = np.abs(self._left_by_lags(rows)) > SUDDEN * np.abs(self.residuals[rows])
        return rows[((self._standing_out(rows, 0.75) > 4) & sudden).any(1)].tolist()

    def _left_by_lags(self, rows: np.ndarray) -> np.ndarray:
        """Return the residuals ``(R, n)`` of a linear fit that also sees earlier steps, where hidden states show."""
        steps, n = np.arange(len(self.points)), self._changes.shape[1]
        firsts = np.maximum.accumulate(np.where(self.continues, 0, steps))

        def design(chosen: np.ndarray) -> np.ndarray:
            before = [np.maximum(chosen - lag, firsts[chosen]) for lag in range(1, INPUT_LAGS + 1)]
            readings = [self.points[each, :n] for each in before[:READING_LAGS]]
            inputs = [self.points[each, n:] for each in before]
            return np.hstack([self.points[chosen], *readings, *inputs, np.ones((len(chosen), 1))])

        known = design(self.reference)
        if len(known) < 4 * known.shape[1]:
            return self.residuals[rows]
        return self._changes[rows] - design(rows) @ robust_regression(known, self._changes[self.reference])

    def spoiled(self, row: int, *, leaving: bool) -> slice:
        """Return the rows that the jump in ``row`` proves wild. There may be none."""
        ratios = self._standing_out(np.array([row]), 0.75)[0]
        state = int(np.argmax(np.abs(self.residuals[row]) / self.least * (ratios > 4)))
        jump, end = abs(self.residuals[row, state]), row + 1
        # How far the readings are from where the linear fit leads, from the last good one.
        off = self.residuals[row]
        while end < len(self.points) and self.continues[end] and end - row <= LONGEST_RUN:
            step = self.residuals[end, state]
            off, end = self.flow @ off + self.residuals[end], end + 1
            # A linear fit that forgets quickly would return by itself, so the readings must also jump back.
            back = step * self.residuals[row, state] < 0 and abs(step) > RETURNED * jump * abs(self.flow[state, state])
            if back and abs(off[state]) < RETURNED * jump and not self._common(row, state):
                return slice(row, end)

        gross = jump > LEAST_UNPROVEN and self._standing_out(np.array([row]), 0.85)[0, state] > UNPROVEN
        first = row
        while self.continues[first] and row - first < LONGEST_RUN:
            first -= 1
        if not gross or leaving:
            return slice(0)
        if end - row <= LONGEST_RUN and (first < row or end == row + 1) and row - first >= end - row - 1:
            return slice(row, end)  # the readings stop before they could return
        return slice(first, row + 1) if row - first < LONGEST_RUN // 2 else slice(0)  # they were wild from the start

    def _standing_out(self, rows: np.ndarray, quantile: float) -> np.ndarray:
        """Return the large residuals ``(R, n)`` as multiples of what their neighbours make plausible."""
        distances, near = self._tree.query(self.points[rows], NEIGHBOURS + 1)
        others = np.abs(self.residuals[self.reference[near[:, 1:]]])
        plausible = np.quantile(others, quantile, axis=1) + self.steepness * np.median(distances, 1)[:, None] / 4
        own = np.abs(self.residuals[rows])
        return own * (own > self.least) / (plausible + self.least / DEVIATIONS)

    def _common(self, row: int, state: int) -> bool:
        """Return whether the nearest neighbours make the same jump, as beside a switch in the plant."""
        near = self.reference[self._tree.query(self.points[row], 4)[1]]
        shares = self.residuals[near[near != row][:3], state] / self.residuals[row, state]
        return bool((np.abs(shares - 1) < 0.5).sum() >= 2)


def typical_size(residuals: np.ndarray) -> np.ndarray:
    """Return a deviation for each column that a fifth of wild rows cannot inflate."""
    return np.quantile(np.abs(residuals), 0.75, axis=0) / 1.15 + 1e-9


def robust_regression(design: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Reweigh and refit, starting from "nothing changes"."""
    residuals = changes
    for _ in range(8):
        weights = 1 / (1 + ((residuals / (3 * typical_size(residuals))) ** 2).max(1, keepdims=True))
        linear_fit = np.linalg.lstsq(design * weights, changes * weights, rcond=1e-7)[0]
        residuals = changes - design @ linear_fit
    return linear_fit
