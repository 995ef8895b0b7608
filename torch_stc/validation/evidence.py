"""All that is known for and against a plan. Each part is worked out when a check or the page first asks for it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..baselines import plain_controller
from ..control import Controller, RecedingController
from ..control.equilibrium import find_equilibrium
from ..control.objective import Objective
from ..dynamics import GPDynamics
from ..exceptions import deferred_warnings
from ..identification.events import find_events
from ..identification.holdout import HORIZON
from ..identification.records import Records
from ..planning.planner import start_of
from ..schedule import Schedule
from ..simulation.comparison import Expected, Stretch, expected
from ..simulation.scenario import Scenario
from ..trajectory import Scores
from .forecasts import Forecasts, forecasts
from .responses import Responses, responses
from .screening import ScreenedData

# Of transitions that do not follow one another, each is a run. So many of the runs are enough.
MOST_RUNS = 500
# So many of the newest steps are replayed: of the model's own log, and of another. A shorter run than this is left out.
OWN_STEPS, LOG_STEPS, SHORTEST_RUN = 200, 10_000, 20
# Without a log, a run lasts for so many of the longest holds, within so many steps.
HOLDS, STEPS = 2, (100, 200)


@dataclass(frozen=True)
class Evidence:
    """What a verdict rests on.

    Attributes:
        screened: The data that the model was made of.
        model: The model.
        controller: Its plan, which may be that of a user's own planner.
        history: The episodes.
        log: Other data to judge by. Without, parts of the model's own are held out.
        schedule: What the user wants at each step of that log, or else of the model's own.
        progress: Whether a long replay shows a progress bar.
    """

    screened: ScreenedData
    model: GPDynamics
    controller: Any
    history: list[dict[str, Any]]
    log: ScreenedData | None = None
    schedule: Schedule = Schedule()
    progress: bool = False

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
        """Over the longest hold. None if the data are too few for any."""
        return self._forecasts(self.screened.task.max_hold)

    @cached_property
    def long_forecasts(self) -> Forecasts | None:
        """Over as many steps as any. A slow plant hardly answers its inputs within a short hold."""
        return self.forecasts if self.screened.task.max_hold >= HORIZON else self._forecasts(HORIZON)

    def _forecasts(self, steps: int) -> Forecasts | None:
        if self._own_records is None or self.records is None:
            return None
        other = None if self.log is None else self.records
        task = self.screened.task
        return forecasts(self.model, task, self._own_records, other, holds_out=self.holds_out, steps_ahead=steps)

    @cached_property
    def responses(self) -> Responses:
        task, model = self.screened.task, self.model
        with deferred_warnings(), torch.no_grad():
            rest = find_equilibrium(model.reduced(task.sizes[2]), Objective(task, model.observer).to(model.device))
        return responses(model, task, rest)

    @cached_property
    def stretches(self) -> list[Stretch]:
        """The newest runs of a log, or else one from the start. Episodes are no log, since nobody runs those now."""
        data, task, found = self.log or self.screened, self.screened.task, []
        left = LOG_STEPS if self.log or self.schedule.is_given else OWN_STEPS * (not self.history)
        for first, run in reversed(data.dataset.runs_by_step(data.unusable, shortest=SHORTEST_RUN).items()):
            skipped = max(len(run.inputs) - left, 0)
            run = run._replace(readings=run.readings[skipped:], inputs=run.inputs[skipped:])
            if len(run.inputs) >= SHORTEST_RUN and run.readings.isfinite().any(0).all():
                schedule = self.schedule.after(max(first + skipped - data.assumed, 0))
                found.append(Stretch.of_a_log(self.model, task, run, schedule))
                left -= len(run.inputs)
        steps = int(np.clip(HOLDS * task.max_hold, *STEPS))
        return found or [Stretch(start_of(self.model, task), steps, Scenario(self.schedule))]

    @cached_property
    def logged(self) -> Scores | None:
        """What the log's own controller had."""
        own = [each.own for each in self.stretches if each.own is not None]
        return Scores.summed(own) if own else None

    @cached_property
    def ours(self) -> Expected | None:
        """None for a controller that cannot be run on a model."""
        return self._expected(self.controller)

    @cached_property
    def plain(self) -> Controller | None:
        """Periodic LQG on the same model."""
        return plain_controller(self.model, self.screened.task)

    @cached_property
    def of_the_plain(self) -> Expected | None:
        return self._expected(self.plain)

    @property
    def rival(self) -> Controller | None:
        """The same, if it may stand in. It knows no limits, and only the default planner seeks the least total."""
        may = isinstance(self.controller, RecedingController) and self.screened.task.state_limits is None
        return self.plain if may else None

    def _expected(self, controller: Any) -> Expected | None:
        if not isinstance(controller, Controller):
            return None
        with deferred_warnings():
            return expected(controller, self.model, self.screened.task, self.stretches, progress=self.progress)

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
