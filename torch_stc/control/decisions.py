"""What a run asks of its controller, as requests that are served for many plants at once."""

from __future__ import annotations

from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from .._core.batching import Job, Request, Stage
from ..estimation import Estimator, requests
from ..estimation.silence import Window
from .objective import Objective
from .rules.windows import WindowRule
from .situation import Situation


class Orders(Protocol):
    def order(self, situation: Situation) -> tuple[Tensor, Tensor]: ...


def decide(controller: Orders, situation: Situation) -> Job[tuple[Tensor, int]]:
    """Return one plant's input ``(p,)`` and hold. One that looks ahead at rows of its own is searched alone."""
    outlook, parts = situation.outlook, tuple(part is None for part in situation.belief)
    shared = () if outlook is None else (id(situation),) if outlook.changes else outlook.disturbances[0].tolist()
    return (yield Request(Stage.DECIDE, (id(controller), parts, *shared), partial(_decide, controller), situation))


def window(
    rule: WindowRule, objective: Objective, estimator: Estimator, reading: Tensor, input: Tensor, hold: int
) -> Job[Window]:
    """Return the window of one plant's order."""
    key, item = (id(rule), requests.kind_of(estimator)), (estimator, reading, input, hold)
    return (yield Request(Stage.WINDOW, key, partial(_windows, rule, objective), item))


def _decide(controller: Orders, situations: list[Situation]) -> list[tuple[Tensor, int]]:
    inputs, holds = controller.order(Situation.joined(situations))
    return list(zip(map(torch.clone, inputs), holds.tolist(), strict=True))


def _windows(
    rule: WindowRule, objective: Objective, items: list[tuple[Estimator, Tensor, Tensor, int]]
) -> list[Window]:
    estimators, readings, inputs, holds = map(list, zip(*items, strict=True))
    lengths = torch.tensor(holds, device=inputs[0].device)
    low, high = rule(objective, requests.joined(estimators), torch.stack(readings), torch.stack(inputs), lengths)
    return list(map(Window, map(torch.clone, low), map(torch.clone, high)))
