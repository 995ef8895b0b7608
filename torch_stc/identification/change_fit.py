"""Find how a plant has changed, and since when, from a log of its service."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._core.coordinates import Box
from ..dynamics import GPDynamics
from ..estimation.drift import with_observer
from ..estimation.filter import Filter
from ..estimation.prediction import Predictor
from ..estimation.scores import Scorer, log_density
from ..task import Task
from .change import Change
from .records import Run

# Runs are cut into pieces of at most so many steps, which are filtered side by side.
LONGEST_PIECE = 500
# The model's relative error in any one move, and the deviation of the load where a piece begins, in half-ranges.
RELATIVE_ERROR, FIRST_LOAD = 0.04, 0.3
MOST_ROUNDS, LONGEST_STEP, LEAST_GAIN = 10, 0.6, 0.5
# A change began where the readings after it favour it most. An earlier start wins unless it loses this much.
EARLIER = 5.0
# It has ended where the readings after that lose this much by it. Those are then fitted alone, up to so many times.
ENDED, MOST_CHANGES = 10.0, 3
# A weighted squared miss above the first is a surprise. A model that explains a log has less than this share of them.
SURPRISE, MOST_SURPRISES = 3.0, 0.25


class Filtered(NamedTuple):
    """A log's N readings in the order of time, as one model sees them."""

    steps: Tensor  # (N,): counted through all runs
    log_likelihoods: Tensor  # (N,)
    slopes: Tensor  # (N, q)
    misses: Tensor  # (N,)
    precisions: Tensor  # (N,)
    loads: Tensor  # (N, p)
    sensors: Tensor  # (N,)
    values: Tensor  # (N,)

    def since(self, first: int) -> Filtered:
        return Filtered._make(part[first:] for part in self)

    def score(self) -> Tensor:
        return (self.precisions * self.misses) @ self.slopes

    def information(self) -> Tensor:
        return self.slopes.T * self.precisions @ self.slopes

    def is_explained(self, gains: Tensor) -> bool:
        """Return whether few readings are a surprise, and those with ``gains`` are more than noise about a constant."""
        if (self.precisions * self.misses**2 > SURPRISE).double().mean() > MOST_SURPRISES:
            return False
        for sensor in self.sensors.unique():
            own = self.sensors == sensor
            misses, telling = self.values[own] - self.values[own].median(), gains[own] > LEAST_GAIN
            as_noise = log_density(misses, misses.abs().median() ** 2 * 2 + 1e-100)
            if gains[own].sum() > gains.sum() / 4 and (as_noise - self.log_likelihoods[own])[telling].sum() > 0:
                return False
        return True


class FittedChange(NamedTuple):
    model: GPDynamics
    since: int  # the step of the log
    evidence: float  # the log of its Bayes factor against no change
    explains: bool  # whether the readings since then follow it


def fit_change(model: GPDynamics, task: Task, runs: list[Run]) -> FittedChange | None:
    """Return the most probable change that lasts to the end of the log, or None if no reading tells anything."""
    change, pieces = Change(model, task), _Pieces(runs, task, model)
    unchanged, earliest, fitted = pieces.filtered(change), 0, None
    for _ in range(MOST_CHANGES if unchanged.precisions.any() else 0):
        fitted, gains = _fit_since(change, task, pieces, unchanged, earliest)
        if gains.min() > -ENDED:
            return fitted
        earliest += int(gains.argmin())
    return fitted and fitted._replace(explains=False)


def _fit_since(
    change: Change, task: Task, pieces: _Pieces, everything: Filtered, earliest: int
) -> tuple[FittedChange, Tensor]:
    """Fit the readings from ``earliest`` on by Gauss–Newton steps.

    Returns:
        The change, and the log likelihood that it gains from each of those readings on. 0 before it began.
    """
    unchanged = latest = everything.since(earliest)
    precision, first = change.deviations**-2, _first_guess_of_start(unchanged, task.sizes[1] + 1)
    logs, offset, best = torch.zeros_like(precision), torch.zeros_like(unchanged.loads[0]), None
    for _ in range(MOST_ROUNDS):
        used = latest.since(first)
        step = torch.linalg.solve(used.information() + torch.diag(precision), used.score() - precision * logs)
        expected_gain = step @ (used.score() - precision * logs) / 2
        logs = logs + step * (LONGEST_STEP / step.abs().max()).clamp_max(1)
        offset = offset + logs[: len(offset)].exp() * _mean_load(used)
        changed = change.applied(logs, offset)
        latest = pieces.filtered(Change(changed, task)).since(earliest)

        gains = _sums_to_the_end(latest.log_likelihoods - unchanged.log_likelihoods)
        first = int((gains >= gains.max() - EARLIER).nonzero()[0])
        occam = torch.logdet(latest.since(first).information() / precision + torch.diag(torch.ones_like(logs)))
        evidence = float(gains[first] - (precision @ logs**2 + occam) / 2)
        if best is None or evidence > best[0].evidence:
            since = int(everything.steps[earliest + first - 1]) + 1 if earliest + first else 0
            explains = latest.since(first).is_explained((latest.log_likelihoods - unchanged.log_likelihoods)[first:])
            # The evidence hardly sees an offset, since the filter takes it for a load.
            numbers = logs, offset + logs[: len(offset)].exp() * _mean_load(latest.since(first))
            best = FittedChange(changed, since, evidence, explains), torch.nn.functional.pad(gains[first:], (first, 0))
        if expected_gain < LEAST_GAIN:
            break
    assert best is not None
    return best[0]._replace(model=change.applied(*numbers)), best[1]


def _first_guess_of_start(filtered: Filtered, count: int) -> int:
    """Return the reading from which on the score of the first few parameters is most significant."""
    slopes, precisions = filtered.slopes[:, :count], filtered.precisions[:, None]
    scores = _sums_to_the_end(precisions * filtered.misses[:, None] * slopes)
    informations = _sums_to_the_end((precisions * slopes)[..., None] * slopes[:, None])
    solved = torch.linalg.solve(informations + torch.diag(torch.ones_like(slopes[0])), scores)
    gains = (scores * solved).sum(1) / 2
    return int((gains >= gains.max() - EARLIER).nonzero()[0])


def _sums_to_the_end(values: Tensor) -> Tensor:
    return values.flip(0).cumsum(0).flip(0)


def _mean_load(filtered: Filtered) -> Tensor:
    durations = filtered.steps.diff(prepend=filtered.steps[:1] - 1).double()
    return durations @ filtered.loads / durations.sum()


class _Pieces:
    """A log's runs in E pieces side by side, each from a reading on."""

    def __init__(self, runs: list[Run], task: Task, model: GPDynamics) -> None:
        self._task, p = task, task.sizes[1]
        dead_time = 0 if model.observer is None else model.observer.dead_time
        readings, inputs, firsts, done = [], [], [], 0
        for run in runs:
            late = torch.cat([run.inputs[:1].expand(dead_time, -1), run.inputs])[: len(run.inputs), :p]
            acting, read = torch.cat([late, run.inputs[:, p:]], 1), run.readings.isfinite().any(1).nonzero()[:, 0]
            count = -(-len(acting) // LONGEST_PIECE)
            edges = sorted(
                {int(read[(len(read) - 1) * part // count]) for part in range(count + 1)} if len(read) else ()
            )
            for start, end in zip(edges, edges[1:], strict=False):
                readings.append(run.readings[start : end + 1])
                inputs.append(acting[start:end])
                firsts.append(done + start)
            done += len(acting)
        self._readings = pad_sequence(readings, padding_value=torch.nan).to(model.device)
        # A piece that has ended keeps its last input.
        longest = torch.arange(len(self._readings) - 1, device="cpu")
        self._inputs = torch.stack([each[longest.clamp_max(len(each) - 1)] for each in inputs], 1).to(model.device)
        self._firsts = torch.tensor(firsts, device=model.device)

    def filtered(self, change: Change) -> Filtered:
        """Filter with the model of a ``change``, and score its parameters."""
        task, model = self._task, change.model
        matcher, input_range = model.reduced(task.sizes[2]), Box(task.input_bounds).half_range.to(model.device)
        predictor = with_observer(Predictor(matcher, model.observer, input_range), task)
        scorer = Scorer(change.regressors, len(change.deviations), task.sizes[1], RELATIVE_ERROR)
        filter, rows = Filter(predictor, task.angles, scorer), []
        modes = filter.read(filter.start(len(self._firsts), midway=True, load=FIRST_LOAD), self._readings[0])[0]
        heard = self._readings[1:].isfinite().flatten(1).any(1).tolist()
        for step, (input, reading) in enumerate(zip(self._inputs, self._readings[1:], strict=True)):
            modes = filter.advance(modes, input)
            if heard[step]:
                modes, scores = filter.read(modes, reading)
                load = filter.load(modes).nan_to_num(0, 0, 0)
                for sensor, (score, values) in enumerate(zip(scores, reading.T, strict=True)):
                    parts = self._firsts + step, *score, load, torch.full_like(self._firsts, sensor), values
                    rows.append([part[values.isfinite()] for part in parts])
        columns = [torch.cat(column) for column in zip(*rows, strict=True)]
        return Filtered._make(column[columns[0].argsort(stable=True)] for column in columns)
