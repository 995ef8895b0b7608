"""What a filter's innovations say about a change of the plant: their score, and its Fisher information.

The filter carries the derivative of its estimate by each of q parameters of the change. Its gains are taken as fixed,
so a load that it has taken up explains nothing more. This is the local approach of Basseville and Nikiforov (1993).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..dynamics.first_order import Step
from .prediction import accumulated

# Of the Student's t that an innovation is taken to follow in each mode.
DEGREES_OF_FREEDOM = 4.0

# From states (S, n), acting inputs and the model there, to the derivative of the next states by the change, (S, n, q).
Regressors: TypeAlias = Callable[[Tensor, Tensor, Step], Tensor]


class Score(NamedTuple):
    """Of one sensor's readings in S runs. All are zero where it told nothing."""

    log_likelihood: Tensor  # (S,)
    slopes: Tensor  # (S, q): of the expected reading
    miss: Tensor  # (S,)
    precision: Tensor  # (S,): the score is precision × miss × slopes


class Scorer:
    """Follows a filter.

    Args:
        regressors: What each parameter does in one step. The first p + 1 are the log gains and the log speed.
        p: The number of inputs.
        relative_error: Of the model, in any move that it predicts. It bounds what a single reading can tell.
        report: Takes each ``Score``.
    """

    def __init__(self, regressors: Regressors, p: int, relative_error: float, report: Callable[[Score], None]) -> None:
        self._regressors, self._p, self._relative_error, self._report = regressors, p, relative_error, report
        self._sensitivity: Tensor | None = None

    def advance(self, state: Tensor, input: Tensor, step: Step, flow: Tensor, steps: int) -> None:
        """Let steps pass, each with the map ``flow`` of the state and the load."""
        added = torch.nn.functional.pad(self._regressors(state, input, step), (0, 0, 0, self._p))
        if self._sensitivity is not None:
            added = torch.baddbmm(added, flow, self._sensitivity)
        if steps > 1:
            before = 0.0 if self._sensitivity is None else self._sensitivity
            added = before + accumulated(flow, added - before, steps)
        self._sensitivity = added

    def score(self, index: int, weights: Tensor, misses: Tensor, variances: Tensor, telling: Tensor) -> None:
        """Report one sensor's readings from each mode's weight, miss and variance ``(S, modes)``."""
        if self._sensitivity is None:
            return
        slopes = self._sensitivity[:, index].nan_to_num(0, 0, 0)
        variances = variances + self._relative_error**2 * slopes[:, : self._p + 1].square().sum(1, keepdim=True)
        misses = torch.where(telling[:, None], misses, 0.0)
        joint = weights.log() + log_density(misses, variances)
        precisions = joint.softmax(1) * (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * variances + misses**2)
        miss = (precisions * misses).sum(1) / precisions.sum(1)
        facts = joint.logsumexp(1), miss, precisions.sum(1)
        log_likelihood, miss, precision = (torch.where(telling, fact.nan_to_num(0, 0, 0), 0.0) for fact in facts)
        self._report(Score(log_likelihood, slopes, miss, precision))

    def correct(self, index: int, weights: Tensor, gains: Tensor) -> None:
        """Take in that one reading was used, with each mode's weight ``(S, modes)`` and gain ``(S, modes, d)``."""
        if self._sensitivity is not None:
            self._sensitivity = self._sensitivity - (weights[:, None] @ gains).mT * self._sensitivity[:, None, index]


def log_density(miss: Tensor, variance: Tensor) -> Tensor:
    """Return that of the Student's t with this squared scale, up to a constant."""
    return -(variance.log() + (DEGREES_OF_FREEDOM + 1) * (miss**2 / (DEGREES_OF_FREEDOM * variance)).log1p()) / 2
