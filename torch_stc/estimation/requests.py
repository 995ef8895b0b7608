"""What a run asks of its filter, as requests that are served for many plants at once."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batching import Job, Request, Stage
from .estimator import Estimator
from .filter import Filter
from .full_state import FullState
from .prediction import Belief
from .silence import Window


class Heard(NamedTuple):
    """What one plant's filter says after a reading, on the host."""

    estimates: list[float]  # of the readings
    scores: list[list[float]]  # each sensor's slopes, miss and precision, if the filter has a scorer
    spiked: bool


def advance(estimator: Estimator, held: Tensor, steps: int) -> Job[None]:
    """As ``Estimator.advance``, for one plant's order ``(p,)``."""
    filter = estimator.filter
    for input, count in estimator.pass_time(held[None], steps):
        if isinstance(filter, FullState):
            filter.advance(input, count)
        else:
            yield Request(Stage.ADVANCE, _kind(filter), _advance, (filter, input, count))


def read_silence(filter: Filter | FullState, window: Window) -> Job[None]:
    if isinstance(filter, Filter):
        yield Request(Stage.SILENCE, _kind(filter), _read_silence, (filter, *window))


def expect(filter: Filter | FullState) -> Job[tuple[list[float], list[list[float]]]]:
    """Return each expected reading, and its deviation in each mode."""
    if isinstance(filter, FullState):
        return _expect([filter])[0]
    return (yield Request(Stage.EXPECT, _kind(filter), _expect, filter))


def read(filter: Filter | FullState, reading: Tensor) -> Job[Heard]:
    """Take in one plant's readings ``(1, m)``."""
    if isinstance(filter, FullState):
        filter.read(reading)
        return Heard([], [], False)
    return (yield Request(Stage.READ, _kind(filter), _read, (filter, reading)))


def ahead(estimator: Estimator) -> Job[Belief | None]:
    """As ``Estimator.ahead``, or None if that is not finite."""
    return (yield Request(Stage.AHEAD, kind_of(estimator), _ahead, estimator))


def kind_of(estimator: Estimator) -> Hashable:
    """Return a key that is the same for estimators that can be ``joined``."""
    if isinstance(estimator.filter, FullState) or len(estimator.disturbances) > 1:
        return id(estimator)
    return _kind(estimator.filter), *estimator.disturbances[0].tolist()


def joined(estimators: list[Estimator]) -> Estimator:
    """Return those of single plants as one, which may be asked and must not be advanced."""
    if len(estimators) == 1:
        return estimators[0]
    whole = copy.copy(estimators[0])
    whole.filter = Filter.joined([each.filter for each in estimators if isinstance(each.filter, Filter)])
    whole.on_the_way = deque(map(torch.cat, zip(*(each.on_the_way for each in estimators), strict=True)))
    return whole


def _kind(filter: Filter) -> Hashable:
    return id(filter.predictor.matcher), filter.predictor.wake, filter.scorer is None


@torch.inference_mode()
def _advance(items: list[tuple[Filter, Tensor, int]]) -> list[None]:
    filters, inputs, counts = map(list, zip(*items, strict=True))
    whole = Filter.joined(filters)
    whole.advance(torch.cat(inputs), counts)
    whole.hand_back(filters)
    return [None] * len(items)


@torch.inference_mode()
def _read_silence(items: list[tuple[Filter, Tensor, Tensor]]) -> list[None]:
    filters, lows, highs = map(list, zip(*items, strict=True))
    whole = Filter.joined(filters)
    whole.read_silence(Window(torch.stack(lows), torch.stack(highs)))
    whole.hand_back(filters)
    return [None] * len(items)


@torch.inference_mode()
def _expect(filters: list) -> list[tuple[list[float], list[list[float]]]]:
    expected, deviations = Filter.joined(filters).expected()
    return list(zip(expected.tolist(), deviations.mT.tolist(), strict=True))


@torch.inference_mode()
def _read(items: list[tuple[Filter, Tensor]]) -> list[Heard]:
    filters, readings = map(list, zip(*items, strict=True))
    whole = Filter.joined(filters)
    whole.read(torch.cat(readings))
    whole.hand_back(filters)
    rows = [torch.column_stack(score[1:]) for score in whole.scores]
    scores = torch.stack(rows, 1).tolist() if rows else [[]] * len(items)
    return list(map(Heard, whole.expected()[0].tolist(), scores, whole.spikes.any(1).tolist()))


@torch.inference_mode()
def _ahead(estimators: list[Estimator]) -> list[Belief | None]:
    belief = joined(estimators).ahead()
    finite = (belief.state.isfinite().all(1) & belief.covariance.isfinite().flatten(1).all(1)).tolist()
    return [each if is_finite else None for each, is_finite in zip(belief.split(), finite, strict=True)]
