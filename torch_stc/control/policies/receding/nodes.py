"""The steps of a horizon at which a plan takes its costs and may send a message."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.rows import Rows
from ...holds import spaced_holds
from ...link import Link

# Without a schedule or a forecast, a plan spans so many holds at rest.
RESTING_HOLDS = 3
# With one, it spans two of the longest holds and at least so many steps, but no more than so many holds at rest.
LEAST_HORIZON, SCHEDULED_HOLDS = 150, 11
# It has room for so many further messages.
SPARE_HOLDS = 5
# About so many nodes make a horizon, without a schedule and with one. These lie beyond the longest hold at least.
NODES, SCHEDULED_NODES, LATER_NODES = 40, 100, 8
# With a schedule, a hold can end at about so many evenly spaced steps too.
SCHEDULED_ENDS = 75
# So many nodes lie within the shortest hold.
EARLY_NODES = 6


def horizon(longest_hold: int) -> int:
    """Return how many rows of a schedule or a forecast a decision uses."""
    return max(2 * longest_hold, LEAST_HORIZON)


class Nodes(NamedTuple):
    """N intervals between N + 1 nodes. The tables by hold have an entry for each of 0 to H steps."""

    scheduled: bool  # whether they are for an outlook that changes
    pieces: int  # that a plan may put into one message
    gaps: list[int]  # the steps of each interval
    steps: Tensor  # (N + 1,): of each node. The first two are 0 and 1
    lengths: Tensor  # (N,): the gaps as a tensor
    places: Tensor  # (N,): 0 to N - 1
    middles: Tensor  # (N,): the step in the middle of each interval
    fading: Tensor  # (N + 1, 1): a guess at the share of an error that is left at each node
    nearest: Tensor  # the node that is nearest to each step of the horizon
    choices: Tensor  # the holds that may be ordered, longest first. Each ends on a node
    allowed: Tensor  # (H + 1,): the nearest of those
    rounded_up: Tensor  # (H + 1,): the shortest of those that is no shorter
    mean_lengths: Tensor  # (H + 1,): with the steps that lost messages add
    from_nodes: Tensor  # (F, H + 1): from values at the first F nodes to their mean where each hold really ends
    from_holds: Tensor  # (holds, H + 1): from values for the controller's holds to those for any

    @property
    def resting_holds(self) -> int:
        """The most that a horizon spans."""
        return SCHEDULED_HOLDS if self.scheduled else RESTING_HOLDS

    @property
    def holds(self) -> int:
        """K, the most that a plan has."""
        return self.resting_holds + SPARE_HOLDS + self.pieces - 1

    def means(self, rows: Rows) -> Tensor:
        """Return those ``(S, N, k)`` of a signal over each interval."""
        if rows.values.shape[1] == 1:
            return rows.values.expand(-1, len(self.gaps), -1)
        sums = pad(rows.span(0, sum(self.gaps)).cumsum(1), (0, 0, 1, 0))
        return sums[:, self.steps].diff(dim=1) / self.lengths[:, None]


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def nodes(holds: tuple[int, ...], link: Link, scheduled: bool, pieces: int, device: torch.device) -> Nodes:
    """Return the nodes for a controller's holds, which come longest first."""
    longest, shortest, choices = holds[0], holds[-1], np.array(holds[::-1])
    if scheduled:
        choices = np.union1d(choices, np.arange(longest, shortest - 1, -math.ceil(longest / SCHEDULED_ENDS)))
        later = np.geomspace(longest, horizon(longest), max(SCHEDULED_NODES - len(choices), 4 * LATER_NODES) + 1)
        # The nearest of them take every step.
        later = np.maximum(later, longest + np.arange(len(later)))
    else:
        later = np.linspace(longest, RESTING_HOLDS * longest, max(NODES - len(choices), LATER_NODES) // 2 * 2 + 1)
    early = spaced_holds(1, shortest, EARLY_NODES)
    steps = np.unique([0, *early, *choices, longest + link.longest, *later.round().astype(int)])

    lengths, reached = np.arange(longest + 1), steps[steps <= longest + link.longest]
    tables = {
        "steps": steps,
        "lengths": np.diff(steps).astype(float),
        "places": np.arange(len(steps) - 1),
        "middles": (steps[:-1] + steps[1:] - 1) // 2,
        "fading": np.exp(-2 * steps / longest)[:, None],
        "nearest": _nearest(steps, np.arange(steps[-1] + 1)),
        "choices": choices[::-1],
        "allowed": choices[_nearest(choices, lengths)],
        "rounded_up": choices[np.searchsorted(choices, lengths)],
        "mean_lengths": lengths + float(link.overrun),
        "from_nodes": sum(chance * _interpolation(reached, lengths + late) for late, chance in enumerate(link.odds)),
        "from_holds": _interpolation(np.array(holds[::-1]), lengths)[::-1],
    }
    tensors = {name: torch.tensor(np.array(table), device=device) for name, table in tables.items()}
    return Nodes(scheduled, pieces, np.diff(steps).tolist(), **tensors)


def _nearest(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the place among the rising ``known`` that is nearest to each of the ``wanted``."""
    return np.searchsorted((known[:-1] + known[1:]) / 2, wanted)


def _interpolation(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the weights ``(known, wanted)`` of linear interpolation."""
    return np.stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
