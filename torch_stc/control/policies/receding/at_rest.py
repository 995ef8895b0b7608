"""What the linear-quadratic design knows of a plant at rest, under the drift of the load that its run has measured."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.module import Float64Module
from ....estimation import Belief, Predictor
from ....estimation.estimator import first_inputs
from ....estimation.maps import CovarianceMap
from ...objective import Objective
from .value import LQRGains, Value


class EstimationCost(Float64Module):
    """What the filter's covariance costs, for L drifts and H holds, over the d entries of a belief.

    A message does not end all uncertainty. After a short hold on a slow plant it ends hardly any, and a plan that
    overlooked this would keep sending to put off the same cost. So the cost to go of a belief is V(mean) + tr(W Σ),
    where Σ is the covariance at the newest reading.

    Args:
        drifts: ``(L,)``.
        weights: W, less the curvature of V that a plan already pays, ``(L, d, d)``.
        steady: The filter's covariance at rest, ``(L, d, d)``.
        maps: Each hold's ``CovarianceMap``, ``(3, H, L, d, d)``.
        forms: The cost to go of the unit error under the best hold, ``(L, n + 1, n + 1)``.
    """

    drifts: Tensor
    weights: Tensor
    steady: Tensor
    maps: Tensor
    forms: Tensor

    def __init__(self, drifts: Tensor, weights: Tensor, steady: Tensor, maps: Tensor, forms: Tensor) -> None:
        super().__init__()
        self._register(drifts=drifts, weights=weights, steady=steady, maps=maps, forms=forms)

    def index(self, drift: Tensor) -> Tensor:
        """Return the place ``(S,)`` of the planned drift that is nearest to each of ``(S,)``."""
        return (drift.log()[:, None] - self.drifts.log()).abs().argmin(1)

    def of_covariance(self, filtered: Tensor, index: Tensor) -> Tensor:
        return (self.weights[index] * filtered).sum((-2, -1)).nan_to_num(torch.inf, torch.inf).clamp_min(0)


class AtRest(NamedTuple):
    """Of S plants."""

    drift_index: Tensor  # (S,): its place among those that are planned for
    drift: Tensor | None  # (S,)
    form: Tensor  # (S, n + 1, n + 1): the cost to go of the unit error
    covariance: Tensor  # (S, d, d): that decisions start from
    filter_costs: Tensor  # (S, 2, holds): what each hold adds to the cost of the filter's covariance, now and at rest


class RestingTables:
    """Looks that up. Without ``tables`` there is no filter, and every decision starts from the same covariance."""

    def __init__(
        self, objective: Objective, predictor: Predictor, value: Value, lqr: LQRGains, tables: EstimationCost | None
    ) -> None:
        self._tables, self._form, self._holds = tables, value.forms[0], len(lqr.holds)
        self._planned_drift = predictor.planned_drift
        if tables is not None:
            state, input = objective.state(lqr.error), objective.inputs.from_unit(lqr.input)
            lag = len(first_inputs(predictor, objective.task))
            self._covariances = predictor.step_map(state, input, tables.drifts).repeated(lag)(tables.steady)

    def __call__(self, belief: Belief) -> AtRest:
        tables, count = self._tables, len(belief.state)
        if tables is None:
            index, nothing = self._form.new_zeros(count, dtype=torch.int64), self._form.new_zeros(count, 2, self._holds)
            return AtRest(index, None, self._form.expand(count, -1, -1), belief.covariance, nothing)
        index = tables.index(
            self._form.new_full((count,), self._planned_drift) if belief.drift is None else belief.drift
        )
        steady = tables.steady[index]
        filtered = torch.stack([steady if belief.filtered is None else belief.filtered, steady])[:, None]
        after = CovarianceMap(*tables.maps[:, :, index])(filtered)
        added = tables.of_covariance(after, index) - tables.of_covariance(filtered, index)
        return AtRest(
            index, tables.drifts[index], tables.forms[index], self._covariances[index], added.permute(2, 0, 1)
        )
