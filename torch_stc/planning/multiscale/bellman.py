"""The default planner's value iteration, for the average cost per step over holds of different lengths."""

from __future__ import annotations

import torch
from torch import Tensor

from ...control.policies.receding.backup import Backup
from ...control.policies.receding.value import Value
from ...control.rbf import LeastSquares
from ..value_iteration import iterate

RIDGE = 1e-2
SWEEPS = 20
# Far round a turn, a decision looks only one hold ahead. A fit that is too low then makes waiting look free, and
# the plant can stall. So each of its targets is raised by a multiple of the fit's relative error nearby.
MARGIN = 3.0
LARGEST_MARGIN = 0.3
# In stage costs. Without this cap the margins would compound without end on a slow plant.
LARGEST_SURCHARGE = 2.0
BREACH_TIE = 2e-3


class Bellman:
    """Solves V(x) = min over options of E[stage cost − rate × hold + V(next)] at fixed sample states.

    ``rate`` is the cost per step at rest, so V is the extra cost of starting elsewhere, plus a constant.

    Args:
        value: The function to fit, in place.
        errors: The samples' unit errors ``(S, n)``. The first is the equilibrium.
        covariance: The covariance of the unit error that each decision starts from, ``(n, n)``.
        swings: Whether the value is to decide a swing-up.
    """

    def __init__(self, value: Value, errors: Tensor, covariance: Tensor, *, swings: bool) -> None:
        assert value.remainder is not None
        self._value, self._remainder, self._base = value, value.remainder, value.base(errors)
        self._fit = LeastSquares(value.remainder, errors, RIDGE)
        self._rest_base = value.base(errors[:1], covariance[None])
        self._rest_features = value.remainder.expected_features(value.inside(errors[:1]), covariance[None])
        self.rate, self._swings = errors.new_zeros(()), swings

    def values(self) -> Tensor:
        """Return V at the samples, ``(S,)``."""
        return self._value.combine(self._base, self._fit.features @ self._remainder.weights)

    def solve(self, options: Backup) -> None:
        """Sweep the value, with the options' inputs as they are."""
        value, odds, lengths = self._value, options.overrun_odds[..., None], options.lengths
        stage, (mean, covariance) = options.stage_costs(), options.ends()
        base_ahead, floor = value.base(mean, covariance), self._base[0]
        # Only the options that keep the limits count, or else those that come nearest to it.
        breaches = options.breaches()
        barred = breaches > breaches.amin(0) + BREACH_TIE

        def backup(remainder_ahead: Tensor) -> Tensor:
            ahead = (value.combine(base_ahead, remainder_ahead).unflatten(0, (len(odds), -1)) * odds).sum(0)
            at_rest = value.combine(self._rest_base, self._rest_features @ self._remainder.weights)
            totals = (stage + ahead - at_rest).nan_to_num(torch.inf, torch.inf).masked_fill(barred, torch.inf)
            self.rate = (totals[:, 0] / lengths[:, 0]).min()
            extra, best = (totals - self.rate * lengths).min(0, keepdim=True)
            if not self._swings:
                return value.split(extra[0] + floor, self._base)
            miss = self._fit.local_error(value.split(extra[0] + floor, self._base))[:, 0]
            paid = (stage - self.rate * lengths).gather(0, best).nan_to_num(0)
            margin = ((MARGIN * miss).clamp_max(LARGEST_MARGIN) * extra).minimum(LARGEST_SURCHARGE * paid)
            return value.split((extra + margin.nan_to_num(0).clamp_min(0))[0] + floor, self._base)

        iterate(self._remainder, self._fit, (value.inside(mean), covariance), backup, SWEEPS)
