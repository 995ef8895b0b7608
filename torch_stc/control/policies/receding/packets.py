"""A message that carries K pieces of a plan.

The search is the same, with pieces in the place of holds. But the path of the mean no longer depends on when the
message comes, as long as that is before the K-th piece ends, at T. So the first message costs

    min over h ≤ T of  price + spread(h) − ρ h,

its pieces cost only their moves, and each later piece also costs its share of a message.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ....task import Task
from ...link import Link
from .linear_model import Path
from .nodes import Nodes

# One piece in so many is left to the window, since a reading goes on moving after the input has settled.
FOR_THE_WINDOW = 4
# A piece of the first message costs this share of a later one, so that none is sent for nothing.
FAINT = 0.05


def planned_pieces(task: Task) -> int:
    """Return K."""
    return task.segments - task.wake * (task.segments // FOR_THE_WINDOW)


def of_pieces(link: Link, pieces: int, sent: Tensor) -> Tensor:
    """Return what the pieces after the first cost ``(S, C)``, given which of them are ``sent``, ``(S, C, J)``."""
    shares = torch.ones_like(sent[0, 0], dtype=torch.float64)
    shares[: pieces - 1] = FAINT
    return sent.double() @ (link.move + shares * (of_a_later_piece(link, pieces) - link.move))


def of_a_later_piece(link: Link, pieces: int) -> float:
    """Return its cost: a move, and its share of a message."""
    return link.move + (link.price - link.move) / pieces


def packed(nodes: Nodes, path: Path, of_the_message: Tensor) -> tuple[Tensor, Tensor]:
    """Return the unit inputs ``(S, s, p)`` of a path's first K pieces, and the hold ``(S,)``.

    The table ``(S, H + 1)`` has what the message costs at each step. Of equal ones the later wins.
    """
    changes = torch.nn.functional.pad((path.inputs.diff(dim=1) != 0).any(2), (1, 0)).cumsum(1)
    carried = changes < nodes.pieces
    last_start = (changes < changes.amax(1, keepdim=True).clamp_max(nodes.pieces - 1)).sum(1, keepdim=True)
    steps = torch.arange(int(nodes.steps[last_start].max()) + 1, device=changes.device)
    intervals = (torch.searchsorted(nodes.steps, steps, right=True) - 1).minimum(last_start)
    too_late = nodes.choices > nodes.steps[carried.sum(1, keepdim=True)].clamp_min(nodes.choices[-1])
    hold = nodes.choices[of_the_message[:, nodes.choices].masked_fill(too_late, torch.inf).argmin(1)]
    return path.inputs.take_along_dim(intervals[..., None], 1), hold
