"""Compare controllers on the same draws of a model, from the same start or through the same log."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._core.batches import on_host
from .._core.coordinates import Box
from ..control import Controller
from ..dynamics import GPDynamics
from ..estimation import Predictor
from ..identification.records import Run
from ..schedule import Schedule
from ..task import Task
from ..trajectory import Scores, Trajectory
from .rehearsal import rehearse
from .scenario import Scenario, as_logged

# So many draws are run, or fewer down to so many, to take so many steps in all. Under a band or a price, where a
# decision takes far longer, they take the second number.
RUNS, FEWEST_RUNS, ALL_STEPS, ECONOMIC_STEPS = 8, 2, 2400, 600
# In half-ranges of the input. Where no log shows the loads, one of up to this much comes a third of the way in.
LOAD = 0.1


class Stretch(NamedTuple):
    """Some steps on which controllers are compared."""

    start: Tensor  # (n,)
    steps: int
    scenario: Scenario = Scenario()
    own: Scores | None = None  # of the log's own controller, if this is a log

    @classmethod
    def of_a_log(cls, model: GPDynamics, task: Task, run: Run, schedule: Schedule) -> Stretch:
        """Its own controller pays a message for each change of the input, and at least for each ``max_hold``."""
        inputs, disturbances = run.inputs.tensor_split([task.sizes[1]], 1)
        lengths = inputs.unique_consecutive(dim=0, return_counts=True)[1]
        messages = (lengths / task.max_hold).ceil().sum()
        readings = Trajectory(run.readings, inputs, lengths).filled()
        own = Scores.of(task, schedule, readings[None, 1:], inputs[None], messages[None])
        logged = as_logged(_world(model, task), task, *run)
        return cls(logged.states[0], len(inputs), Scenario(schedule, disturbances, logged), own)


class Expected(NamedTuple):
    """Of R draws."""

    scores: Scores
    lost: np.ndarray  # (R,)
    farthest: Tensor  # (R, m): the largest miss of each reading


def expected(
    controller: Controller, model: GPDynamics, task: Task, stretches: list[Stretch], *, progress: bool = False
) -> Expected:
    """Run the controller through some stretches, on a draw of the model for each run."""
    world, parts, length = _world(model, task), [], sum(each.steps for each in stretches)
    _, bands, prices = stretches[0].scenario.schedule
    is_economic = any(each is not None for each in (bands, prices, task.band, task.input_price))
    count = int(np.clip((ECONOMIC_STEPS if is_economic else ALL_STEPS) // length, FEWEST_RUNS, RUNS))
    # Only a filter or a window would answer a load.
    size = LOAD * (stretches[0].own is None and (model.observer is not None or task.wake))
    loads = world.input_range.new_tensor(np.linspace(-size, size, count))[:, None] * world.input_range
    run = partial(rehearse, controller, world, loads=loads, uncertainty=model.uncertainty)
    with tqdm(total=count * length, desc="replaying", unit="step", delay=5, leave=False, disable=not progress) as bar:
        for start, steps, scenario, _ in stretches:
            parts.append(run(start.expand(count, -1), steps, scenario=scenario, on_steps=bar.update))
    scores, lost = Scores.summed([part.scores for part in parts]), np.any([part.lost for part in parts], 0)
    return Expected(scores, lost, torch.cat([part.misses for part in parts], 1).abs().amax(1))


def excess(ours: Scores, theirs: Scores) -> np.ndarray:
    """Return by how much some totals pass others, as a share of those. A bill may be negative, so its size counts."""
    size = theirs.total - theirs.bill + theirs.bill.abs()
    return on_host((ours.total - theirs.total) / (size.abs() + 1e-300))


def _world(model: GPDynamics, task: Task) -> Predictor:
    return Predictor(model.reduced(task.sizes[2]), model.observer, Box(task.input_bounds).half_range.to(model.device))
