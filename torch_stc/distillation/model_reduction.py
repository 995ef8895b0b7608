"""Model reduction for a microcontroller: a linear mean, and a few radial basis functions where the GPs curve."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.coordinates import Box, wrap
from .._core.tensors import identity
from ..control.objective import Objective
from ..dynamics.evidence import maximise_evidence
from ..dynamics.features import ENDLESS, Features
from ..dynamics.first_order import FirstOrderMatcher
from ..dynamics.kernel import decay, spread_out, squared_distances
from ..dynamics.local_model import LocalModel
from ..dynamics.posterior import Posterior
from ..dynamics.regression import pose
from ..transitions import Transitions

# The centres of all states together. Fewer are allowed where one decision takes many steps of the model.
MOST_CENTRES, CENTRE_STEPS = 48, 420
CANDIDATES = 200
# In half-ranges. Wider basis functions need huge weights that cancel, which float cannot hold.
WIDEST = 2.0
RIDGE = 1e-9
# A state is fitted well enough within this share of the model's own deviation, or this many half-ranges.
GOOD_SHARE, GOOD = 0.2, 2e-5


def reduce_model(
    matcher: LocalModel, objective: Objective, states: Tensor, inputs: Tensor, weights: Tensor, steps: int
) -> FirstOrderMatcher:
    """Fit the model's mean at some points, with ``weights`` ``(S,)``, for decisions that take ``steps`` of it.

    The new model's variance is constant: the old one's on average, plus what the fit misses.
    """
    n, scale, step = states.shape[1], objective.states.half_range, matcher.at(states, inputs)
    turning, lengthscales = _curvature(matcher, objective, Transitions(states, inputs, step.mean))
    features = Features(objective.task.angles, turning, objective.setpoint)
    waves = 0, 2 * len(turning)
    centre = pad(torch.cat([objective.setpoint, objective.inputs.centre, matcher.typical_disturbance]), waves)
    units = pad(
        torch.cat([scale, Box(objective.task.model_input_bounds).half_range.to(scale.device)]), waves, value=1.0
    )
    visible = features.visible(centre)
    points = (features(torch.cat([states, inputs], 1)) - centre) / units * visible
    widths = torch.where(visible > 0, (lengthscales / units).clamp_max(WIDEST), ENDLESS)
    # Along what a GP ignores, its basis functions stay flat.
    widths = torch.where(lengthscales / units > 30 * WIDEST, lengthscales / units, widths)

    weights = weights / weights.sum()
    changes, variance = wrap(step.mean - states, features.angles) / scale, weights @ step.variance / scale**2
    rows = [_Row(points, *each, weights) for each in zip(widths, changes.T, strict=True)]
    good = (GOOD_SHARE**2 * variance + GOOD**2).tolist()
    for _ in range(min(MOST_CENTRES, CENTRE_STEPS // steps)):
        need, worst = max(
            (row.misfit / enough, index) for index, (row, enough) in enumerate(zip(rows, good, strict=True))
        )
        if need <= 1:
            break
        rows[worst].grow()

    most = max(1, *(len(row.chosen) for row in rows))
    linear_means = torch.stack([row.coefficients[: len(centre) + 1] for row in rows]) * scale[:, None]
    rbf_weights = torch.stack([pad(row.coefficients[len(centre) + 1 :], (0, most - len(row.chosen))) for row in rows])
    nothing = torch.zeros_like(scale)
    return FirstOrderMatcher(
        Posterior(
            features.angles,
            (1,) * n,
            features.turning,
            centre=centre,
            slope=identity(centre)[:n] + linear_means[:, :-1] / units,
            offset=objective.setpoint + linear_means[:, -1],
            lengthscales=widths * units,
            signal=nothing,
            noise=(variance + scale.new_tensor([row.misfit for row in rows])) * scale**2,
            points=torch.stack([pad(row.centres[row.chosen], (0, 0, 0, most - len(row.chosen))) for row in rows]),
            weights=rbf_weights * scale[:, None],
            factor=scale.new_zeros(n, most, 1),
            norms=nothing,
            angle_centres=objective.setpoint,
        ),
        matcher.disturbances,
    )


def _curvature(matcher: LocalModel, objective: Objective, predicted: Transitions) -> tuple[tuple[int, ...], Tensor]:
    """Return the angles that turn, and the lengthscales ``(n, D)`` of squared exponentials that suit its mean."""
    if matcher.posterior.has_closed_forms:
        return matcher.turning, matcher.posterior.lengthscales
    some = predicted.take(slice(None, None, len(predicted) // CANDIDATES + 1))
    regression = pose(some, "linear", objective.task.angle_centres)
    lengthscales = maximise_evidence(regression, None).lengthscales
    return regression.features.turning, regression.features.lengthscales(lengthscales)


class _Row:
    """One state's change, fitted by a linear mean and by the RBFs that orthogonal least squares has chosen so far."""

    def __init__(self, points: Tensor, widths: Tensor, targets: Tensor, weights: Tensor) -> None:
        self.centres = (points / widths)[spread_out(points / widths, CANDIDATES)]
        root = weights.sqrt()[:, None]
        self._basis = decay(squared_distances(points / widths, self.centres)) * root
        self._linear, self._targets = pad(points, (0, 1), value=1.0) * root, targets[:, None] * root
        self.chosen: list[int] = []
        columns = torch.cat([self._targets, self._basis], 1)
        self._left = columns - self._linear @ _ridge(self._linear, columns)
        self.misfit = float(self._left[:, 0].square().sum())

    def grow(self) -> None:
        """Add the basis function that explains most of what is left."""
        norms = torch.linalg.vector_norm(self._left[:, 1:], dim=0).square() + RIDGE
        gains = (self._left[:, 0] @ self._left[:, 1:]).square() / norms
        gains[self.chosen] = -1
        self.chosen.append(int(gains.argmax()))
        column = self._left[:, 1 + self.chosen[-1]].clone()
        self._left.addr_(column / norms[self.chosen[-1]], column @ self._left, alpha=-1)
        self.misfit = float(self._left[:, 0].square().sum())

    @cached_property
    def coefficients(self) -> Tensor:
        """Of the linear mean and then of the chosen RBFs, once it has stopped growing."""
        return _ridge(torch.cat([self._linear, self._basis[:, self.chosen]], 1), self._targets)[:, 0]


def _ridge(design: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve(design.T @ design + RIDGE * identity(design), design.T @ columns)
