"""Forecast readings that the model was not fitted to, beside two plain rivals: "no change", and ARX."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from .._core.batches import on_host
from .._core.coordinates import wrap
from ..dynamics import GPDynamics
from ..dynamics.local_model import LocalModel
from ..dynamics.uncertainty import CorrectedMatcher
from ..estimation.forecast import filtered_forecasts
from ..identification.holdout import HORIZON, LEAST_HORIZON
from ..identification.records import FOLDS, Records
from ..task import Task
from ..transitions import Transitions

MODEL, NO_CHANGE, ARX = "model", "no change", "ARX"
# The model, if it is told that the inputs stayed as they were. What the inputs did is the difference.
UNMOVED = "unmoved"
MOST_FORECASTS = 150
# A filter is given so many readings, and ARX so many lags. Neither takes more than this share of a typical run.
KNOWN, LAGS, RUN_SHARE = 40, 5, 1 / 3


class Forecasts(NamedTuple):
    """K forecasts over H steps. Readings are errors from the setpoint, in their own units."""

    origins: np.ndarray  # (K,): the steps of the records at which they begin
    readings: np.ndarray  # (N, m): at the end of each step of the records
    scale: np.ndarray  # (m,): their half-range
    actual: np.ndarray  # (H, K, m). NaN where there is nothing to compare with
    misses: dict[str, np.ndarray]  # of each forecaster, likewise

    def errors(self, name: str, steps: slice) -> np.ndarray:
        """Return a forecaster's mean absolute miss ``(m,)`` over some steps."""
        return np.ma.masked_invalid(np.abs(self.misses[name][steps])).mean((0, 1)).filled(np.nan)

    def spans(self) -> list[slice]:
        """Return spans of steps that double."""
        ends = [*2 ** np.arange((len(self.actual) - 1).bit_length()), len(self.actual)]
        return [slice(int(start), int(end)) for start, end in zip([0, *ends], ends, strict=False)]


class Series(NamedTuple):
    """The N steps of some records, in their own units."""

    ages: np.ndarray  # (N,): the steps since the run began, or since the input was last not known
    readings: np.ndarray  # (N, m): errors from the setpoint, at the start of each step
    filled: np.ndarray  # the same, with the last one in place of each that is missing
    reached: np.ndarray  # (N, m): at its end. NaN where the input was not known
    inputs: np.ndarray  # (N, p + d)

    @classmethod
    def of(cls, records: Records) -> Series:
        tables = (
            records.readings[:-1],
            records.filled[:-1],
            np.where(records.unknown_input[..., None], np.nan, records.readings[1:]),
        )
        readings = (
            records.reading_box.from_unit(torch.from_numpy(records.in_order(table))).numpy() for table in tables
        )
        inputs = records.input_box.from_unit(torch.from_numpy(records.in_order(records.inputs))).numpy()
        steps, unknown = np.arange(len(inputs)), records.in_order(records.unknown_input)
        ages = steps - np.maximum.accumulate(steps * ((records.ages == 0) | unknown | np.roll(unknown, 1)))
        return cls._make([ages, *readings, inputs])

    def earlier(self, steps: np.ndarray, lags: np.ndarray | int) -> np.ndarray:
        """Return the steps so much earlier, but within their runs."""
        return steps - np.minimum(lags, self.ages[steps])


@torch.no_grad()
@np.errstate(all="ignore")
def forecasts(
    model: GPDynamics, task: Task, own: Records, other: Records | None, *, holds_out: bool, steps_ahead: int
) -> Forecasts | None:
    """Forecast ``other`` records, or the model's ``own``. If it ``holds_out``, each fold's model has not seen it."""
    records, training = other or own, Series.of(own)
    series = Series.of(records)
    most = int(2 * RUN_SHARE * np.median(series.ages[np.isfinite(series.reached).any(1)] + 1))
    known = 1 if model.observer is None else int(np.clip(most, 1, KNOWN))
    lags = int(np.clip(most, 1, LAGS))
    is_read = np.isfinite(series.readings).all(1) if model.observer is None else np.isfinite(series.readings).any(1)
    origins = np.flatnonzero(is_read & (series.ages >= max(known, lags) - 1))
    origins = origins[np.unique(np.linspace(0, len(origins) - 1, min(len(origins), MOST_FORECASTS)).astype(int))]

    ahead = np.arange(np.clip(steps_ahead, LEAST_HORIZON, HORIZON))[:, None]
    steps = np.minimum(origins + ahead, len(series.ages) - 1)
    goes_on = series.ages[steps] == series.ages[origins] + ahead
    actual = np.where(goes_on[..., None], series.reached[steps], np.nan)
    horizon = len(actual) - int(np.argmax(np.isfinite(actual[::-1]).any((1, 2))))
    steps, actual = steps[:horizon], actual[:horizon]
    if not np.isfinite(actual).any() or len(own.ages) < FOLDS:
        return None

    # A fold of -1 leaves nothing out.
    folds = records.folds[origins] if holds_out and other is None else np.full(len(origins), -1)
    twice, moves = np.tile(steps, 2), np.repeat([True, False], len(origins))
    paths = np.empty((*twice.shape, records.m))
    for chosen, matcher in _matchers(model, task, training, own.folds, np.tile(folds, 2)):
        paths[:, chosen] = _by_the_model(matcher, model, task, series, twice[:, chosen], moves[chosen], known)
    predicted = {
        MODEL: paths[:, moves],
        UNMOVED: paths[:, ~moves],
        NO_CHANGE: series.filled[origins][None],
        ARX: np.empty_like(actual),
    }
    for fold in np.unique(folds):
        weights = _fitted_arx(training, own.folds != fold, lags, task)
        predicted[ARX][:, folds == fold] = _by_arx(weights, series, steps[:, folds == fold], lags)
    # A forecast that has run away counts as missing by the whole range of the data.
    scale = records.reading_box.half_range.numpy()
    misses = {
        name: _wrapped(np.nan_to_num(path, nan=np.inf) - actual, task).clip(-2 * scale, 2 * scale)
        for name, path in predicted.items()
    }
    return Forecasts(origins, series.reached, scale, actual, misses)


def _matchers(
    model: GPDynamics, task: Task, training: Series, its_folds: np.ndarray, folds: np.ndarray
) -> Iterator[tuple[np.ndarray, LocalModel]]:
    """Yield some of the forecasts, and their model. Its kernels stay as they are."""
    if folds[0] < 0:
        yield folds < 0, model.reduced(task.sizes[2])
    elif (uncertainty := model.uncertainty) is not None:
        corrections = uncertainty.held_out[torch.from_numpy(folds)]
        yield folds >= 0, CorrectedMatcher(model.reduced(task.sizes[2]), uncertainty, corrections)
    else:
        whole, setpoint = np.isfinite(training.readings + training.reached).all(1), task.setpoint.numpy()
        for fold in np.intersect1d(range(FOLDS), folds):
            rows = whole & (its_folds != fold) if (its_folds[whole] != fold).any() else whole
            data = Transitions(
                setpoint + training.readings[rows], training.inputs[rows], setpoint + training.reached[rows]
            )
            yield folds == fold, model.reduced_on(data, task.sizes[2])


def _by_the_model(
    matcher: LocalModel,
    model: GPDynamics,
    task: Task,
    series: Series,
    steps: np.ndarray,
    moves: np.ndarray,
    known: int,
) -> np.ndarray:
    """Return the readings ``(H, K, m)`` that some ``steps`` ``(H, K)`` reach, if the input ``moves`` as it did."""
    setpoint, p = task.setpoint.to(model.device), task.sizes[1]
    before = steps[0] - np.arange(known)[::-1, None]
    every, readings = np.vstack([before[:-1], steps]), setpoint + setpoint.new_tensor(series.readings[before])
    ordered = series.earlier(every, 0 if model.observer is None else model.observer.dead_time)
    ordered = np.where(moves, ordered, np.minimum(ordered, series.earlier(steps[0], 1)))
    acting = setpoint.new_tensor(np.dstack([series.inputs[ordered, :p], series.inputs[every, p:]]))
    if model.observer is not None:
        return on_host(filtered_forecasts(matcher, model.observer, task, readings, acting)[0] - setpoint).swapaxes(0, 1)
    # No filter has taken up what the earlier inputs did, so only their mean counts as unmoved.
    acting[:, torch.from_numpy(~moves), :p] = acting.new_tensor(np.nanmean(series.inputs[:, :p], 0))
    states = [readings[0]]
    for input in acting:
        states.append(matcher.at(states[-1], input).mean)
    return on_host(torch.stack(states[1:]) - setpoint)


def _fitted_arx(series: Series, chosen: np.ndarray, lags: int, task: Task) -> np.ndarray:
    """Return the weights that predict a change from some lags of every signal, and a constant."""
    rows = np.flatnonzero(chosen & np.isfinite(series.reached).all(1) & (series.ages >= lags - 1))
    design = _regressors(series.filled[series.earlier(rows, np.arange(lags)[:, None])], series, rows)
    scale = np.abs(design).max(0, initial=1e-300)
    changes = _wrapped(series.reached[rows] - series.filled[rows], task)
    return np.linalg.lstsq(design / scale, changes, rcond=1e-8)[0] / scale[:, None]


def _by_arx(weights: np.ndarray, series: Series, steps: np.ndarray, lags: int) -> np.ndarray:
    past, path = series.filled[series.earlier(steps[0], np.arange(lags)[:, None])], []
    for step in steps:
        path.append(past[0] + _regressors(past, series, step) @ weights)
        past = np.concatenate([path[-1][None], past[:-1]])
    return np.array(path)


def _regressors(past: np.ndarray, series: Series, steps: np.ndarray) -> np.ndarray:
    """Return those of K steps, whose readings ``(lags, K, m)`` come newest first."""
    inputs = series.inputs[series.earlier(steps, np.arange(len(past))[:, None])]
    return np.hstack([*past, *inputs, np.ones((len(steps), 1))])


def _wrapped(differences: np.ndarray, task: Task) -> np.ndarray:
    return wrap(torch.from_numpy(differences), task.angles).numpy()
