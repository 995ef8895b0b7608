"""Whole functions drawn from the posterior, by Matheron's rule: a draw from the prior, corrected at the data."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from .kernel import decay, squared_distances
from .posterior import Posterior
from .uncertainty import Uncertainty

WAVES = 512
# Half of the waves are this much shorter than the kernel's own. They are rare in the prior, but they are all that
# is left of it between dense data.
SHORTER = 2.5


class Draw:
    """One function from (state, input) to the next state, without noise. It needs the exact posterior.

    With an ``uncertainty`` it also takes one of those corrections, and has its ``dead_time``.
    """

    def __init__(
        self, posterior: Posterior, random: np.random.Generator, uncertainty: Uncertainty | None = None
    ) -> None:
        self.posterior, new = posterior, posterior.points.new_tensor
        n, count, size = posterior.points.shape
        stretch = np.repeat([1.0, SHORTER], WAVES // 2)
        frequencies = random.standard_normal((n, size, WAVES)) * stretch
        # The log density of the shorter waves over that of the kernel's, which their amplitudes must undo.
        surplus = (frequencies**2).sum(1) * (1 - SHORTER**-2) / 2 - size * math.log(SHORTER)
        amplitudes = np.sqrt(4 * expit(-surplus) / WAVES) * random.standard_normal((n, WAVES))
        self._frequencies, self._amplitudes = new(frequencies), new(amplitudes)[..., None]
        self._phases = new(random.uniform(0, math.tau, (n, 1, WAVES)))
        self._tilt = new(random.standard_normal((n, posterior.linear_root.shape[2], 1)))

        noise = (posterior.noise / posterior.signal).sqrt()[:, None, None] * new(random.standard_normal((n, count, 1)))
        at_data = self._prior(posterior.points) + noise
        self._correction = posterior.factor @ (posterior.factor.mT @ at_data) + posterior.linear_factor @ self._tilt
        self._uncertainty, self._index = (
            uncertainty,
            0 if uncertainty is None else random.integers(len(uncertainty.draws)),
        )
        self.dead_time = None if uncertainty is None else int(uncertainty.dead_times[self._index])

    def __call__(self, state: Tensor, input: Tensor) -> Tensor:
        """Return the next states ``(Q, n)`` after ``(Q, n)`` and ``(Q, p)``."""
        posterior = self.posterior
        queries, mean, linear = posterior.locate(state, input)
        if (uncertainty := self._uncertainty) is not None:
            mean = mean + uncertainty.corrections(torch.cat([state, input], 1), uncertainty.draws[self._index])
        k = decay(squared_distances(queries, posterior.points))
        surprise = self._prior(queries) + linear @ self._tilt - k @ self._correction
        return mean + (k @ posterior.weights[..., None] + posterior.signal.sqrt()[:, None, None] * surprise)[..., 0].T

    def _prior(self, points: Tensor) -> Tensor:
        return (points @ self._frequencies + self._phases).cos() @ self._amplitudes
