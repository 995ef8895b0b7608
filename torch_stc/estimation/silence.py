"""A silence: its window, the legs in which it is followed, and the steps at which it is evidence."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._core.pieces import row_at
from .._core.rows import Steps

# A silence is evidence between these shares of its length. Earlier it says little. Later it would contradict the
# reading that ends it, which has only just left the window.
EVIDENCE_FROM, EVIDENCE_UNTIL = 0.25, 0.9
LONGEST_PIECE = 4


class Window(NamedTuple):
    """The thresholds ``(..., m)`` outside of which a reading wakes the node. ±inf where nothing is watched."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def open(cls, *shape: int) -> Window:
        """Return the window that no reading leaves."""
        return cls(np.full(shape, -np.inf), np.full(shape, np.inf))

    def at(self, steps: Steps) -> Window:
        """Return that ``(S, m)`` for the readings so many steps after some orders, whose windows are ``(S, s, m)``."""
        return Window(row_at(self.low, steps - 1), row_at(self.high, steps - 1))

    def outside(self, reading: np.ndarray) -> np.ndarray:
        """Return which entries of ``(..., m)`` wake the node. A missing one does not."""
        return (reading < self.low) | (reading > self.high)


class Striding(NamedTuple):
    """How a filter passes through time."""

    lag: int  # the steps after which an order acts
    spacing: float  # as for ``linearisations``
    disturbed: bool  # whether disturbances act
    windowed: bool = False  # whether a window guards the silences
    min_hold: int = 1
    longest: float = math.inf  # on a timer, only so many of the newest steps are followed closely


@lru_cache(maxsize=4096)
def legs(
    striding: Striding, steps: int, silence: int = 0, one_order_on_its_way: bool = False, *switches: int
) -> np.ndarray:
    """Return each leg's start, its steps, and whether the ``silence`` is evidence after it, ``(L, 3)``.

    The model is linearised once for each leg, and any disturbances are taken at their mean. No leg passes one of
    the ``switches`` of the input that acts.
    """
    lag, skipped = striding.lag, 0 if striding.windowed else int(max(steps - striding.longest, 0))
    table = [(start, end - start, False) for start, end in _growing_stretches(skipped, lag)]
    ends = [end for _, end in stretches(steps, lag)] if striding.windowed else range(1, steps - skipped + 1)
    earliest = max(striding.min_hold, EVIDENCE_FROM * silence)
    evidence = {end for end in ends if earliest <= end <= EVIDENCE_UNTIL * silence}
    # Each input on its way has a leg, unless they are all one, and one linearisation serves throughout.
    at_once = one_order_on_its_way and striding.spacing == math.inf and lag <= steps and not skipped
    on_the_way = () if at_once else range(min(lag, steps - skipped))
    ages = linearisations([end - lag for end in ends if end > lag], striding.spacing)
    anew = {lag + age for age in ages}.intersection(ends)
    for start, end in pairwise(sorted({0, *on_the_way, *anew, *evidence, *ends[-1:]})):
        is_evidence = end in evidence
        length = LONGEST_PIECE if striding.disturbed else end - start
        for first in range(start, end, length):
            table.append((skipped + first, min(length, end - first), is_evidence and first + length >= end))
    return np.array([part for leg in table for part in _cut(*leg, switches)], int).reshape(-1, 3)


def _cut(start: int, count: int, is_evidence: bool, switches: tuple[int, ...]) -> Iterator[tuple[int, int, bool]]:
    edges = [start, *sorted({step for step in switches if start < step < start + count}), start + count]
    for first, end in pairwise(edges):
        yield first, end - first, is_evidence and end == edges[-1]


def stretches(steps: int, lag: int) -> Iterator[tuple[int, int]]:
    """Yield the start and the end of each stretch of a silence under a window.

    The ``lag`` steps under earlier inputs come singly. Then the lengths are powers of two, of at most half the time
    for which the new input has acted, since a plant changes fastest just after its input does.
    """
    done = 0
    while done < steps:
        length = 1 << max((done - lag) // 4, 0).bit_length()
        yield done, min(done + length, steps)
        done += length


def linearisations(steps: Iterable[int], spacing: float) -> list[int]:
    """Return 0, and those of some rising steps of a hold at which the model is linearised anew.

    That is once the time since the last has grown to ``spacing`` times its age: always for 0, and never for inf.
    """
    chosen = [0]
    for step in () if spacing == math.inf else steps:
        if step - chosen[-1] >= spacing * chosen[-1]:
            chosen.append(step)
    return chosen


def _growing_stretches(steps: int, lag: int) -> Iterator[tuple[int, int]]:
    """Yield stretches that grow so fast that their number hardly depends on the steps."""
    done = 0
    while done < steps:
        length = 3 * max(done - lag, 0) + 1
        yield done, min(done + length, steps)
        done += length
