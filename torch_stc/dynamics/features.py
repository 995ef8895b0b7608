"""What the GPs see of a point z = (state, input)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.coordinates import wrap_around

# A lengthscale over which nothing varies.
ENDLESS = 1e30


class Features(NamedTuple):
    """The point with its angles wrapped, then the sine and the cosine of each angle that turns all the way round.

    Kernels and linear means see such an angle through those two alone, so they have no seam.
    """

    angles: tuple[int, ...]
    turning: tuple[int, ...]
    centres: Tensor  # (n,): the middle of each angle's turn

    def __call__(self, points: Tensor) -> Tensor:
        """Return ``(..., D)`` from ``(..., n + p)``."""
        if not self.angles:
            return points
        n = len(self.centres)
        parts = [wrap_around(points[..., :n], self.centres, self.angles), points[..., n:]]
        for index in self.turning:
            parts += [points[..., index, None].sin(), points[..., index, None].cos()]
        return torch.cat(parts, -1)

    def sources(self, size: int) -> list[int]:
        """Return, for each feature, the entry of a point of this size that it comes from."""
        return [*range(size), *(index for index in self.turning for _ in range(2))]

    def visible(self, like: Tensor) -> Tensor:
        """Return 1 for each of the features ``(..., D)`` that kernels and linear means see, and else 0. ``(D,)``."""
        seen = like.new_ones(like.shape[-1])
        for index in self.turning:
            seen[index].zero_()
        return seen

    def lengthscales(self, given: Tensor) -> Tensor:
        """Return ``(..., D)`` from one lengthscale per entry of a point, ``(..., n + p)``."""
        repeated = given[..., self.sources(given.shape[-1])]
        return torch.where(self.visible(repeated) > 0, repeated, ENDLESS)

    def chain(self, jacobian: Tensor, state: Tensor) -> Tensor:
        """Turn derivatives by the features, ``(Q, k, D)``, into those by the point, at states ``(Q, n)``."""
        size = jacobian.shape[-1] - 2 * len(self.turning)
        for place, index in enumerate(self.turning):
            by_sine, by_cosine = jacobian[..., size + 2 * place], jacobian[..., size + 2 * place + 1]
            angle = state[:, index, None]
            jacobian[..., index] += by_sine * angle.cos() - by_cosine * angle.sin()
        return jacobian[..., :size] if self.turning else jacobian
