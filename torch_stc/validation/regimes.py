"""Find the few transitions that come from another regime, such as an impact or an end stop.

A GP is smooth, so it would buy their fit with short lengthscales or much noise, and be spoiled everywhere. A smooth
curve also stands out from a linear fit, but a GP of the other transitions leads up to it within its own deviations.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._core.coordinates import Box, wrap
from ..dynamics import GPDynamics
from ..dynamics.kernel import spread_out
from ..task import Task
from ..transitions import Transitions
from .outliers import robust_regression, typical_size

# A row is suspect if a robust linear fit misses it by so many typical residuals, and by so many half-ranges.
SUSPECT, LEAST_MISS = 20.0, 0.03
# Residuals below this share of the distance to the nearest other row are a gentle curve, and not worth a GP.
ABRUPT = 0.3
# It is cleared if a GP of the other rows predicts it within so many deviations.
PLAUSIBLE = 12.0
# More rows than this share are the plant's ordinary behaviour. So are any within so many half-ranges of the setpoint.
MOST_SHARE, NEAR = 0.3, 0.3
ROWS_PER_UNKNOWN, MODEL_ROWS, ROUNDS = 3, 150, 4


def other_regime(data: Transitions, task: Task) -> Tensor:
    """Return which transitions ``(N,)``, on the CPU, no smooth model of the others explains."""
    scale = Box(task.state_bounds).half_range
    errors = task.error(data.states) / scale
    points = torch.cat([errors, Box(task.model_input_bounds).to_unit(data.model_inputs)], 1)
    nothing = torch.zeros_like(errors[:, 0], dtype=torch.bool)
    if len(data) < ROWS_PER_UNKNOWN * (points.shape[1] + 1):
        return nothing

    suspect = _off_the_linear_fit(points, wrap(data.next_states - data.states, task.angles) / scale)
    kernels = None
    for _ in range(ROUNDS):
        if not suspect.any() or suspect.double().mean() > MOST_SHARE:
            return nothing
        ordinary = data.take(~suspect).take(spread_out(points[~suspect], MODEL_ROWS))
        model = GPDynamics.fit(ordinary, angles=task.angle_centres, warm_start=kernels)
        kernels, suspects = model.hyperparameters, data.take(suspect)
        predicted = model.predict(suspects.states, suspects.model_inputs)
        misses = wrap(suspects.next_states - predicted.mean, task.angles).abs()
        unexplained = (misses > (PLAUSIBLE * predicted.variance.sqrt()).maximum(LEAST_MISS * scale)).any(1)
        if unexplained.all():
            return nothing if (errors[suspect].abs().amax(1) < NEAR).any() else suspect
        suspect = suspect.masked_scatter(suspect, unexplained)
    return nothing


def _off_the_linear_fit(points: Tensor, changes: Tensor) -> Tensor:
    """Return the rows ``(N,)`` that lie far from a robust linear fit through the changes, if any does so abruptly."""
    design = np.pad(points.numpy(), ((0, 0), (0, 1)), constant_values=1)
    residuals = changes.numpy() - design @ robust_regression(design, changes.numpy())
    suspect = (np.abs(residuals) > np.maximum(SUSPECT * typical_size(residuals), LEAST_MISS)).any(1)
    if suspect.any() and not suspect.all():
        distances = KDTree(design[~suspect]).query(design[suspect])[0]
        suspect &= (np.abs(residuals[suspect]).max(1) > ABRUPT * distances).any()
    return torch.from_numpy(suspect)
