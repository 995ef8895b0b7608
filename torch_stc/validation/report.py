"""The page to read before switching on."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pandas import DataFrame
from torch import Tensor

from .._core.names import headings
from ..plotting.validation import Panels, plot_validation
from ..simulation.comparison import LOAD
from ..trajectory import Scores
from .evidence import Evidence
from .forecasts import ARX, MODEL, NO_CHANGE
from .responses import interval
from .verdict import findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH = 100
FORECAST, GAIN, SETTLING, POLE, DATA = "forecast error", "gain", "steps to settle", "spectral radius", "data"
TOTAL, BILL, OUTSIDE, MESSAGES, ERROR = "total", "bill", "steps outside the band", "messages in 100 steps", "error"
PARAMETER = "parameter"
CONTROLLERS = {"data": "the log's own", "controller": "this controller", "periodic LQG": "periodic LQG"}


class Row(NamedTuple):
    """One figure of the page. Its range holds 90% of the draws, or all of the runs or the data."""

    measure: str
    signal: str
    of: str  # the forecaster, the input or the controller
    steps: float
    value: float
    low: float = np.nan
    high: float = np.nan

    def __str__(self) -> str:
        value, low, high = (f"{each:.0f}" if 1e3 <= abs(each) < 1e7 else f"{each:.3g}" for each in self[4:])
        return value + f" ({low} to {high})" * (not np.isnan(self.low))


class Validation:
    """What ``Learner.validate`` returns. It prints as a page.

    Attributes:
        trusted: Whether nothing speaks against switching the controller on.
        reasons: What does, each with what to do about it.
    """

    def __init__(self, evidence: Evidence, of_the_planner: Sequence[str]) -> None:
        notes, reasons = findings(evidence)
        self.reasons: list[str] = [*map(str, reasons), *of_the_planner]
        self.trusted: bool = not self.reasons
        self._evidence, self._task, self._notes = evidence, evidence.screened.task, list(map(str, notes))
        (m, p, d), task = self._task.sizes, self._task
        self._readings = headings(task.state_names, m, "state")
        self._inputs = headings(task.input_names, p, "input") + headings(task.disturbance_names, d, "disturbance")
        self._rows = [*self._run_rows(), *self._forecast_rows(), *self._response_rows()]
        self._rows += [*self._parameter_rows(), *self._data_rows()]

    def plot(self) -> Figure:
        """Draw some held-out forecasts, the error of each forecaster, and each input's step response with its range."""
        found, responses, setpoint = self._evidence.forecasts, self._evidence.responses, self._task.setpoint.numpy()
        if found is None:
            raise ValueError("there is nothing to draw, because the data are too few for a forecast; gather more")
        times = responses.settling_times()[0, :, : self._task.sizes[1]]
        steps = int(1.3 * times.max()) + 2 if np.isfinite(times).all() else len(found.actual) + 1
        panels = Panels(
            found.origins,
            setpoint + found.readings,
            setpoint + found.actual + found.misses[MODEL],
            {
                name: np.array([found.errors(name, slice(step, step + 1)) for step in range(len(found.actual))])
                for name in (MODEL, ARX, NO_CHANGE)
            },
            interval(responses.paths[:, :steps, :, : self._task.sizes[1]]),
        )
        return plot_validation(panels, self._task, self.trusted)

    def to_pandas(self) -> DataFrame:
        """Return a table with a row for each figure of the page.

        The columns are ``measure``, ``signal``, ``of``, ``steps``, ``value``, ``low`` and ``high``.
        """
        return DataFrame(self._rows)

    def __repr__(self) -> str:
        parts = (
            self._run_lines(),
            self._forecast_lines(),
            self._response_lines(),
            self._parameter_lines(),
            self._data_lines(),
            self._verdict_lines(),
        )
        return "\n\n".join(text for text in map("\n".join, parts) if text)

    def _forecast_rows(self) -> Iterator[Row]:
        if (found := self._evidence.forecasts) is None:
            return
        for steps in sorted({1, max(len(found.actual) // 4, 1), len(found.actual)}):
            for name in (MODEL, NO_CHANGE, ARX):
                errors = found.errors(name, slice(steps - 1, steps))
                yield from (
                    Row(FORECAST, reading, name, steps, error)
                    for reading, error in zip(self._readings, errors, strict=True)
                )

    def _response_rows(self) -> Iterator[Row]:
        responses = self._evidence.responses
        for measure, values in ((GAIN, interval(responses.gains())), (SETTLING, interval(responses.settling_times()))):
            for reading, input in np.ndindex(values.shape[1:]):
                yield Row(measure, self._readings[reading], self._inputs[input], np.nan, *values[:, reading, input])
        yield Row(POLE, "", MODEL, np.nan, *interval(responses.radii))

    def _parameter_rows(self) -> Iterator[Row]:
        for name, ends in self._evidence.model.fitted_parameters.items():
            for index in np.ndindex(ends[0].shape):
                label = f"{name}{list(index) or ''}"
                yield Row(PARAMETER, label, MODEL, np.nan, *(float(each[index]) for each in ends))

    def _data_rows(self) -> Iterator[Row]:
        data = self._evidence.screened.trusted
        if len(data):
            columns = [*data.next_states.T.numpy(), *data.model_inputs.T.numpy()]
            for name, column in zip(self._readings + self._inputs, columns, strict=True):
                yield Row(DATA, name, "", len(data), np.median(column), column.min(), column.max())

    def _run_rows(self) -> Iterator[Row]:
        evidence = self._evidence
        found = evidence.logged, *(each and each.scores for each in (evidence.ours, evidence.of_the_plain))
        steps = sum(each.steps for each in evidence.stretches)
        for name, scores in zip(CONTROLLERS, found, strict=True):
            for measure, signal, values in () if scores is None else self._figures(scores, steps):
                ends = values.aminmax() if len(values) > 1 else ()
                yield Row(measure, signal, name, steps, float(values.double().mean()), *map(float, ends))

    def _figures(self, scores: Scores, steps: int) -> Iterator[tuple[str, str, Tensor]]:
        task, (setpoints, bands, prices) = self._task, self._evidence.schedule
        yield TOTAL, "", scores.total
        if prices is not None or task.input_price is not None:
            yield BILL, "", scores.bill
        if bands is not None or (setpoints is None and task.band is not None):
            yield OUTSIDE, "", scores.outside
        yield MESSAGES, "", 100 * scores.messages.double() / steps
        for reading, squares in zip(self._readings, scores.squares.T, strict=True):
            yield ERROR, reading, (squares / steps).sqrt()

    def _of(self, *measures: str) -> list[Row]:
        return [row for row in self._rows if row.measure in measures]

    def _forecast_lines(self) -> Iterator[str]:
        if not (rows := self._of(FORECAST)):
            return
        source = "held-out parts of the data" if self._evidence.holds_out else "its own data, which flatters it"
        yield f"Mean absolute error of forecasts, on {'the given log' if self._evidence.log else source}"
        table: dict[tuple[int, str], list[str]] = {}
        for row in rows:
            table.setdefault((int(row.steps), row.signal), []).append(str(row))
        yield from _table(
            ["", "steps", MODEL, NO_CHANGE, ARX], [[name, str(steps), *cells] for (steps, name), cells in table.items()]
        )

    def _response_lines(self) -> Iterator[str]:
        yield "A step of each input near the setpoint, with 90% ranges. inf: it does not settle"
        pairs = zip(self._of(GAIN), self._of(SETTLING), strict=True)
        yield from _table(
            ["", "moves", GAIN, SETTLING], [[gain.of, gain.signal, str(gain), str(time)] for gain, time in pairs]
        )
        (pole,) = self._of(POLE)
        stable = (
            "stable"
            if pole.high < 1
            else "unstable"
            if pole.low > 1
            else "at the edge of stability, as an integrator is"
        )
        yield f"  The model is {stable}: its spectral radius is {pole.value:.4f} ({pole.low:.4f} to {pole.high:.4f})."

    def _parameter_lines(self) -> Iterator[str]:
        if rows := self._of(PARAMETER):
            yield "The parameters of your equations, with 90% ranges if those have the right form"
            yield from _table(["", "fitted"], [[row.signal, str(row)] for row in rows])

    def _data_lines(self) -> Iterator[str]:
        if not (rows := self._of(DATA)):
            return
        yield "Where the data reach. Beyond, the model is a guess"
        bounds, table = [*self._task.state_bounds.tolist(), *self._task.model_input_bounds.tolist()], []
        for row, (low, high) in zip(rows, bounds, strict=True):
            unseen = 1 - max(min(row.high, high) - max(row.low, low), 0) / (high - low)
            table.append([row.signal, f"{row.low:.4g} to {row.high:.4g}", f"{low:.4g} to {high:.4g}", f"{unseen:.0%}"])
        yield from _table(["", DATA, "bounds", "not reached"], table)
        if (records := self._evidence.records) is not None and records.switched:
            yield "  An input was only on or off, so what it does part way is inferred."

    def _run_lines(self) -> Iterator[str]:
        if not (rows := self._of(TOTAL, BILL, OUTSIDE, MESSAGES, ERROR)):
            return
        if self._evidence.logged is not None:
            yield f"Is it better than what you run now? {rows[0].steps} steps of the log, under its own disturbances"
            remark = (
                "The others run on draws of the model, with an exact forecast of what was measured. In the log, each "
                "change of an input counts as a message, and so does a silence of max_hold."
            )
        else:
            yield f"Is it better than a plain controller? {rows[0].steps} steps from the start, on draws of the model"
            remark = f"With an observer or windows they meet a load of up to {LOAD / 2:.0%} of the inputs' range."
        table: dict[str, list[str]] = {}
        for row in rows:
            table.setdefault(f"{row.measure} of {row.signal}" if row.signal else row.measure, []).append(str(row))
        header = [CONTROLLERS[name] for name in dict.fromkeys(row.of for row in rows)]
        yield from _table(["", *header], [[label, *cells] for label, cells in table.items()])
        yield from _wrapped(f"An error is the root mean square miss of the setpoint or the band. {remark}", "  ")

    def _verdict_lines(self) -> Iterator[str]:
        for note in self._notes:
            yield from _wrapped(f"{note}.", "Note: ")
        yield (
            "Verdict: trusted. No check speaks against it."
            if self.trusted
            else "Verdict: do not trust this controller."
        )
        for reason in self.reasons:
            yield from _wrapped(f"{reason}.", "  - ")


def _table(header: list[str], rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        yield "  " + "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _wrapped(text: str, mark: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent=mark, subsequent_indent=" " * len(mark))
