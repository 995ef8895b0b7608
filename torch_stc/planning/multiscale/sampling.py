"""The sample states and RBF centres of value iteration: over the region, near the data, and near the setpoint."""

from __future__ import annotations

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ...control.rbf import RBF
from ...dynamics.kernel import spread_out

# The centres come in groups of one size: this many for the region, for the visited states, and one per depth.
REGION_GROUPS, VISITED_GROUPS = 3, 2
# How far each inner level has gone from the region's typical cost to go down to the floor, on a log scale.
DEPTHS = (0.2, 0.55, 1.0)
GROUPS = REGION_GROUPS + VISITED_GROUPS + len(DEPTHS)
SAMPLES_PER_CENTRE = 3
# The outer level overshoots the region and is clipped to it, so that the faces have samples of their own.
STRETCH = 1.1


def group_size(n: int, resolution: int) -> int:
    """Return the number of centres in a group. A single state needs few."""
    return min(resolution // GROUPS, 8**n)


def nest(
    region: Tensor, visited: Tensor, equilibrium: Tensor, curvature: np.ndarray, floor: float, resolution: int
) -> tuple[Tensor, RBF]:
    """Lay out sample states and RBF centres, by a low-discrepancy sequence on each level.

    Basis functions are as wide as their level's centres are apart, and thin where an error is expensive.

    Args:
        region: The bounds in unit errors, ``(n, 2)``.
        visited: The unit errors in the data, ``(N, n)``.
        equilibrium: Its unit error, ``(n,)``.
        curvature: P, where the cost to go is about eᵀPe, ``(n, n)``.
        floor: The cost to go at the edge of the innermost level.
        resolution: The most centres.

    Returns:
        The samples' unit errors ``(S, n)``, with the equilibrium first, and an RBF module that is zero.
    """
    n, size = len(equilibrium), group_size(len(equilibrium), resolution)
    # Unscrambled and fixed, so that a plan depends on nothing but the model and the task.
    sequence = qmc.Sobol(n, scramble=False).random_base2((SAMPLES_PER_CENTRE * REGION_GROUPS * size).bit_length())
    cube = region.new_tensor(2 * sequence[1:] - 1)
    # Limits may have made the region narrower than the bounds.
    widths = (region[:, 1] - region[:, 0]) / 2
    scales = widths.cpu().numpy()
    values, axes = np.linalg.eigh(curvature * scales * scales[:, None])
    typical = max(values.sum() / 3, floor)

    def contour(height: float) -> Tensor:
        """Return the map from a cube to about the states, within a half-range, whose cost to go is below a height."""
        return widths[:, None] * region.new_tensor(axes / np.sqrt(1 + values.clip(0) / height))

    def spacing(groups: int) -> float:
        return 2 / (groups * size) ** (1 / n)

    wide = contour(typical / 3)
    wide = wide * spacing(REGION_GROUPS) / torch.linalg.det(wide / widths[:, None]).abs() ** (1 / n)
    anchors = visited[spread_out(visited, size // 2)]
    around = anchors.repeat(len(cube) // len(anchors) + 1, 1)[: len(cube)]
    # Each level has its points, the shape of its basis functions, and a number of groups.
    levels = [
        (region.mean(1) + STRETCH * cube * widths, STRETCH * wide, REGION_GROUPS),
        (around + 0.8 * spacing(REGION_GROUPS) * cube.flip(0) * widths, wide / 2, VISITED_GROUPS),
    ]
    for depth in DEPTHS:
        shape = contour(typical * (floor / typical) ** depth)
        levels.append((equilibrium + cube @ shape.T, shape * spacing(1), 1))

    samples, transforms, centres = [equilibrium[None]], [], []
    for points, shape, groups in levels:
        samples.append(points[: SAMPLES_PER_CENTRE * groups * size].clamp(region[:, 0], region[:, 1]))
        transforms += [torch.linalg.inv(shape)] * groups
        centres += (samples[-1][: groups * size] @ transforms[-1].T).split(size)
    return torch.cat(samples), RBF(
        torch.stack(transforms), torch.stack(centres), equilibrium.new_zeros(GROUPS * size, 1)
    )
