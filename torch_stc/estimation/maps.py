"""What many steps of a linearised model do at once, by doubling: to a mean, and to a Kalman filter's covariance."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import identity

# A covariance counts as steady after so many messages.
MESSAGES_TO_SETTLE = 128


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


class CovarianceMap(NamedTuple):
    """The map Σ → flow (I + Σ information)⁻¹ Σ flowᵀ + noise. Each matrix is ``(..., d, d)``.

    A step has this form, so has a reading, and so has any sequence of them (Särkkä and García-Fernández, 2021).
    """

    flow: Tensor
    noise: Tensor
    information: Tensor

    @classmethod
    def step(cls, flow: Tensor, noise: Tensor) -> CovarianceMap:
        return cls(flow.expand_as(noise), noise, torch.zeros_like(noise))

    @classmethod
    def reading(cls, information: Tensor) -> CovarianceMap:
        return cls(identity(information), torch.zeros_like(information), information)

    def __call__(self, covariance: Tensor) -> Tensor:
        moved = self.error_flow(covariance) @ covariance @ self.flow.mT + self.noise
        return (moved + moved.mT) / 2

    def error_flow(self, covariance: Tensor) -> Tensor:
        """Return the map of the filter's error, when it starts with this covariance."""
        spread = identity(covariance) + covariance @ self.information
        return torch.linalg.solve_ex(spread.mT, self.flow.mT.expand_as(spread)).result.mT

    def then(self, later: CovarianceMap) -> CovarianceMap:
        """Return the map of this one followed by ``later``."""
        spread = identity(self.noise) + later.information @ self.noise
        passed = torch.linalg.solve_ex(spread, later.information.expand_as(spread)).result
        information = self.information + self.flow.mT @ passed @ self.flow
        return CovarianceMap(later.error_flow(self.noise) @ self.flow, later(self.noise), information)

    def repeated(self, count: int) -> CovarianceMap:
        """Return the map of ``count`` of these in a row, by doubling."""
        if count == 0:
            return CovarianceMap.step(identity(self.flow), torch.zeros_like(self.noise))
        if count == 1:
            return self
        doubled = self.then(self).repeated(count // 2)
        return doubled.then(self) if count % 2 else doubled

    def steady(self) -> Tensor:
        """Return the covariance that repeating this map leads to."""
        return self.repeated(MESSAGES_TO_SETTLE).noise
