"""One point of a sweep, as a worker runs it."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from ..baselines import design_periodic, linearise
from ..control.holds import spaced_holds
from ..control.rules.budget import Budget
from ..exceptions import deferred_warnings
from ..learner import Learner
from ..plants import Plant
from ..simulation import simulate
from ..task import Task
from ..trajectory import Trajectory
from .points import OF_LEARNING, OF_THE_LEARNER, OF_THE_TASK, Point, Variations

FRONT_HOLDS = 12
FRONT_INPUT_WEIGHTS = (0.0, 0.01, 0.1, 1.0)


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that the points of one sweep share."""

    plant: Plant
    task: Task
    episodes: int
    steps: int
    options: dict[str, Any]
    variations: Variations

    def learner(self, point: Point) -> Learner:
        task = replace(self.task, message_cost=point.message_cost, **self._varied(point, OF_THE_TASK))
        return Learner(task, seed=point.seed, **self.options | self._varied(point, OF_THE_LEARNER))

    def learning(self, point: Point) -> dict[str, Any]:
        """Return the arguments of ``learn``."""
        return {"episodes": self.episodes, "steps": self.steps} | self._varied(point, OF_LEARNING)

    def restored(self, point: Point, content: dict[str, Any]) -> Learner:
        """Return a point's learner after its run. It refuses content that was made with other functions."""
        blank = self.learner(point)
        return Learner.unpack(content, blank.device, blank.planner, blank.code())

    def _varied(self, point: Point, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: self.variations[name][label] for name, label in point.labels if name in names}

    def __call__(self, point: Point) -> dict[str, Any]:
        """Return plain data: the packed learner with a ``sweep`` entry, or that entry alone after a failure."""
        try:
            with one_thread(), deferred_warnings() as warnings:
                plant, learner = copy.deepcopy(self.plant), self.learner(point)
                learner.learn(plant, progress=False, **self.learning(point))
                run = simulate(plant, learner.controller, steps=self.steps, seed=point.seed)
                if run.failed:
                    return failure(point, f"the learned controller's run ended early: {run.stopped}")
                record = _record(point, run, len(learner.transitions))
                record["warnings"] = "; ".join(map(str, warnings)) or None
                periodic = list(self._periodic_front(plant, learner, point.seed))
        except Exception as error:
            return failure(point, f"{type(error).__name__}: {error}")
        return learner.pack() | {"sweep": {"record": record, "periodic": periodic}}

    def _periodic_front(self, plant: Plant, learner: Learner, seed: int) -> Iterator[dict[str, Any]]:
        """Yield, for each period, the best LQR on the same learned model."""
        linear = linearise(learner.model, learner.task, None)
        budget = Budget.of(learner.task)
        for hold in spaced_holds(
            max(learner.task.min_hold, budget.period if budget else 1), learner.task.max_hold, FRONT_HOLDS
        ):
            runs = []
            for weight in FRONT_INPUT_WEIGHTS:
                try:
                    controller = design_periodic(linear, hold, weight)
                    runs.append(simulate(plant, controller, steps=self.steps, seed=seed))
                except Exception:  # This period may well lose the plant, in whatever way the plant then fails.
                    continue
            complete = [run for run in runs if not run.failed]
            if complete:
                best = min(complete, key=Trajectory.state_cost)
                yield {"hold": hold, "messages": best.messages, "state_cost": best.state_cost()}


def failure(point: Point, error: str) -> dict[str, Any]:
    return {"sweep": {"record": _record(point, None, math.nan) | {"error": error}, "periodic": []}}


def _record(point: Point, run: Trajectory | None, transitions: float) -> dict[str, Any]:
    messages, cost, late = (math.nan,) * 3 if run is None else (run.messages, run.state_cost(), run.late_error())
    return point.record() | {
        "messages": messages,
        "state_cost": cost,
        "total": math.nan if run is None else run.total(),
        "late_error": late,
        "transitions": transitions,
        "warnings": None,
        "error": None,
    }


_lock, _undo = threading.Lock(), ExitStack()
_running = 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread: workers then share the cores, and sums round alike however many there are."""
    global _running
    with _lock:
        # Under a threaded back end, only the first job to arrive sees the user's own counts.
        if not _running:
            _undo.callback(torch.set_num_threads, torch.get_num_threads())
            _undo.enter_context(threadpool_limits(1, "blas"))  # NumPy's and SciPy's
        _running += 1
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _undo.close()
