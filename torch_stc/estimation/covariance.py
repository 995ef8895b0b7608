"""What steps and readings do to a Kalman filter's covariance. That does not depend on the values that are read."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import identity

# A covariance counts as steady after so many messages.
MESSAGES_TO_SETTLE = 128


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
