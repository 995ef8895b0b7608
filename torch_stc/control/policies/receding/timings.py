"""The sequences of holds that a decision compares: a few to begin with, and then those near the best so far.

Each is a table ``(S, C, K)`` of C sequences of K lengths. Holds that are not needed otherwise are the resting one.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .nodes import Nodes

# The first hold of an opening is the resting one times such a share. After those near it, the resting hold follows.
NEAR_SHARES = (1.0, 1.3, 0.8)
SHARES = (0.6, 0.35, 0.2, 0.1, 0.05, 0.02)
# After a shorter one come so many times its length, before the resting hold takes over.
FOLLOWERS = ((), (1,), (2, 4), (1, 1, 1, 2))
# The pieces of one message may also grow by these factors.
GROWTHS = (1.0, 1.3, 1.7)
# A neighbour has one hold longer or shorter by these shares, and by at least a step.
NUDGES = (0.12, 0.4)
# Or it has one hold cut in two at these shares.
CUTS = (0.25, 0.5, 0.8)


def openings(nodes: Nodes, resting: Tensor) -> Tensor:
    """Return the periodic sequence of the resting holds ``(S,)``, and then some that begin with shorter ones."""
    return _allowed(nodes, _opening_shares(nodes.holds, nodes.pieces, resting.device) * resting[:, None, None])


def neighbours(nodes: Nodes, holds: Tensor, resting: Tensor, reach: int) -> Tensor:
    """Return a sequence ``(S, K)`` itself, and then those that differ from it within its first ``reach`` holds."""
    count = holds.shape[1]
    known = torch.cat([holds, resting[:, None], torch.ones_like(holds[:, :1])], 1).double()
    return _allowed(nodes, (known @ _edits(count, reach, holds.device)).unflatten(1, (-1, count)))


def beginning_with(nodes: Nodes, firsts: Tensor, holds: Tensor, resting: Tensor) -> Tensor:
    """Return for each of some first holds ``(H,)`` a few ways to go on, ``(S, H, J, K)``.

    They are those of the openings, and the later holds of a sequence ``(S, K)``.
    """
    first, rest, count = firsts.double()[:, None], resting.double()[:, None, None], holds.shape[1]
    tails = [holds[:, None, 1:].double().expand(-1, len(firsts), -1)]
    tails.append(holds[:, None, :-1].double() - first * (torch.arange(count - 1, device=first.device) == 0))
    for followers in FOLLOWERS:
        factors = first.new_tensor([*followers, *[torch.inf] * (count - 1 - len(followers))])
        tails.append((first * factors).minimum(rest))
    later = torch.stack(tails, 2)
    return _allowed(nodes, torch.cat([first[:, None].expand_as(later[..., :1]), later], 3))


def put_off(nodes: Nodes, holds: Tensor, earliest: Tensor) -> Tensor:
    """Return sequences with each hold lengthened until its message may come, which is at the steps ``(S, k)``."""
    lengths, time = list(holds.unbind(2)), torch.zeros_like(holds[..., 0])
    for place, first_step in enumerate(earliest.T[: len(lengths)]):
        least = nodes.rounded_up[(first_step[:, None] - time).clamp(0, len(nodes.rounded_up) - 1)]
        lengths[place] = lengths[place].maximum(least)
        time = time + lengths[place]
    return torch.stack(lengths, 2)


def _allowed(nodes: Nodes, lengths: Tensor) -> Tensor:
    return nodes.allowed[lengths.round().long().clamp(0, len(nodes.allowed) - 1)]


@lru_cache
def _opening_shares(count: int, pieces: int, device: torch.device) -> Tensor:
    shares = [[first] + [1.0] * (count - 1) for first in NEAR_SHARES]
    for share in SHARES:
        growing = [[growth**place for place in range(1, pieces - 1)] for growth in GROWTHS] * (pieces > 3)
        for followers in (*FOLLOWERS, *growing):
            shorter = [min(share * factor, 1.0) for factor in (1, *followers)]
            shares.append(shorter + [1.0] * (count - len(shorter)))
    with torch.inference_mode(False):
        return torch.tensor(shares, dtype=torch.float64, device=device)


@lru_cache
def _edits(count: int, reach: int, device: torch.device) -> Tensor:
    """Return the linear map from (K holds, the resting hold, 1) to C sequences, ``(K + 2, C K)``."""
    *holds, resting, one = np.eye(count + 2)
    # The first message may be put off for as long as at rest, with the second where it was.
    sequences = [holds, [resting, holds[0] + holds[1] - resting, *holds[2:]]]
    for place in range(reach):
        before, (own, following), after = holds[:place], holds[place : place + 2], holds[place + 2 :]
        for change in (sign * (share * own + 0.5 * one) for share in NUDGES for sign in (1, -1)):
            sequences.append([*before, own + change, following, *after])
            sequences.append([*before, own + change, following - change, *after])
        sequences += [[*before, share * own, (1 - share) * own, following, *after][:count] for share in CUTS]
        sequences.append([*before, own + following, *after, resting])
        sequences.append([*before, following, *after, resting])
    with torch.inference_mode(False):
        return torch.tensor(np.array(sequences).reshape(-1, count + 2).T.copy(), device=device)
