"""What a filter's innovations say about a change of the plant: their score, and its Fisher information.

The filter carries the derivative of its estimate by each of q parameters of the change. Its gains are taken as fixed,
so a load that it has taken up explains nothing more. This is the local approach of Basseville and Nikiforov (1993).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..dynamics.local_model import Step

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


class Scorer(NamedTuple):
    """Some parameters of a change. The first p + 1 are the log gains and the log speed."""

    regressors: Regressors
    size: int  # q
    p: int
    relative_error: float  # of the model, in any move that it predicts. It bounds what a single reading can tell

    def score(self, slopes: Tensor, weights: Tensor, misses: Tensor, variances: Tensor, telling: Tensor) -> Score:
        """Return that of one sensor's readings, from each mode's weight, miss and variance ``(S, modes)``."""
        slopes = slopes.nan_to_num(0, 0, 0)
        variances = variances + self.relative_error**2 * slopes[:, : self.p + 1].square().sum(1, keepdim=True)
        misses = torch.where(telling[:, None], misses, 0.0)
        joint = weights.log() + log_density(misses, variances)
        precisions = joint.softmax(1) * (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * variances + misses**2)
        miss = (precisions * misses).sum(1) / precisions.sum(1)
        facts = joint.logsumexp(1), miss, precisions.sum(1)
        log_likelihood, miss, precision = (torch.where(telling, fact.nan_to_num(0, 0, 0), 0.0) for fact in facts)
        return Score(log_likelihood, slopes, miss, precision)


def log_density(miss: Tensor, variance: Tensor) -> Tensor:
    """Return that of the Student's t with this squared scale, up to a constant."""
    return -(variance.log() + (DEGREES_OF_FREEDOM + 1) * (miss**2 / (DEGREES_OF_FREEDOM * variance)).log1p()) / 2
