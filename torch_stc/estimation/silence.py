"""A silence under a window: the stretches in which it is followed, and the steps at which it is evidence."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A silence is evidence between these shares of its length. Earlier it says little. Later it would contradict the
# reading that ends it, which has only just left the window.
EVIDENCE_FROM, EVIDENCE_UNTIL = 0.25, 0.9
LONGEST_PIECE = 4


class Window(NamedTuple):
    """The thresholds ``(..., m)`` outside of which a reading wakes the node. ±inf where nothing is watched."""

    low: Tensor
    high: Tensor

    @classmethod
    def open(cls, like: Tensor) -> Window:
        """Return the window that no reading leaves."""
        return cls(torch.full_like(like, -torch.inf), torch.full_like(like, torch.inf))

    def outside(self, reading: Tensor) -> Tensor:
        """Return which entries of ``(..., m)`` wake the node. A missing one does not."""
        return (reading < self.low) | (reading > self.high)


def stretches(steps: int, lag: int) -> Iterator[tuple[int, int]]:
    """Yield the start and the end of each stretch of a silence. The model is linearised once for each.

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


def spaced_stretches(steps: int, lag: int, spacing: float) -> list[tuple[int, int]]:
    """Return the same for a silence under no window: the ``lag`` steps singly, and then by ``linearisations``."""
    starts = [*range(min(lag, steps)), *(lag + each for each in linearisations(range(1, steps - lag), spacing))]
    edges = [*(start for start in starts if start < steps), steps]
    return list(zip(edges, edges[1:], strict=False))


def pieces(start: int, end: int, *, disturbed: bool) -> list[tuple[int, int]]:
    """Return the pieces of a stretch over which any disturbances are taken at their mean."""
    length = LONGEST_PIECE if disturbed else end - start
    return [(first, min(first + length, end)) for first in range(start, end, length)]


def is_evidence(step: Any, length: Any) -> Any:
    """Return whether a silence of this length counts as evidence at the end of a stretch. Numbers or tensors."""
    return (EVIDENCE_FROM * length <= step) & (step <= EVIDENCE_UNTIL * length)
