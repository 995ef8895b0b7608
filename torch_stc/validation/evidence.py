"""All that is known for and against a plan. Each part is worked out when a check or the page first asks for it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from ..control import Controller
from ..control.equilibrium import Linearisation, find_equilibrium
from ..control.objective import Objective
from ..dynamics import GPDynamics
from ..exceptions import deferred_warnings
from ..identification.events import find_events
from ..identification.records import Records
from .expectation import Expectation, expected
from .forecasts import Forecasts, forecasts
from .responses import Responses, responses
from .screening import ScreenedData

# Of transitions that do not follow one another, each is a run. So many of the runs are enough.
MOST_RUNS = 500


@dataclass(frozen=True)
class Evidence:
    """What a verdict rests on.

    Attributes:
        screened: The data that the model was made of.
        model: The model.
        controller: Its plan, which may be that of a user's own planner.
        history: The episodes.
        log: Other data to judge by. Without, parts of the model's own are held out.
    """

    screened: ScreenedData
    model: GPDynamics
    controller: Any
    history: list[dict[str, Any]]
    log: ScreenedData | None = None

    @cached_property
    def holds_out(self) -> bool:
        """Whether the model can be had without each fold. One that was adapted, or identified long ago, cannot."""
        if (uncertainty := self.model.uncertainty) is not None:
            return len(uncertainty.held_out) > 0
        return self.model.observer is None and len(self.model.transitions) == len(self.screened.spread)

    @cached_property
    def records(self) -> Records | None:
        """Those that are forecast. None if the data have no run."""
        return self._own_records if self.log is None else self._records_of(self.log)

    @cached_property
    def forecasts(self) -> Forecasts | None:
        """None if the data are too few for any."""
        if self._own_records is None or self.records is None:
            return None
        other = None if self.log is None else self.records
        return forecasts(self.model, self.screened.task, self._own_records, other, holds_out=self.holds_out)

    @cached_property
    def responses(self) -> Responses:
        return responses(self.model, self.screened.task, self._rest)

    @cached_property
    def expectation(self) -> Expectation | None:
        """None for a controller that cannot be run on a model."""
        if not isinstance(self.controller, Controller):
            return None
        with deferred_warnings():
            return expected(self.model, self.screened.task, self.controller, self._rest.state)

    @cached_property
    def _rest(self) -> Linearisation:
        task, model = self.screened.task, self.model
        with deferred_warnings(), torch.no_grad():
            return find_equilibrium(model.reduced(task.sizes[2]), Objective(task, model.observer).to(model.device))

    @cached_property
    def _own_records(self) -> Records | None:
        return self._records_of(self.screened)

    def _records_of(self, screened: ScreenedData) -> Records | None:
        """Return the data as identification sees them, so that the folds and the events are the same."""
        uncertainty = self.model.uncertainty
        if uncertainty is not None or self.model.observer is not None:
            runs = screened.dataset.runs(screened.unusable)
        else:
            runs = screened.dataset.runs(screened.unusable, shortest=1, most=MOST_RUNS)
        if not any(run.readings.isfinite().any(1).sum() > 1 and run.readings.isfinite().any(0).all() for run in runs):
            return None
        records = Records(runs, screened.task)
        events = find_events(records) if uncertainty is not None and uncertainty.has_events else None
        return records if events is None else records.with_unknown_inputs(events)
