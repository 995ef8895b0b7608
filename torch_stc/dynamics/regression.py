"""Turn transitions into a regression problem: points, targets and a linear prior mean."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.coordinates import as_angles, wrap_around
from .._core.tensors import as_vector, identity
from .._core.user_code import Function
from ..transitions import Transitions, check_transitions
from .equations import Equations, Estimates
from .features import ENDLESS, Features
from .support import Support

PriorMeanKind: TypeAlias = str | Function

PRIOR_MEANS = ("zero", "identity", "linear")
MAX_KERNEL_BYTES = 4e9
# The prior variance of the linear mean's standardised coefficients is LINEAR_VARIANCE (noise + SIGNAL_SHARE signal).
# Both the noise and the GP's own curvature can have tilted it. Wider still would cost digits on clean data.
LINEAR_VARIANCE, SIGNAL_SHARE = 100.0, 0.1
# A mix of standardised features with less variance than this, and than the fit's relative error, gets no slope.
COLLINEAR = 0.02


class Regression(NamedTuple):
    """Next states as ``offset + slope (φ − centre) + residual``, over the D features φ of the points (x, u).

    Any ``equations`` add their change to that.
    """

    points: Tensor  # (N, n + p)
    targets: Tensor  # (N, n)
    features: Features
    centre: Tensor  # (D,)
    spread: Tensor  # (D,)
    slope: Tensor  # (n, D)
    offset: Tensor  # (n,)
    linear_variance: float  # LINEAR_VARIANCE, or 0 if the prior mean is certain
    equations: Equations | None = None
    extrapolates: bool = False  # whether the mean goes on beyond the data as it was fitted to them

    @property
    def centred(self) -> Tensor:
        """φ − centre, ``(N, D)``."""
        return self.features(self.points) - self.centre

    @property
    def residuals(self) -> Tensor:
        """What is left for the GPs to explain, ``(N, n)``."""
        residuals = self.targets - self.offset - self.centred @ self.slope.T
        return residuals if self.equations is None else residuals - self.equations(self.points)

    @property
    def kernel_scales(self) -> Tensor:
        """What a user's kernel has the centred features divided by, ``(D,)``."""
        return torch.where(self.features.visible(self.spread) > 0, self.spread, ENDLESS)

    @property
    def to_basis(self) -> Tensor:
        """The map from (φ − centre, 1) to the linear mean's b basis functions, scaled by ``linear_variance``."""
        scales = self.features.visible(self.spread) / self.spread
        slopes = scales[:, None] * _narrowed(self.centred * scales)
        basis = self.linear_variance**0.5 * torch.block_diag(slopes, slopes.new_ones(1, 1))
        return basis if self.linear_variance else basis[:, :0]

    def basis(self, centred: Tensor) -> Tensor:
        """Return the linear mean's basis functions ``(..., b)`` at ``(..., D)``."""
        return pad(centred, (0, 1), value=1.0) @ self.to_basis

    def support(self) -> Support | None:
        """Return how unsure a mean that ``extrapolates`` is beyond the data. Any other returns to its prior there."""
        if not self.extrapolates:
            return None
        changes = self.slope[:, : self.points.shape[1]] - identity(self.points)[: len(self.slope)]
        return Support.of(self.points, self.features, changes, self.targets, self.residuals)

    def without_linear_mean(self) -> Regression:
        """Return the same with the identity for its linear mean."""
        n = len(self.offset)
        return self._replace(slope=identity(self.centre)[:n], offset=self.centre[:n], linear_variance=0.0)

    def pack(self) -> dict[str, Any]:
        own = {"features": tuple(self.features), "equations": self.equations and self.equations.pack()}
        return self._asdict() | own

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> Regression:
        equations = Equations.unpack(packed["equations"]) if packed.get("equations") else None
        return cls(**packed)._replace(features=Features(*packed["features"]), equations=equations)


def check_prior_mean(prior_mean: PriorMeanKind) -> PriorMeanKind:
    if not (callable(prior_mean) or (isinstance(prior_mean, str) and prior_mean in PRIOR_MEANS)):
        raise ValueError(
            f"prior_mean must be one of {PRIOR_MEANS}, or a torch function from states and inputs to the next states; "
            f"found {prior_mean!r}"
        )
    return prior_mean


def check_size(count: int) -> None:
    """Refuse data whose kernel matrix and its factor would not fit the stated limit."""
    most = int((MAX_KERNEL_BYTES / 40) ** 0.5)
    if count > most:
        raise ValueError(
            f"{count:,} transitions are too many for an exact GP: the limit is {most:,}, about "
            f"{MAX_KERNEL_BYTES / 1e9:g} GB of memory; keep a subset"
        )


def pose(
    transitions: Transitions,
    prior_mean: PriorMeanKind,
    angles: Iterable[int] | Mapping[int, float],
    estimates: Estimates | None = None,
) -> Regression:
    """Check the data, unwrap its angles, and fit the prior mean. Under equations that is linear in what they miss."""
    check_prior_mean(prior_mean)
    count, n = check_transitions(transitions).states.shape
    if not transitions.whole().all():
        raise ValueError("these transitions have missing readings; pass them to Learner.fit, which allows for those")
    if not count:
        raise ValueError("transitions is empty; a model needs at least one")
    check_size(count)
    indices = as_angles(angles, n)
    centres = [angles.get(index, 0.0) if isinstance(angles, Mapping) else 0.0 for index in range(n)]
    angle_centres = as_vector(centres, "angles").to(transitions.states.device)
    states = wrap_around(transitions.states, angle_centres, indices)
    targets = wrap_around(transitions.next_states, states, indices)
    turning = tuple(index for index in indices if (states[:, index].max() - states[:, index].min()) > torch.pi)
    points, change, equations = torch.cat([transitions.states, transitions.model_inputs], 1), targets - states, None
    if callable(prior_mean):
        # Equations hold all the way round, so what corrects them must have no seam either.
        equations, turning = Equations.tried(prior_mean, points, standardise(points)[1], n, indices, estimates), indices
        prior_mean, change = "linear", change - equations(points).detach()
    features = Features(indices, turning, angle_centres)
    seen = features(points)
    centre, spread = standardise(seen)
    # A sine and a cosine share their angle's lengthscale, so all three keep their own units.
    spread[[place for place, source in enumerate(features.sources(points.shape[1])) if source in turning]] = 1

    # An angle that turns keeps a slope of 1 on itself. Any other would leave a jump at its seam.
    slope, offset, visible = identity(seen)[:n], centre[:n], features.visible(seen)
    if prior_mean == "zero":
        slope, offset = slope * (1 - visible), offset * (1 - visible[:n])
    elif prior_mean == "linear" and count > seen.shape[1] + 2:
        # With fewer points a linear fit passes through them all, and would leave the GP no variance to report.
        design = (seen - centre) / spread * visible
        gain = _slopes(design, (change - change.mean(0)) / spread[:n]) * spread[:n]
        slope, offset = slope + gain.T / spread * visible, offset + change.mean(0)
    is_linear = prior_mean == "linear"
    variance = LINEAR_VARIANCE * is_linear
    return Regression(points, targets, features, centre, spread, slope, offset, variance, equations, is_linear)


def _slopes(design: Tensor, changes: Tensor) -> Tensor:
    """Return the slopes ``(D, n)`` from standardised features ``(N, D)`` to centred, scaled changes ``(N, n)``.

    What a linear fit leaves is partly curvature, which does not average out as noise does. Along nearly collinear
    features it would explain that by wild slopes. So in such directions all states decay alike, at the best rate.
    """
    count, n = changes.shape
    left, values, right = torch.linalg.svd(design, full_matrices=False)
    left = left * (values > 1e-6 * values[0])
    unexplained = (changes - left @ (left.T @ changes)).square().sum(0) / changes.square().sum(0).clamp_min(1e-300)
    variances = values[:, None] ** 2 / count
    trusted = variances**2 / (variances**2 + unexplained.clamp_max(COLLINEAR) ** 2 + 1e-300)
    states = design[:, :n]
    collinear = left @ ((1 - trusted) * (left.T @ states))
    decay = -((collinear * changes).sum() / ((collinear * states).sum() + 1e-9 * count)).clamp(-1, 0)
    rest = left.T @ (changes + decay * states) / values[:, None].clamp_min(1e-150)
    return right.T @ (trusted * rest) - decay * identity(design)[:, :n]


def _narrowed(design: Tensor) -> Tensor:
    """Return the root ``(D, D)`` of the share of their prior variance that the slopes keep.

    Along nearly collinear features ``(N, D)``, a wide prior would let the GPs' small misfit tilt the slopes until a
    stable plant seems unstable. A feature that never moved keeps all of it, since nothing can tilt its slope.
    """
    moments = design.T @ design / len(design)
    variances, directions = torch.linalg.eigh(moments + torch.diag(1 - moments.diagonal()).clamp_min(0))
    lost = 1 - (variances / COLLINEAR).clamp(1 / LINEAR_VARIANCE, 1).sqrt()
    return identity(moments) - directions * lost @ directions.T


def standardise(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's mean and standard deviation. A constant column gets its own size, or 1."""
    centre, spread = points.mean(0), points.std(0, correction=0)
    return centre, torch.where(spread > 1e-12 * centre.abs(), spread, torch.where(centre != 0, centre.abs(), 1))
