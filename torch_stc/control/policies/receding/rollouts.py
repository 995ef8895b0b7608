"""Rollouts of many (state, hold) options at once, each with its derivative by the input."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.batches import take
from ....estimation import Predictor
from ....estimation.maps import Affine
from ....estimation.prediction import disturbed
from ....estimation.silence import linearisations
from ...link import Link
from ...situation import Situation

# Two nodes lie at most this share of their age apart.
WIDEST_GAP = 0.25
# Options that have ended are carried along until there are so many. Dropping fewer takes longer than it saves.
MOST_ENDED = 100


class Rollouts(NamedTuple):
    """Rollouts of R options. Their T nodes, the steps at which costs are taken, lie in the order of time."""

    input: Tensor  # (R, p), unit inputs
    mean: Tensor  # (T, n)
    covariance: Tensor  # (T, n, n)
    sensitivity: Tensor  # (T, n, p): of the mean, to the unit input
    silent: Tensor | None = None  # (T,): under a window, the chance that the node has not woken yet


class RolloutIndex:
    """Where each option's nodes lie among the T, for S states and H holds that come longest first.

    Args:
        holds: Those.
        count: S.
        link: Lengthens them.
        like: Gives the device.
        spacing: As for ``linearisations``.
        every_step: Whether each step must be a node. Otherwise, with a ``spacing``, later ones lie farther apart.

    Attributes:
        running: How many options are still going at each node. They are the first ones.
        owner: The option of each node, ``(T,)``.
        steps: Each option's nodes, with its last repeated as padding, ``(R, longest)``.
        odds: For how many steps each of those stands on average, ``(R, longest)``.
        ends: The node at which each option ends after each overrun, ``(G, R)``.
        end_steps: How many steps that is, ``(G R,)``.
        end_odds: The chance of each overrun, ``(G, 1)``.
        lengths: Each option's mean steps with the overruns, ``(R,)``.
    """

    def __init__(
        self,
        holds: Sequence[int],
        count: int,
        link: Link,
        like: Tensor,
        spacing: float = 0.0,
        *,
        every_step: bool = True,
    ) -> None:
        nodes, weights, ends = _nodes(tuple(holds), link, every_step or not spacing)
        self._nodes, self._starts = nodes.tolist(), set(linearisations(nodes.tolist(), spacing))
        last = ends[-1].repeat(count)
        running, rows = count * (ends[-1] >= np.arange(len(nodes))[:, None]).sum(1), np.arange(len(last))
        firsts, self.running = running.cumsum() - running, running.tolist()

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(like.device)

        self.owner = tensor(np.arange(running.sum()) - firsts.repeat(running))
        self.steps = tensor(firsts[np.minimum(np.arange(len(nodes)), last[:, None])] + rows[:, None])
        self.odds = tensor(weights.repeat(count, 0))
        self.ends = tensor(firsts[ends.repeat(count, 1)] + rows)
        self.end_steps = tensor(nodes[ends.repeat(count, 1)].ravel())
        self.end_odds = like.new_tensor(link.odds)[:, None]
        self.lengths = tensor(np.repeat(holds, count) + link.overrun)

    def roll(self, predictor: Predictor, situation: Situation, unit: Tensor, input: Tensor) -> Rollouts:
        """Hold each option's input, given in both units ``(R, p)``, from its situation."""
        starts, n = situation.belief, predictor.n
        state, covariance, load = starts[:3]
        drift_covariance = None if starts.drift is None else predictor.drift(starts.drift)
        input = input if load is None else input + load
        # Each belief's mean and its derivatives by the input. The mean counts from where the model was linearised.
        columns = state.new_zeros(len(state), predictor.size, 1 + predictor.p)
        reached, origins, covariances, done = list[Tensor](), list[Tensor](), list[Tensor](), 0
        for node, count in zip(self._nodes, self.running, strict=True):
            if done in self._starts:
                if done:
                    state = state[:count] + columns[:count, :n, 0]
                    columns, covariance = pad(columns[:count, :, 1:], (1, 0)), covariance[:count]
                acting = disturbed(input, situation.disturbance(done))[:count]
                drifting = None if drift_covariance is None else drift_covariance[:count]
                one, powers = predictor.affine(state, covariance, acting, drifting), dict[int, Affine]()
                going = count
            if going - count > MOST_ENDED:
                columns, covariance, one, going = columns[:count], covariance[:count], take(one, slice(count)), count
                powers = {steps: take(power, slice(count)) for steps, power in powers.items()}
            flow, change, noise = one.repeated(node - done, powers)
            columns, done = torch.baddbmm(change, flow, columns), node
            covariance = torch.baddbmm(noise, torch.bmm(flow, covariance), flow.mT)
            for parts, part in ((reached, columns), (origins, state), (covariances, covariance)):
                parts.append(part if count == part.shape[0] else part[:count])
        columns = torch.cat(reached)[:, :n]
        mean, sensitivity = torch.cat(origins) + columns[..., 0], columns[..., 1:] * predictor.input_range
        return Rollouts(unit, mean, torch.cat(covariances)[:, :n, :n], sensitivity)

    def merge(self, better: Tensor, new: Rollouts, old: Rollouts) -> Rollouts:
        """Return the ``new`` rollouts of the options ``(R,)`` that are better, and the ``old`` ones of the rest."""
        steps = better[self.owner]
        masks = better[:, None], steps[:, None], steps[:, None, None], steps[:, None, None]
        merged = Rollouts(*map(torch.where, masks, new[:4], old[:4]))
        if new.silent is None or old.silent is None:
            return merged
        return merged._replace(silent=torch.where(steps, new.silent, old.silent))


@lru_cache(maxsize=64)
def _nodes(holds: tuple[int, ...], link: Link, every_step: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the steps that are nodes, each hold's weights on them, and its last node after each overrun.

    The weights sum a cost over all steps, if it is linear between the nodes.
    """
    ends = np.arange(link.longest + 1)[:, None] + holds
    nodes = [1]
    for end in np.unique(ends).tolist():
        while nodes[-1] < end:
            parts = math.ceil((end - nodes[-1]) / (1 if every_step else max(int(nodes[-1] * WIDEST_GAP), 1)))
            nodes.append(nodes[-1] + (end - nodes[-1]) // parts)
    gaps, places = np.diff(nodes, prepend=0), np.searchsorted(nodes, ends)
    reaches = np.einsum("g,ghj->hj", link.odds, places[..., None] >= np.arange(len(nodes)))
    weights = reaches * (gaps + 1) / 2
    weights[:, :-1] += (reaches * (gaps - 1) / 2)[:, 1:]
    return np.array(nodes), weights, places
