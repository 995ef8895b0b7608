"""Run a controller on a model, from many starts at once, to compare plans without touching the plant."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.batches import take
from .._core.coordinates import Box
from ..control import Controller
from ..control.fleet import Fleet
from ..control.order import Order
from ..control.run import Report, Runtime
from ..dynamics.draws import Draw
from ..dynamics.uncertainty import Uncertainty
from ..estimation import Belief, Predictor
from ..plants.draws import Draws
from ..trajectory import Scores
from .loop import Loop
from .policies import as_sent
from .scenario import Scenario

# A run has settled if it ends within so many half-ranges of the setpoint, and has lost its plant beyond so many.
NEAR, LOST = 0.3, 3.0


class Rehearsal(NamedTuple):
    totals: Tensor  # (S,)
    breaches: Tensor  # (S,): the farthest that each run passed a limit, in half-ranges
    settled: Tensor  # (S,): whether each run ended near the setpoint or the band
    ends: Tensor  # (S, n): the last states
    scores: Scores  # on the CPU
    misses: Tensor  # (S, T, m): of the setpoint or the band after each step, on the CPU
    lost: np.ndarray  # (S,)
    shortest_hold: int  # between any two messages


@torch.no_grad()
def rehearse(
    controller: Controller,
    model: Predictor,
    starts: Tensor,
    steps: int,
    *,
    loads: Tensor | None = None,
    uncertainty: Uncertainty | None = None,
    functions: Draw | Literal["mean"] | None = None,
    scenario: Scenario = Scenario(),  # noqa: B008
    patience: int | None = None,
    seed: int = 0,
    beliefs: list[Belief] | None = None,
    on_steps: Callable[[int], object] = int,
) -> Rehearsal:
    """Run the controller as it is deployed, from the states ``(S, n)``, on ``Draws`` of the model.

    Args:
        controller: Its task's link is imitated.
        model: Its own, or one with the same states.
        starts: ``(S, n)``.
        steps: Of each run.
        loads: As for ``Draws``.
        uncertainty: As for ``Draws``.
        functions: As for ``Draws``.
        scenario: What all of them meet.
        patience: A run that has sent so many messages from outside the bounds is lost. Such runs take most of the time.
        seed: The same one gives every controller the same noise.
        beliefs: If given, those that were decided from are added to it.
        on_steps: It is told how many steps the runs have taken in each round.
    """
    objective, task, count = controller.objective, controller.objective.task, len(starts)
    runs, strays = Fleet(Runtime(controller, tests_drift=False, logged_steps=0), count), np.zeros(count, int)

    def policy(rows: np.ndarray, reports: Sequence[Report]) -> Order:
        order = runs.answer(rows, [as_sent(runs.runtime, report) for report in reports])
        on_steps(sum(len(report.readings) for report in reports))
        if patience is not None:
            strays[rows] += task.is_outside(torch.stack([report.readings[-1] for report in reports])).numpy()
            plants.give_up(rows[strays[rows] > patience])
        if beliefs is not None and runs.runtime.tracker is not None and runs.state.estimate is not None:
            beliefs.append(
                runs.runtime.tracker.belief(*take((runs.state.estimate, runs.state.outlook.disturbances), rows))
            )
        return order

    plants = Draws(model, objective, starts, steps, loads, seed, uncertainty, functions, *scenario[1:])
    loop = Loop(plants, task, range(seed * count, (seed + 1) * count), schedule=scenario.schedule)
    loop.run(policy, steps)
    record = loop.record
    assert record is not None

    # A plant that is lost stays as it was, and sends at every step that is left.
    taken = np.arange(count)[:, None], np.minimum(np.arange(1, steps + 1), record.steps[:, None])
    states, inputs = plants.states[taken].cpu(), torch.from_numpy(record["inputs"][taken[0], taken[1] - 1])
    messages = torch.from_numpy(np.count_nonzero(record["holds"], 1) + steps - record.steps)
    readings, ends = states[..., : objective.readings], states[:, -1].to(starts.device)
    misses = scenario.schedule.misses(task, readings)
    scores, breaches = (
        Scores.of(task, scenario.schedule, readings, inputs, messages),
        task.excess(readings).amax((1, 2)),
    )
    is_near = (misses[:, -1] / Box(task.state_bounds).half_range).abs().amax(1) < NEAR
    # A cost need not be least at the setpoint.
    settled = is_near | (task.cost.value(misses[:, -1]) < task.cost.value(torch.zeros_like(misses[:, -1])))
    totals, breaches, settled = (part.to(starts.device) for part in (scores.total, breaches, settled))
    lost = record.steps < steps
    holds = (record["holds"] - record["cut"])[record["holds"] > 0]
    return Rehearsal(totals, breaches, settled, ends, scores, misses, lost, int(holds.min()))
