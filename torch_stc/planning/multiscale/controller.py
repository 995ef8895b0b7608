"""The default controller: a search over one hold, up to the cost to go."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core.tensors import chunk_size, identity
from ...dynamics.first_order import FirstOrderMatcher
from ...dynamics.posterior import Posterior
from ...task import Task
from ..controller import Controller
from ..rbf import RBF
from .lookahead import Lookahead
from .value import Value


class LookaheadController(Controller, kind="lookahead"):
    """Chooses input and hold together, by looking one hold ahead to the cost to go."""

    matcher: FirstOrderMatcher
    _gains: Tensor
    _rest: Tensor

    def __init__(
        self,
        task: Task,
        matcher: FirstOrderMatcher,
        value: Value,
        *,
        holds: tuple[int, ...],
        rate: float,
        gains: Tensor,
        rest: Tensor,
    ) -> None:
        super().__init__(task)
        self.matcher, self.value, self.holds, self.rate = matcher, value, holds, rate
        self._register(_gains=gains, _rest=rest)

    def decide(self, state: Tensor) -> tuple[Tensor, Tensor]:
        size = chunk_size(sum(self.holds) * 8 * state.shape[1], state.device)
        inputs, holds = zip(*map(self._search, state.split(size)), strict=True)
        return torch.cat(inputs), torch.cat(holds)

    @torch.inference_mode()
    def _search(self, state: Tensor) -> tuple[Tensor, Tensor]:
        linear = self.linear_inputs(self.objective.unit_error(state))[:, None]
        coarse = self.coarse_inputs()[None, 1:, None].expand(len(linear), -1, len(state), -1)
        starts = torch.cat([linear, coarse], 1)
        holds = [hold for hold in self.holds for _ in range(starts.shape[1])]
        # Linearising at the mean halves the time to decide, and differs only at second order in the spread.
        options = Lookahead(self.matcher.at_mean, self.objective, self.value, state, holds, starts.flatten(0, 1))
        inputs, totals = options.finish()
        total, best = (totals - self.rate * options.holds).min(0, keepdim=True)
        unit = inputs.take_along_dim(best[..., None], 0)[0]
        hold = torch.where(total.isfinite(), options.holds.gather(0, best), torch.nan)[0]
        return self.objective.inputs.from_unit(unit), hold

    def linear_inputs(self, error: Tensor) -> Tensor:
        """Return each hold's LQR input ``(H, S, p)`` for unit errors ``(S, n)``."""
        return (error @ self._gains[..., :-1].mT + self._gains[:, None, :, -1]).clamp(-1, 1)

    def coarse_inputs(self) -> Tensor:
        """Return the resting input, and that with each entry at each of its limits, ``(2p + 1, p)``."""
        rest = self._rest[-self._gains.shape[1] :]
        axes = 2 * identity(rest)
        return torch.cat([rest[None], rest + axes, rest - axes]).clamp(-1, 1)

    def cost_to_go(self, state: Tensor) -> Tensor:
        errors = torch.cat([self._rest[None, : state.shape[1]], self.objective.unit_error(state)])
        values = self.value(errors)
        return values[1:] - values[0]

    def pack(self) -> dict[str, Any]:
        return {
            "posterior": self.matcher.posterior.pack(),
            "value": self.value.pack(),
            "search": {"holds": self.holds, "rate": self.rate, "gains": self._gains, "rest": self._rest},
        }

    @classmethod
    def unpack(cls, task: Task, fields: dict[str, Any]) -> Controller:
        value = Value(**fields["value"] | {"remainder": RBF(**fields["value"]["remainder"])})
        return cls(task, FirstOrderMatcher(Posterior(**fields["posterior"])), value, **fields["search"])
