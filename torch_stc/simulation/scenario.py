"""What a rehearsal meets: a start, a schedule, the measured disturbances, and whatever else moved a logged plant."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation import Predictor
from ..estimation.drift import with_observer
from ..estimation.filter import Filter
from ..plants.draws import Logged
from ..schedule import Schedule
from ..task import Task


class Scenario(NamedTuple):
    """Of T steps."""

    schedule: Schedule = Schedule()
    disturbances: Tensor | None = None  # (T, d), which the controller gets as a forecast. By default the typical ones
    logged: Logged | None = None


@torch.no_grad()
def as_logged(model: Predictor, task: Task, readings: Tensor, inputs: Tensor) -> Logged:
    """Return the states that a filter finds behind readings ``(T + 1, m)``, under inputs ``(T, p + d)``."""
    readings, inputs, p = readings.to(model.matcher.device), inputs.to(model.matcher.device), model.p
    dead_time = 0 if model.observer is None else model.observer.dead_time
    # The inputs from before the first reading are taken to equal the first.
    late = torch.cat([inputs[:1, :p].expand(dead_time, -1), inputs[:, :p]])[: len(inputs)]
    acting, filter = torch.cat([late, inputs[:, p:]], 1), Filter(with_observer(model, task), task.angles)
    modes = filter.read(filter.start(1, midway=True), readings[:1])[0]
    means = [modes.mean()]
    for input, reading in zip(acting, readings[1:], strict=True):
        modes = filter.read(filter.advance(modes, input[None]), reading[None])[0]
        means.append(modes.mean())
    return Logged(torch.cat(means)[:, : model.n], acting)
