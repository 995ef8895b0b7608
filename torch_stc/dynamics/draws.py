"""Whole functions drawn from the posterior."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from .._core.batches import on_host
from .posterior import Posterior
from .uncertainty import Uncertainty

WAVES = 512
# Half of the waves are this much shorter than the kernel's own. They are rare in the prior, but they are all that
# is left of it between dense data.
SHORTER = 2.5
# The anchors lie around the data, at distances between these, in the data's deviations.
ANCHORS, NEAREST, FARTHEST = 256, 0.03, 2.0
# Directions of the anchors' covariance with less variance than this share of the largest are rounding.
ROUNDING = 1e-8


class Draw:
    """Functions from (state, input) to the next state, without noise. They need the exact posterior.

    With an ``uncertainty`` each also takes one of those corrections, and has one of the ``dead_times``.
    """

    def __init__(
        self, posterior: Posterior, random: np.random.Generator, uncertainty: Uncertainty | None = None, count: int = 1
    ) -> None:
        self.posterior, self._uncertainty = posterior, uncertainty
        self._errors = (_Waves if posterior.kernels is None else _Anchored)(posterior, random, count)
        self._indices = (
            np.zeros(count, int) if uncertainty is None else random.integers(len(uncertainty.draws), size=count)
        )
        self.dead_times = None if uncertainty is None else on_host(uncertainty.dead_times)[self._indices]
        if (support := posterior.support) is not None:
            self._kinks = support.slopes * support.slopes.new_tensor(
                random.standard_normal((count, *support.slopes.shape))
            )

    def __call__(self, state: Tensor, input: Tensor, which: np.ndarray | None = None) -> Tensor:
        """Return the next states ``(Q, n)`` after ``(Q, n)`` and ``(Q, p)``, each by its own function or the first."""
        posterior, points = self.posterior, torch.cat([state, input], 1)
        which = np.zeros(len(state), int) if which is None else which
        queries, mean, linear = posterior.locate(state, input)
        if posterior.equations is not None:
            mean = mean + posterior.equations(points)
        if posterior.support is not None:
            mean = mean + (self._kinks[torch.from_numpy(which)] * posterior.support.distances(points)[:, None]).sum(2)
        if (uncertainty := self._uncertainty) is not None:
            mean = mean + uncertainty.corrections(points, uncertainty.draws[torch.from_numpy(self._indices[which])])
        k = posterior.correlations(queries)
        error = self._errors(queries, k, linear - k @ posterior.linear_factor, torch.from_numpy(which))
        return mean + ((k @ posterior.weights[..., None])[..., 0] + posterior.signal.sqrt()[:, None] * error).T


class _Waves:
    """Matheron's rule: random Fourier features for the squared exponential's prior, corrected at the data.

    The functions share their frequencies. Given those, they are independent.
    """

    def __init__(self, posterior: Posterior, random: np.random.Generator, count: int) -> None:
        (n, data, size), new = posterior.points.shape, posterior.points.new_tensor
        stretch = np.repeat([1.0, SHORTER], WAVES // 2)
        frequencies = random.standard_normal((n, size, WAVES)) * stretch
        # The log density of the shorter waves over that of the kernel's, which their amplitudes must undo.
        surplus = (frequencies**2).sum(1, keepdims=True) * (1 - SHORTER**-2) / 2 - size * math.log(SHORTER)
        self._frequencies = new(frequencies)
        self._amplitudes = new(np.sqrt(4 * expit(-surplus) / WAVES) * random.standard_normal((n, count, WAVES)))
        self._phases = new(random.uniform(0, math.tau, (n, 1, WAVES)))
        self._tilts = new(random.standard_normal((n, count, posterior.linear_root.shape[2])))

        noise = (posterior.noise / posterior.signal).sqrt()[:, None, None] * new(
            random.standard_normal((n, count, data))
        )
        at_data = self._amplitudes @ self._waves(posterior.points).mT + noise
        self._corrections = at_data @ posterior.factor @ posterior.factor.mT

    def __call__(self, queries: Tensor, k: Tensor, linear: Tensor, which: Tensor) -> Tensor:
        """Return the errors ``(n, Q)`` of the posterior's mean, in deviations of the signal."""
        prior = torch.linalg.vecdot(self._waves(queries), self._amplitudes[:, which])
        return prior - (k * self._corrections[:, which]).sum(2) + (linear * self._tilts[:, which]).sum(2)

    def _waves(self, points: Tensor) -> Tensor:
        return (points @ self._frequencies + self._phases).cos()


class _Anchored:
    """For any kernel: the posterior is drawn at some anchors, and a query takes its mean given those.

    The variance that the anchors leave is added as an error of one sign throughout, so each query has the exact one.
    """

    def __init__(self, posterior: Posterior, random: np.random.Generator, count: int) -> None:
        self._posterior, points, new = posterior, posterior.points, posterior.points.new_tensor
        (n, data, size), deviations = points.shape, points.std(1, correction=0, keepdim=True)
        distances = np.geomspace(NEAREST, FARTHEST, ANCHORS)[:, None] * random.standard_normal((ANCHORS, size))
        self._anchors = points[:, torch.from_numpy(random.integers(data, size=ANCHORS))] + new(distances) * deviations
        self._explained = posterior.correlations(self._anchors) @ posterior.factor
        values, axes = torch.linalg.eigh(self._covariance(self._anchors, self._explained))
        kept = values > ROUNDING * values[:, -1:].clamp_min(1e-4)
        self._whitening = axes * torch.where(kept, values.abs().clamp_min(1e-300).rsqrt(), 0)[:, None]
        self._weights = new(random.standard_normal((n, count, ANCHORS + 1 + posterior.linear_root.shape[2])))

    def __call__(self, queries: Tensor, k: Tensor, linear: Tensor, which: Tensor) -> Tensor:
        explained = k @ self._posterior.factor
        features = self._covariance(queries, explained) @ self._whitening
        left = self._posterior.prior_share(queries) - explained.square().sum(2) - features.square().sum(2)
        return (torch.cat([features, left.clamp_min(0).sqrt()[..., None], linear], 2) * self._weights[:, which]).sum(2)

    def _covariance(self, queries: Tensor, explained: Tensor) -> Tensor:
        """Return the posterior's between queries and the anchors, ``(n, Q, M)``, without the linear mean's."""
        return self._posterior.correlations(queries, self._anchors) - explained @ self._explained.mT
