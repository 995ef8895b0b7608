"""How to test a sensor that may be stuck: which input to move, how far, and how long until a sound one must show it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import Box
from ..task import Task
from .prediction import Predictor

# A sound sensor shows a move of so many deviations of its noise, or of so many half-ranges if that is more.
VISIBLE_DEVIATIONS, LEAST_VISIBLE = 6.0, 0.01
# A probe lasts until the model says that it has caused so many such moves, but at most for so many ``max_hold``s.
MISSED_MOVES, LONGEST = 3.0, 10
# In half-ranges, it moves its input by at least the first, to get past friction, and by up to the second, to be quick.
LEAST_MOVE, MOST_MOVE = 0.3, 1.0
# A plant that lags goes on moving after a probe, so its effect is taken over so many times its length.
AFTERMATH = 2


class Probe(NamedTuple):
    input: int  # the index of the input that moves the reading most
    move: float  # in half-ranges
    steps: int
    # The most that each reading ``(m,)`` rises and falls, in half-ranges, for a half-range more of the input.
    rise: np.ndarray
    fall: np.ndarray


def visible_moves(predictor: Predictor, task: Task) -> Tensor:
    """Return the move ``(m,)`` that a sound sensor shows, in half-ranges."""
    scale = Box(task.state_bounds).half_range
    noise = 0 * scale if predictor.observer is None else predictor.observer.noise.cpu()
    return (VISIBLE_DEVIATIONS * noise / scale).clamp_min(LEAST_VISIBLE)


def design_probes(predictor: Predictor, task: Task) -> list[Probe]:
    """Return each sensor's probe. Where it can, it takes a quarter of ``max_hold`` after dead time and delay."""
    assert predictor.observer is not None
    signed, quick = _step_responses(predictor, task), max(task.max_hold // 4, 2)
    responses = signed.abs().cummax(0).values
    probes = []
    for response, needed in zip(responses.unbind(1), MISSED_MOVES * visible_moves(predictor, task), strict=True):
        input = int(response[quick].argmax())
        levels = task.input_levels and task.input_levels[input]
        level_gap = 2 / (len(levels) - 1) if levels else 0.0
        move = max(float((needed / response[quick, input]).clamp(LEAST_MOVE, MOST_MOVE)), level_gap)
        steps = max(int((move * response[:, input] < 0.999 * needed).sum()), 2)
        steps += predictor.observer.dead_time + task.delay
        effect = signed[: AFTERMATH * steps + 1, :, input].numpy()
        probes.append(Probe(input, move, steps, *(np.max(side * effect, 0).clip(1e-9) for side in (1, -1))))
    return probes


def _step_responses(predictor: Predictor, task: Task) -> Tensor:
    """Return how far a step of each input has moved each reading after 0, 1, … steps, ``(k, m, p)``, in half-ranges."""
    assert predictor.observer is not None
    m, n, device = len(task.setpoint), predictor.n, predictor.input_range.device
    state = torch.cat([task.setpoint.to(device), predictor.observer.typical[m:]]).expand(predictor.p, -1)
    middle, moves = Box(task.input_bounds).centre.to(device), torch.diag(LEAST_MOVE * predictor.input_range)
    # A secant, since the tangent may lie in a dead zone.
    up, down = (predictor.matcher.at(state, middle + side * moves) for side in (1, -1))
    A, B = up.jacobian[0, :, :n].cpu(), ((up.mean - down.mean).T / (2 * LEAST_MOVE)).cpu()
    responses = [0 * B]
    for _ in range(LONGEST * task.max_hold):
        responses.append((A @ responses[-1] + B).clamp(-1e100, 1e100))
    return torch.stack(responses)[:, :m] / Box(task.state_bounds).half_range[:, None]
