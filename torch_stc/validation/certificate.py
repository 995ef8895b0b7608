"""A region from which runs arrive, with a bound on the chance that one does not.

An attempt fixes a sublevel set of the value. It then makes N independent runs, each from a uniform start in that set
and on its own draw of the posterior. Suppose that all arrive, and take the worst error and the shortest hold among
them. Those two cut off two statistically equivalent blocks, so the chance that a new run breaks either has at worst
the distribution Beta(2, N − 1). It exceeds ε with probability at most P(Binomial(N, ε) ≤ 1).

Attempt k may use 2⁻ᵏ of one minus the confidence. So the bound holds for whichever attempt succeeds.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.special import bdtr
from torch import Tensor

from .._core.batches import on_host
from .._core.coordinates import Box, spread_over
from .._core.tensors import CPU, Array, as_count, as_number, as_vectors
from .._core.user_code import Function
from ..control import Controller
from ..dynamics import GPDynamics
from ..dynamics.draws import Draw
from ..estimation import Predictor
from ..exceptions import deferred_warnings
from ..planning import MultiscalePlanner
from ..planning.planner import as_model
from ..plotting.results import plot_certificate
from ..simulation.rehearsal import NEAR, Rehearsal, rehearse
from ..task import BREACH_TOLERANCE, Task
from .evaluation import Evaluation, as_confidence
from .regions import Region

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The chance that a run breaks the claim.
RISK = 0.01
# After a failure, attempt k keeps this share to the k of the region below the failed start.
MOST_ATTEMPTS, KEPT = 8, 0.93
# An attempt that will fail mostly does so in its first runs, which go before the others.
FIRST_RUNS = 96
# The trial runs, on the model's mean: from the setpoint, from all over the region, and from nearer by up to so much.
AT_REST, FAR, NEARER, DECADES = 16, 24, 24, 1.5
LEAST_TRIAL_STEPS, MOST_TRIAL_STEPS, TRIAL_HOLDS = 400, 2000, 12
# By default a run arrives within so many half-ranges, or so many times what the noise alone leaves.
LEAST_TOLERANCE, MOST_TOLERANCE, OVER_THE_NOISE = 0.05, 1.0, 2.0
# By default it lasts for so many steps, or twice as long as this share of the trial runs take to arrive.
LEAST_STEPS, IN_TIME = 100, 0.9
MOST_STEPS = 20_000
# A run has failed once it has sent so many messages from outside the bounds.
PATIENCE = 25


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """What ``certify`` returns. It prints its claim and its assumptions.

    Attributes:
        deviation: How far each state ``(n,)`` ends from its goal at most, in its own units. None if the region is
            empty.
        error: The same as one number, which bounds ``Trajectory.late_error``. None if it is empty.
        shortest_hold: The fewest steps between two of their messages. None if it is empty.
        level: The region's highest cost to go. None if it is empty.
        share: Of ``state_bounds``, within any limits, that the region covers.
        steps: Of each run.
        runs: How many the claim rests on.
        confidence: As given.
    """

    deviation: Tensor | None
    error: float | None
    shortest_hold: int | None
    level: float | None
    share: float
    steps: int
    runs: int
    confidence: float
    _task: Task = field(kw_only=True)
    _region: Region | None = field(kw_only=True)
    _notes: tuple[str, ...] = field(kw_only=True)

    def contains(self, states: Array) -> Tensor:
        """Return whether each of the states ``(..., n)`` lies in the region, ``(...)``."""
        n, device = len(self._task.setpoint), states.device if isinstance(states, Tensor) else CPU
        states = as_vectors(states, "states", n, f"state_bounds describes {n} states", device=CPU, finite=False)
        flat = states.detach().reshape(-1, n)
        inside = np.zeros(len(flat), bool) if self._region is None else self._region.contains(flat)
        return torch.from_numpy(inside).reshape(states.shape[:-1]).to(device)

    def plot(
        self,
        *,
        evaluation: Evaluation | None = None,
        states: Sequence[int] | None = None,
        state_names: Sequence[str] | None = None,
    ) -> Figure:
        """Draw the region over two ``states``, by default the first two, with the others at the setpoint.

        Args:
            evaluation: Of the true plant. Its starts are marked by whether they settled.
            states: Their indices.
            state_names: One label per state. By default the task's.
        """
        starts = None if evaluation is None else (evaluation.starts.numpy(), evaluation.settled.numpy())
        title = f"Certified at {100 * self.confidence:g}% confidence" if self.share else "The certified region is empty"
        return plot_certificate(self.contains, self._task, title, starts, states, state_names)

    def __repr__(self) -> str:
        if self.deviation is None:
            return textwrap.fill(f"The certified region is empty: {self._notes[0]}.", 100)
        where = "all of the bounds" if self.level == math.inf else f"where the cost to go is at most {self.level:.4g}"
        limits = ", keeps state_limits" * (self._task.state_limits is not None)
        claim = (
            f"Claim, at {100 * self.confidence:g}% confidence, from {self.runs} runs. Draw a plant from the model's "
            f"posterior, and a start uniformly from the region. With probability at least {1 - RISK:.0%}, the run "
            f"stays within {self._task.describe_extent(self.deviation)} of its goal from step {_late(self.steps)} to "
            f"{self.steps}{limits}, and has no hold shorter than {self.shortest_hold}."
        )
        lines = [f"Region: {where}. It covers {100 * self.share:.3g}% of the bounds.", claim, "It assumes that:"]
        paragraphs = [textwrap.fill(line, 100) for line in lines]
        paragraphs += [textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in self._notes]
        return "\n".join([*paragraphs, "It says nothing of any one start, nor of later steps."])


@torch.no_grad()
def certify(
    model: GPDynamics | Function,
    controller: Controller,
    *,
    confidence: float = 0.95,
    steps: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
) -> Certificate:
    """Find a sublevel set of the cost to go from which 99% of runs arrive, over the model's posterior.

    It takes some hundreds of runs on draws of the model, and never touches the plant.

    Args:
        model: A learned one, or your equations, which are then taken as exact.
        controller: For one without a cost to go, that of the default planner shapes the region.
        confidence: That the runs which were drawn have not misled.
        steps: Of each run. By default twice what most runs take to arrive, and at least 100.
        tolerance: A run arrives if its last quarter stays within so many half-ranges of the setpoint or the band. By
            default 0.05, or more if the noise needs it.
        seed: For the starts and the draws.
    """
    if not isinstance(controller, Controller):
        raise TypeError(
            f"controller must be a Controller, found {type(controller).__name__}; call certify(learner.model, "
            "learner.controller)"
        )
    task, confidence = controller.task, as_confidence(confidence)
    model, random = as_model(model, task), np.random.default_rng(as_count(seed, "seed", least=0))
    if model.device != controller.device:
        raise ValueError(f"the model is on {model.device}, and the controller on {controller.device}; move one of them")
    if steps is not None and as_count(steps, "steps", least=4) > MOST_STEPS:
        raise ValueError(f"steps is {steps:,}, over the limit of {MOST_STEPS:,}; lower it")
    tolerance = None if tolerance is None else as_number(tolerance, "tolerance", positive=True)
    with deferred_warnings():
        valued = controller if controller.has_cost_to_go else MultiscalePlanner().plan(model, task)
        runs = _Runs(model, controller, random)
        region = Region.whole(task, valued.cost_to_go)
        trial = _trial(runs, region, steps, tolerance)
        return _attempts(runs, region, trial, confidence)


class _Trial(NamedTuple):
    """What runs on the model's mean suggest. The claim does not rest on it."""

    steps: int
    tolerance: float
    failing_level: float  # the least value of a start that did not arrive
    rests: bool


class _Runs:
    """Runs of the controller as it is deployed."""

    def __init__(self, model: GPDynamics, controller: Controller, random: np.random.Generator) -> None:
        self.model, self.controller, self.task, self.random = model, controller, controller.task, random
        half_range = controller.objective.inputs.half_range
        self._world = Predictor(model.reduced(self.task.sizes[2]), model.observer, half_range)

    def __call__(self, readings: Tensor, steps: int, *, on_the_mean: bool = False) -> Rehearsal:
        model, starts = self.model, readings.to(self.model.device)
        if model.observer is not None:
            starts = torch.cat([starts, model.observer.start[starts.shape[1] :].expand(len(starts), -1)], 1)
        draw = None if on_the_mean else Draw(model.posterior(), self.random, model.uncertainty, len(starts))
        seed = int(self.random.integers(2**31))
        return rehearse(
            self.controller, self._world, starts, steps, functions=draw or "mean", patience=PATIENCE, seed=seed
        )

    def distances(self, runs: Rehearsal) -> np.ndarray:
        """Return those from the goal after each step, in half-ranges, ``(S, T)``. A failed run's are infinite."""
        distances = (runs.misses / Box(self.task.state_bounds).half_range).norm(dim=2).numpy()
        failed = runs.lost | (on_host(runs.breaches) > BREACH_TOLERANCE)
        return np.where(failed[:, None], np.inf, distances)


def _late(steps: int) -> int:
    """Return the first step of a run's last quarter."""
    return math.ceil(0.75 * steps)


def _trial(runs: _Runs, region: Region, steps: int | None, tolerance: float | None) -> _Trial:
    task, box = runs.task, region.box
    longest = steps or min(max(LEAST_TRIAL_STEPS, TRIAL_HOLDS * task.max_hold), MOST_TRIAL_STEPS)
    reaches = box.low.new_tensor(np.r_[np.zeros(AT_REST), np.ones(FAR), np.logspace(0, -DECADES, NEARER)])[:, None]
    starts = task.setpoint + reaches * (spread_over(torch.stack([box.low, box.high], 1), len(reaches)) - task.setpoint)
    distances = runs.distances(runs(starts, longest, on_the_mean=True))
    at_rest = distances[:AT_REST, longest // 2 :]
    if tolerance is None:
        # Noise may widen it, but an offset may not.
        is_centred = np.median(at_rest) < NEAR / 2
        tolerance = min(max(LEAST_TOLERANCE, OVER_THE_NOISE * at_rest.max() if is_centred else 0), MOST_TOLERANCE)
    # The last step at which each was still outside.
    arrivals = ((distances > tolerance) * np.arange(1, longest + 1)).max(1)
    times = arrivals[AT_REST:][arrivals[AT_REST:] < _late(longest)]
    steps = steps or min(max(LEAST_STEPS, 2 * int(np.quantile(times, IN_TIME)) if len(times) else 0), longest)
    failing = on_host(region.value(starts))[arrivals >= _late(steps)]
    return _Trial(steps, tolerance, float(failing.min(initial=math.inf)), bool(at_rest.max() <= tolerance))


def _attempts(runs: _Runs, whole: Region, trial: _Trial, confidence: float) -> Certificate:
    task, late, failing_level = runs.task, _late(trial.steps) - 1, trial.failing_level
    region = whole if trial.rests else None
    for attempt in range(1, MOST_ATTEMPTS + 1):
        if region is not None and failing_level < math.inf:
            region = region.below(failing_level, KEPT**attempt, runs.random)
        count = runs_needed((1 - confidence) / 2**attempt)
        if region is None or (sample := region.sample(count, runs.random)) is None:
            break
        error, hold = 0.0, task.max_hold
        for rows in (slice(FIRST_RUNS), slice(FIRST_RUNS, None)):
            done = runs(sample.states[rows], trial.steps)
            if (failed := ~(runs.distances(done)[:, late:].max(1) <= trial.tolerance)).any():
                failing_level = float(sample.values[rows][failed].min())
                break
            error, hold = max(error, float(task.norm(done.misses[:, late:]).max())), min(hold, done.shortest_hold)
        else:
            deviation = task.extent(error).minimum(trial.tolerance * Box(task.state_bounds).half_range)
            found = deviation, error, hold, region.level, min(sample.share, 1.0), trial.steps, count, confidence
            return Certificate(*found, _task=task, _region=region, _notes=_assumptions(runs.model, task))
    plants = "draws of the model" if trial.rests else "the model's mean"
    cause = (
        f"on {plants}, runs from near the setpoint do not all stay within {trial.tolerance:.3g} half-ranges of it from "
        f"step {late + 1} on. Learn from more data, or raise tolerance or steps"
    )
    return Certificate(
        None, None, None, None, 0.0, trial.steps, 0, confidence, _task=task, _region=None, _notes=(cause,)
    )


def runs_needed(doubt: float) -> int:
    """Return the least N for which P(Binomial(N, RISK) ≤ 1) is at most ``doubt``."""
    counts = np.arange(FIRST_RUNS + 1, 100 / RISK)
    return int(counts[np.argmax(bdtr(1, counts.astype(int), RISK) <= doubt)])


def _assumptions(model: GPDynamics, task: Task) -> tuple[str, ...]:
    notes = ["the plant is like a draw of the posterior, its noise included, and does not change"]
    if model.observer is None:
        notes.append("the whole state is measured, and no load acts")
    else:
        notes.append("hidden states begin as in the data, and no load acts. The error is without the sensor's noise")
    notes += ["the disturbances stay at their mean in the data"] * bool(task.sizes[2])
    return (*notes, "the setpoint, any band and any price stay the task's own")
