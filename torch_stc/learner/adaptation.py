"""Decide whether a log of service shows another plant than the model, and whether a new controller suits it better."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.coordinates import Box, wrap_around
from ..control import Controller
from ..control.equilibrium import find_equilibrium
from ..control.objective import Objective
from ..dynamics import GPDynamics
from ..estimation import Predictor
from ..estimation.filter import ABSURD
from ..exceptions import DataWarning, deferred_warnings, warn
from ..identification.change_fit import FittedChange, fit_change
from ..identification.dataset import Dataset
from ..planning.planner import BasePlanner, start_of
from ..simulation.rehearsal import rehearse
from ..task import BREACH_TOLERANCE, Task
from ..transitions import Transitions

# Only so many of a log's newest steps are used, and they need so many sound readings.
MOST_STEPS, LEAST_READINGS = 4000, 10
# A reading that comes so many times in a row may be a stuck sensor's, and tells little if it is not.
STUCK_REPEATS = 3
# The log of the Bayes factor that proves a change.
LEAST_EVIDENCE = 10.0
# A step response must have changed by the first factor. Beyond the second, a sensor or an actuator has failed.
LEAST_FACTOR, MOST_FACTOR = 1.08, 8.0
# Controllers are compared in so many runs of so many holds. Half of them meet a load of up to so many half-ranges.
RUNS, HOLDS, MOST_RUN_STEPS, LOAD = 8, 10, 200, 0.2


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What ``Learner.adapt`` found. It prints as a summary.

    Attributes:
        taken: Whether the learner has a new model and controller.
        summary: What changed, and why the controller was taken or not.
    """

    taken: bool
    summary: str

    def __repr__(self) -> str:
        return f"{self.summary}; {'took the new controller' if self.taken else 'kept the old controller'}"


@dataclass(frozen=True, eq=False)
class Finding:
    """What a log says of a model."""

    summary: str
    model: GPDynamics | None = None  # of the changed plant
    steps: Transitions | None = None  # of the log, since the change


def examine(model: GPDynamics, task: Task, log: Transitions) -> Finding:
    """Look for a change. Warn if the log cannot tell."""
    steps = _sound(log.take(slice(-MOST_STEPS, None)).to("cpu"), task)
    runs = Dataset(steps).runs(shortest=1)
    count = sum(int(run.readings[1:].isfinite().any(1).sum()) for run in runs)
    fitted = fit_change(model, task, runs) if count >= LEAST_READINGS else None
    if fitted is None:
        return _doubtful(
            f"the log has only {count} sound readings that differ, too few to show a change; "
            "check the sensors, or log for longer"
        )
    if fitted.evidence < LEAST_EVIDENCE:
        return Finding(f"{count} readings show no change of the plant")
    return _verdict(model, task, fitted, steps.take(slice(fitted.since - sum(len(run.inputs) for run in runs), None)))


def _verdict(model: GPDynamics, task: Task, fitted: FittedChange, steps: Transitions) -> Finding:
    soon, late = max(task.max_hold // 4, 2) + 1, max(2 * task.max_hold, 20)
    factors = (_responses(fitted.model, task, late) / _responses(model, task, late)).nan_to_num(1)[soon - 1 :]
    summary = f"in the last {len(steps)} steps, the readings answer " + ", and ".join(
        f"{task.describe_input(index)} {first:.2f} times as strongly after {soon} steps "
        f"and {last:.2f} times after {late}"
        for index, (first, last) in enumerate(factors[[0, -1]].T.tolist())
    )
    if (factors.log().abs().amin(0) > math.log(MOST_FACTOR)).any() or not fitted.explains:
        return _doubtful(
            f"no change of gain or speed explains the log: at best, {summary}. "
            "Check the sensors and the actuators, or learn anew"
        )
    if factors.log().abs().max() < math.log(LEAST_FACTOR):
        return Finding(f"the plant has hardly changed: {summary}")
    return Finding(summary, fitted.model, steps)


def _doubtful(summary: str) -> Finding:
    warn(DataWarning(summary))
    return Finding(summary)


def better_controller(
    old: Controller, model: GPDynamics, task: Task, planner: BasePlanner
) -> tuple[Controller | None, str]:
    """Plan for a new model. Return that controller unless the old one does as well on it, and how they compare."""
    new = planner.plan(model, task)
    comparison = "the two controllers hold no model to be compared by"
    if all(isinstance(each, Controller) and each.matcher is not None for each in (old, new)):
        with deferred_warnings():
            (before, breach_before), (after, breach) = (_cost(each, model, task) for each in (old, new))
        comparison = f"on the new model a new controller costs {after:.3g}, and the old one {before:.3g}"
        if not (
            breach < breach_before - BREACH_TOLERANCE or (after < before and breach <= breach_before + BREACH_TOLERANCE)
        ):
            return None, comparison
    return new, comparison


def _cost(controller: Controller, model: GPDynamics, task: Task) -> tuple[float, float]:
    """Return the mean total and the mean breach of some runs on a model."""
    input_range = Box(task.input_bounds).half_range.to(model.device)
    world = Predictor(model.reduced(task.sizes[2]), model.observer, input_range)
    shares = torch.nn.functional.pad(torch.linspace(-LOAD, LOAD, RUNS // 2, device=model.device), (0, RUNS // 2))
    steps = max(min(HOLDS * task.max_hold, MOST_RUN_STEPS), 10 * HOLDS)
    runs = rehearse(
        controller, world, start_of(model, task).expand(RUNS, -1), steps, loads=shares[:, None] * input_range
    )
    return float(runs.totals.mean()), float(runs.breaches.mean())


def _responses(model: GPDynamics, task: Task, steps: int) -> Tensor:
    """Return how far a unit step of each input has moved the readings, in root mean square so far, ``(steps, p)``."""
    matcher, objective = model.reduced(task.sizes[2]), Objective(task, model.observer).to(model.device)
    with deferred_warnings():
        rest = find_equilibrium(matcher, objective)
    A, B = rest.jacobian.cpu().tensor_split([len(rest.state)], 1)
    responses = [B]
    for _ in range(steps - 1):
        responses.append((A @ responses[-1] + B).clamp(-1e100, 1e100))
    unit = torch.stack(responses)[:, : objective.readings] / Box(task.state_bounds).half_range[:, None]
    return unit.square().sum(1).cumsum(0).sqrt()


def _sound(log: Transitions, task: Task) -> Transitions:
    """Return a log on the CPU without the readings that are far out of range, or that repeat."""
    box, reached = Box(task.state_bounds), log.next_states.clone()
    reached[box.to_unit(wrap_around(reached, box.centre, task.angles)).abs() > ABSURD] = torch.nan
    for column in reached.T:
        rows = column.isfinite().nonzero()[:, 0]
        counts = column[rows].unique_consecutive(return_counts=True)[1]
        column[rows[counts.repeat_interleave(counts) >= STUCK_REPEATS]] = torch.nan
    continues = log.continues()
    first = log.states.masked_fill(box.to_unit(log.states).abs() > ABSURD, torch.nan)
    return log.changed(
        states=torch.where(continues[:, None], reached.roll(1, 0), first), next_states=reached, starts=~continues
    )
