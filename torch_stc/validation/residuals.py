"""What a model leaves unexplained, and what that says about the plant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import Box, wrap
from ..dynamics import GPDynamics
from ..exceptions import DataWarning
from .screening import ScreenedData

MOST_ROWS = 5000
DEPTHS = (1, 3, 11)
ROWS_PER_UNKNOWN = 4
# Residuals below this many half-ranges, or this share of a state's changes, are not worth a word.
NEGLIGIBLE, NEGLIGIBLE_SHARE = 3e-4, 0.04
# What earlier steps may leave of a residual before they count as explaining it. They take even a sensor's white
# noise down to 0.7, but that noise shows as residuals that alternate.
EXPLAINED, EXPLAINED_DESPITE_NOISE, ALTERNATING = 0.94, 0.55, -0.15
# On few rows, chance alone explains up to so many rows' worth, and up to this share.
CHANCE_ROWS, CHANCE_SHARE = 15, 0.09
# Residuals this many times their own median, in root mean square, are not noise: a Gaussian has 1.5.
PATCHY = 4.0
# A residual of this many half-ranges is too large to plan with, if it is also most of the state's change.
COARSE = 0.06
# Regress the residuals on slow sinusoids. If less than this share of them is left, there is a slow load.
SLOW = 0.88
# There is one sinusoid for every so many rows, up to so many.
ROWS_PER_WAVE, MOST_WAVES = 12, 60
TRY_OBSERVER = "pass observer=True to the Learner, which finds hidden states and dead time"


def check_model(screened: ScreenedData, model: GPDynamics) -> Iterator[Warning]:
    """Yield what is wrong with the model: at most one finding, or one per input."""
    steps, task = _Steps(screened), screened.task
    if len(steps.changes) < 4 * ROWS_PER_UNKNOWN * steps.points.shape[1]:
        return
    if model.observer is not None:
        yield from (_no_effect(task.describe_input(index)) for index in range(steps.p) if steps.never_answers(index))
        return
    residuals = steps.changes - steps.predicted(model, steps.inputs)
    size = _rms(residuals)
    notable = (size > NEGLIGIBLE) & (size > NEGLIGIBLE_SHARE * _rms(steps.changes))
    left, alternation = steps.left_by_lags(residuals), steps.alternation(residuals)
    explained = EXPLAINED - min(CHANCE_ROWS / len(residuals), CHANCE_SHARE)
    hidden = notable & (left < np.where(alternation > ALTERNATING, explained, EXPLAINED_DESPITE_NOISE))
    if hidden.any():
        index = int(np.where(hidden, left, 1).argmin())
        yield DataWarning(
            f"the model explains the plant poorly, because the readings are not the whole state, the input acts "
            f"late, or a slow load acts: earlier steps explain {1 - left[index] ** 2:.0%} of its error in "
            f"{task.describe_state(index)}. To fix it, {TRY_OBSERVER}"
        )
    elif (slow := notable & (steps.left_by_time(residuals) < SLOW)).any():
        yield DataWarning(
            f"the model's error in {task.describe_state(int(slow.argmax()))} changes slowly with time, as under a "
            "slow load such as the weather, which would leave an offset. To fix it, pass observer=True to the Learner, "
            "which follows a load"
        )
    elif idle := [index for index in range(steps.p) if steps.has_no_effect(model, index, size)]:
        yield from (_no_effect(task.describe_input(index)) for index in idle)
    else:
        patchy = size > PATCHY * np.median(np.abs(residuals), axis=0)
        patchy &= np.quantile(np.abs(residuals), 0.97, axis=0) > size
        coarse = (size > COARSE) & (size > 0.7 * _rms(steps.changes))
        for index in np.flatnonzero(notable & (patchy | coarse))[:1]:
            yield DataWarning(
                f"the model explains the plant poorly: it misses {size[index] / _rms(steps.changes)[index]:.0%} of "
                f"the change in {task.describe_state(index)}. If an input switches or moves in steps, give "
                f"input_levels. If readings are noisy, late or partial, {TRY_OBSERVER}. Otherwise sample faster"
            )


def _no_effect(input: str) -> Warning:
    return DataWarning(
        f"{input} has no effect that the data can show. Check that it reaches the plant and that input_bounds "
        "are in its units; if it acts slowly, sample more slowly"
    )


class _Steps:
    """The latest transitions in half-ranges, and which of them follow one another."""

    def __init__(self, screened: ScreenedData) -> None:
        self.task, usable = screened.task, ~screened.unusable
        joined = (screened.dataset.transitions.continues() & usable.roll(1))[usable][-MOST_ROWS:].numpy()
        data = screened.trusted.take(slice(-MOST_ROWS, None))
        self.states, self.inputs, self.scale = data.states, data.model_inputs, Box(self.task.state_bounds).half_range
        units = self.task.error(data.states) / self.scale, Box(self.task.model_input_bounds).to_unit(self.inputs)
        self.points, (self.n, self.p, _) = torch.cat(units, 1).numpy(), data.sizes
        self.changes = (wrap(data.next_states - data.states, self.task.angles) / self.scale).numpy()
        # How many consecutive rows come before each.
        rows = np.arange(len(joined))
        self.depth = rows - np.maximum.accumulate(np.where(joined, 0, rows))

    def predicted(self, model: GPDynamics, inputs: Tensor) -> np.ndarray:
        reached = model.reduced().mean(self.states.to(model.device), inputs.to(model.device)).cpu()
        return (wrap(reached - self.states, self.task.angles) / self.scale).numpy()

    def has_no_effect(self, model: GPDynamics, index: int, noise: np.ndarray) -> bool:
        """Return whether, by the model, other values of one input would have changed nothing beyond the noise."""
        swapped = self.inputs.clone()
        swapped[:, index] = swapped[:, index].roll(len(swapped) // 2)
        effect = _rms(self.predicted(model, swapped) - self.predicted(model, self.inputs))
        return bool((effect < np.maximum(5 * noise / len(swapped) ** 0.5, 1e-6)).all())

    def never_answers(self, index: int) -> bool:
        """Return whether the recent values of one input predict the readings no better than the rest does."""
        verdicts = []
        for rows, lagged in self._lagged():
            others = np.delete(lagged, np.s_[self.n + index :: self.points.shape[1]], 1)
            # A fall or two would drown everything else, so it also asks without the farthest rows.
            reach = np.abs(np.hstack([lagged, self.changes[rows]])).max(1)
            for kept in (reach <= reach.max(), reach <= np.quantile(reach, 0.8)):
                errors = [_held_out_error(design[kept], self.changes[rows][kept]) for design in (lagged, others)]
                verdicts.append((errors[0] > (1 - 3 / kept.sum()) * errors[1] - 1e-9).all())
        return bool(verdicts) and all(verdicts)

    def left_by_lags(self, residuals: np.ndarray) -> np.ndarray:
        """Return the share ``(n,)`` of held-out residuals that remains after regressing on earlier steps."""
        shares = [np.ones(self.n)]
        for rows, lagged in self._lagged():
            before = np.minimum(_held_out_error(self.points[rows], residuals[rows]), _rms(residuals[rows]))
            shares.append(_held_out_error(lagged, residuals[rows]) / (before + 1e-12))
        return np.min(shares, axis=0)

    def left_by_time(self, residuals: np.ndarray) -> np.ndarray:
        """Return the share ``(n,)`` of held-out residuals that remains after regressing on slow functions of time."""
        count = len(residuals)
        waves = np.cos(
            np.pi * np.outer(np.linspace(0, 1, count), range(1, min(count // ROWS_PER_WAVE, MOST_WAVES) + 1))
        )
        # The model may have taken part of the load for an effect of the state, so its predictions can be undone.
        known = np.hstack([self.points, self.changes - residuals])
        before = _held_out_error(known, residuals)
        return _held_out_error(np.hstack([known, waves]), residuals) / (before + 1e-12)

    def alternation(self, residuals: np.ndarray) -> np.ndarray:
        """Return the correlation ``(n,)`` of consecutive residuals."""
        rows = np.flatnonzero(self.depth)
        return (residuals[rows] * residuals[rows - 1]).sum(0) / ((residuals[rows] ** 2).sum(0) + 1e-30)

    def _lagged(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each depth that the data support, its rows, and their points beside those before them."""
        for depth in DEPTHS:
            rows = np.flatnonzero(self.depth >= depth)
            if len(rows) >= max(30, ROWS_PER_UNKNOWN * (depth + 1) * self.points.shape[1] // 2):
                yield rows, np.hstack([self.points[rows - lag] for lag in range(depth + 1)])


def _held_out_error(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the root mean square ``(n,)`` of a linear regression's leave-one-out errors."""
    axes, values, _ = np.linalg.svd(np.pad(design, ((0, 0), (0, 1)), constant_values=1), full_matrices=False)
    axes = axes[:, values > 1e-7 * values[0]]
    leverage = (axes**2).sum(1, keepdims=True).clip(max=0.99)
    return _rms((targets - axes @ (axes.T @ targets)) / (1 - leverage))


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(0))
