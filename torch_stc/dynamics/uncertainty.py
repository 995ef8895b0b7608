"""What identification does not know of a model: draws of a correction to its mean, each with a dead time."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.coordinates import wrap
from .._core.module import Float64Module
from .kernel import decay, squared_distances
from .local_model import LocalModel, Step


class Uncertainty(Float64Module):
    """K draws. A correction is linear in the F features that the model was identified with.

    With z = (point − centre) / scale, they are z, 1, powers of inputs, their products with the state, and RBFs.

    Args:
        angles: The states that wrap.
        bent: How many inputs have powers.
        bilinear: How many inputs multiply the state.
        has_events: Whether the data had stretches in which the plant did not follow its logged inputs.
        columns: The entries of a point that it was identified on, if not all. The others are a delay line's.
        **tensors: As annotated below.
    """

    centre: Tensor  # (D,)
    scale: Tensor  # (D,)
    rbf_centres: Tensor  # (R, D)
    rbf_widths: Tensor  # (D,)
    draws: Tensor  # (K, n, F)
    dead_times: Tensor  # (K,)
    held_out: Tensor  # (folds, n, F): the corrections to the fits without each fold. Empty after an adaptation

    def __init__(
        self,
        angles: tuple[int, ...],
        bent: int,
        bilinear: int,
        has_events: bool,
        columns: tuple[int, ...] = (),
        **tensors: Tensor,
    ) -> None:
        super().__init__()
        self.angles, self.bent, self.bilinear, self.has_events = angles, bent, bilinear, has_events
        self.columns = columns
        self._register(**tensors)

    def features(self, points: Tensor) -> Tensor:
        """Return ``(..., Q, F)`` from (state, input), ``(..., Q, D)``."""
        z, n = wrap(points - self.centre, self.angles) / self.scale, self.draws.shape[1]
        if self.columns:
            z, n = z[..., self.columns], n - (z.shape[-1] - len(self.columns))
        powers = torch.stack([z[..., n : n + self.bent] ** power for power in (2, 3)], -1).flatten(-2)
        products = (z[..., n : n + self.bilinear, None] * z[..., None, :n]).flatten(-2)
        rbfs = decay(squared_distances(z / self.rbf_widths, self.rbf_centres / self.rbf_widths))
        return torch.cat([z, torch.ones_like(z[..., :1]), powers, products, rbfs], -1)

    def corrections(self, points: Tensor, coefficients: Tensor) -> Tensor:
        """Return ``(Q, n)`` at ``(Q, D)``, by one draw ``(n, F)`` or by one for each point."""
        return (coefficients * self.features(points)[:, None]).sum(2)

    def root(self, points: Tensor) -> Tensor:
        """Return R ``(..., Q, n, K)``, where R Rᵀ is the second moment of the corrections at ``(..., Q, D)``."""
        return torch.einsum("...f,knf->...nk", self.features(points), self.draws) / len(self.draws) ** 0.5


class CorrectedMatcher(LocalModel):
    """Q models side by side: each query's mean has its own correction, ``(Q, n, F)``. The slopes are shared."""

    def __init__(self, matcher: LocalModel, uncertainty: Uncertainty, corrections: Tensor) -> None:
        super().__init__(matcher.posterior, matcher.disturbances)
        self._matcher, self._uncertainty, self._corrections = matcher, uncertainty, corrections

    def _gps_at(self, state: Tensor, input: Tensor) -> Step:
        step, points = self._matcher._gps_at(state, input), self.points(state, input)  # noqa: SLF001
        return step._replace(mean=step.mean + self._uncertainty.corrections(points, self._corrections))
