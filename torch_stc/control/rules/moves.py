"""Under a ``move_cost``: an input stays where it is until moving it would have paid the price.

Keeping an input that should change by δ costs about G δ² more over the hold. These regrets add up for as long as the
wanted change keeps its sign, and the input moves once they reach the price. So a large change is made at once, a small
one that lasts is made in the end, and one that only follows noise is never made.

The controller's input is the steady one plus a correction, which a later move must take back. Where the correction is
not worth that, the move goes to the steady input. Otherwise each move would call for the next.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.module import Float64Module

# The steady input must lie at least this share of the way to the wanted one.
LEAST_SHARE = 0.25


class MoveRule(Float64Module):
    """The rule for p inputs.

    Args:
        prices: Of a move, ``(p,)``.
        holds: H of them, longest first. A hold between two takes the shorter one's G.
        curvatures: G for each, in the units of the inputs, ``(H, p)``.
        resting: The input at the planned equilibrium, ``(p,)``.
    """

    prices: Tensor
    holds: Tensor
    curvatures: Tensor
    resting: Tensor

    def __init__(self, prices: Tensor, holds: Tensor, curvatures: Tensor, resting: Tensor) -> None:
        super().__init__()
        self._register(prices=prices, holds=holds, curvatures=curvatures, resting=resting)

    def forward(
        self, wanted: Tensor, steady: Tensor, held: Tensor, hold: Tensor, regrets: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the inputs ``(S, p)`` to order for holds ``(S,)``, and the new signed sums of ``regrets``."""
        change, curvature = wanted - held, self.curvatures[(self.holds[:-1] > hold[:, None]).sum(1)]
        regrets = torch.where(regrets * change > 0, regrets, 0.0) + curvature * change * change.abs()
        stays = regrets.abs() < self.prices
        correction = wanted - steady
        settles = (curvature * correction**2 < self.prices) & ((steady - held) * change > change**2 * LEAST_SHARE)
        return torch.where(stays, held, torch.where(settles, steady, wanted)), regrets * stays
