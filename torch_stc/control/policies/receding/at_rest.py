"""What the linear-quadratic design knows of a plant at rest, under the drift of the load that its run has measured."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....estimation import Belief, Predictor
from ....estimation.covariance import CovarianceMap
from ....estimation.estimator import first_inputs
from ...objective import Objective
from ..lookahead import EstimationCost, LQRGains, Value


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
