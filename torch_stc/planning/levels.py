"""Where the default planner looks: nested sets of states that close in on the resting point."""

from __future__ import annotations

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from .rbf import RBF

INNER_LEVELS = 4
SAMPLES_PER_CENTRE = 3
# In mean spacings between the centres of a level.
WIDTH = 1.0
# The outer level overshoots the region and is clipped to it, so that the faces have samples of their own.
STRETCH = 1.1


def group_size(n: int, resolution: int) -> int:
    """Return the centres per inner level. The outer level, the whole region, has as many as all of those."""
    return min(resolution // (2 * INNER_LEVELS), 8**n)


def nest(region: Tensor, rest: Tensor, curvature: np.ndarray, floor: float, resolution: int) -> tuple[Tensor, RBF]:
    """Lay out sample states and RBF centres, by a low-discrepancy sequence on each level.

    The inner levels follow the contours of the cost to go, so they are thin where an error is expensive.

    Args:
        region: The outer level's bounds in unit errors, ``(n, 2)``.
        rest: The resting point's unit error, ``(n,)``.
        curvature: P, where the cost to go is about eᵀPe, ``(n, n)``.
        floor: The cost to go at the edge of the innermost level.
        resolution: The most centres.

    Returns:
        The samples' unit errors ``(S, n)``, with ``rest`` first, and an RBF module that is zero.
    """
    n, size = len(rest), group_size(len(rest), resolution)
    # Unscrambled and fixed, so that a plan depends on nothing but the model and the task.
    cube = qmc.Sobol(n, scramble=False).random_base2((SAMPLES_PER_CENTRE * INNER_LEVELS * size).bit_length())
    cube = region.new_tensor(2 * cube[1:] - 1)
    values, axes = np.linalg.eigh(curvature)
    values = values.clip(0)
    top = max(values.sum() / 3, floor)
    levels = [(region.mean(1), STRETCH * np.eye(n), INNER_LEVELS * size)]
    for height in np.geomspace(top, floor, INNER_LEVELS + 1)[1:]:
        levels.append((rest, axes / np.sqrt(1 + values / height), size))

    samples, transforms, centres = [rest[None]], [], []
    for middle, shape, count in levels:
        points = middle + cube[: SAMPLES_PER_CENTRE * count] @ region.new_tensor(shape).T
        points = points.clamp(region[:, 0], region[:, 1])
        transform = region.new_tensor(np.linalg.inv(shape)) * count ** (1 / n) / (2 * WIDTH)
        samples.append(points)
        transforms += [transform] * (count // size)
        centres += (points[:count] @ transform.T).split(size)
    weights = rest.new_zeros(len(centres) * size, 1)
    return torch.cat(samples), RBF(torch.stack(transforms), torch.stack(centres), weights)
