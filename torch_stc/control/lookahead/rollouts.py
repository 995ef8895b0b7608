"""Rollouts of many (state, hold) options at once, each with its derivative by the input."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation import Predictor
from ...estimation.prediction import disturbed
from ..link import Link
from ..situation import Situation


class Rollouts(NamedTuple):
    """Rollouts of R options. Their T steps lie end to end: all first steps, then all second steps, and so on."""

    input: Tensor  # (R, p), unit inputs
    mean: Tensor  # (T, n)
    covariance: Tensor  # (T, n, n)
    sensitivity: Tensor  # (T, n, p): of the mean, to the unit input
    silent: Tensor | None = None  # (T,): under a window, the chance that the node has not woken yet


class RolloutIndex:
    """Where each option's steps lie among the T, for S states and H holds that come longest first.

    Attributes:
        running: How many options are still going at each step. They are the first ones.
        owner: The option of each step, ``(T,)``.
        steps: Each option's steps, with its last repeated as padding, ``(R, longest)``.
        odds: The chance that each of those happens, ``(R, longest)``.
        ends: The step at which each option ends after each overrun, ``(G, R)``.
        end_steps: How many steps that is, ``(G R,)``.
        end_odds: The chance of each overrun, ``(G, 1)``.
        holds: Each option's hold as it is ordered, ``(R,)``.
        lengths: Its mean length with the overruns, ``(R,)``.
    """

    def __init__(self, holds: Sequence[int], count: int, link: Link, like: Tensor) -> None:
        longest = holds[0] + link.longest
        self.running = [count * sum(hold + link.longest > done for hold in holds) for done in range(longest)]
        rows = torch.arange(self.running[0], device=like.device)
        self.holds = rows.new_tensor(holds).repeat_interleave(count)
        self.lengths = self.holds.double() + link.overrun
        self.owner = torch.cat([rows[:running] for running in self.running])

        firsts, done = rows.new_tensor([0, *self.running]).cumsum(0), torch.arange(longest, device=like.device)
        self.steps = firsts[done.minimum(self.holds[:, None] + link.longest - 1)] + rows[:, None]
        at_least = like.new_tensor([sum(link.odds[overrun:]) for overrun in range(link.longest + 2)])
        self.odds = at_least[(done + 1 - self.holds[:, None]).clamp(0, link.longest + 1)]
        self.ends = firsts[self.holds - 1 + done[: link.longest + 1, None]] + rows
        self.end_steps = (self.holds + done[: link.longest + 1, None]).flatten()
        self.end_odds = like.new_tensor(link.odds)[:, None]

    def ages(self) -> Tensor:
        """Return how many steps after the decision each of the T steps ends."""
        return torch.repeat_interleave(self.holds.new_tensor(self.running)) + 1

    def roll(self, predictor: Predictor, situation: Situation, unit: Tensor, input: Tensor) -> Rollouts:
        """Hold each option's input, given in both units ``(R, p)``, from its situation."""
        starts = situation.belief
        mean, covariance, load = starts[:3]
        drift_covariance = None if starts.drift is None else predictor.drift(starts.drift)
        input, n = input if load is None else input + load, mean.shape[1]
        sensitivity = mean.new_zeros(len(mean), n, input.shape[1])
        steps = []
        for step, count in enumerate(self.running):
            if count < len(mean):
                mean, covariance, input, sensitivity = (
                    mean[:count],
                    covariance[:count],
                    input[:count],
                    sensitivity[:count],
                )
                drift_covariance = None if drift_covariance is None else drift_covariance[:count]
            acting = disturbed(input, situation.disturbance(step)) if predictor.matcher.disturbances else input
            mean, covariance, jacobian = predictor(mean, covariance, acting, drift_covariance)
            sensitivity = torch.baddbmm(jacobian[..., n:], jacobian[..., :n], sensitivity)
            steps.append((mean, covariance, sensitivity))
        mean, covariance, sensitivity = map(torch.cat, zip(*steps, strict=True))
        return Rollouts(unit, mean, covariance[:, :n, :n], sensitivity * predictor.input_range)

    def merge(self, better: Tensor, new: Rollouts, old: Rollouts) -> Rollouts:
        """Return the ``new`` rollouts of the options ``(R,)`` that are better, and the ``old`` ones of the rest."""
        steps = better[self.owner]
        masks = better[:, None], steps[:, None], steps[:, None, None], steps[:, None, None]
        merged = Rollouts(*map(torch.where, masks, new[:4], old[:4]))
        if new.silent is None or old.silent is None:
            return merged
        return merged._replace(silent=torch.where(steps, new.silent, old.silent))
