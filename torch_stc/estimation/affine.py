"""Many steps of a linearised model at once, by doubling."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Affine(NamedTuple):
    """The map of some columns X → flow X + change, and of a covariance Σ → flow Σ flowᵀ + noise."""

    flow: Tensor  # (S, d, d)
    change: Tensor  # (S, d, k)
    noise: Tensor  # (S, d, d)

    def then(self, later: Affine) -> Affine:
        flow = later.flow
        noise = torch.baddbmm(later.noise, torch.bmm(flow, self.noise), flow.mT)
        return Affine(torch.bmm(flow, self.flow), torch.baddbmm(later.change, flow, self.change), noise)

    def repeated(self, count: int, known: dict[int, Affine] | None = None) -> Affine:
        """Return the map of at least one of these in a row. Those that are ``known`` are used, and added to."""
        known = {} if known is None else known
        if count > 1 and count not in known:
            half = self.repeated(count - 1 if count % 2 else count // 2, known)
            known[count] = half.then(self if count % 2 else half)
        return known.get(count, self)

    def repeated_each(self, counts: list[int]) -> Affine:
        """Return the same with a count for each of the S rows, or one for all."""
        if min(counts) == max(counts):
            return self.repeated(counts[0])
        result = Affine(torch.diag_embed(torch.ones_like(self.flow[..., 0])), 0 * self.change, 0 * self.noise)
        bits, power = torch.tensor(counts, device=self.flow.device)[:, None, None], self
        for place in range(max(counts).bit_length()):
            power = power.then(power) if place else power
            result = Affine._make(map(torch.where, [bits >> place & 1 > 0] * 3, result.then(power), result))
        return result
