"""The costs of a plan's mean. Each is a convex or convexified function of signals that are linear in its inputs."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core import quadrature
from ...._core.coordinates import wrap_around
from ...._core.tensors import identity
from ....callable_cost import CallableCost
from ....costs import Cost, Expansion, Slopes
from ...limits import MARGIN
from ...objective import Objective
from .linear_model import LinearModel, Path, Signals
from .reference import Route
from .soft_band import SoftBand, outside

# Passing a limit by δ half-ranges for a step costs δ² times this multiple of the cost to go from a half-range away.
LIMIT_WEIGHT = 1e3


class Term(NamedTuple):
    """A cost on J values of a signal with k entries, for S plants. Its functions take ``(S, C, J, k)``."""

    free: Tensor  # (S, J, k): the signal under a unit input of 0
    steps: Tensor  # (S, N + 1, p, J, k): its response to a step of each unit input, from each node on
    nominal: Tensor  # (S, J, k): along the path of the linearisation
    weights: Tensor  # (S, J): how often each value is charged
    cost: Expansion
    entries: Tensor | slice = slice(None)  # of the readings, the inputs or the state, which make the signal
    softened: Callable[[float], Expansion] | None = None  # the cost, with edges rounded over so many half-ranges
    is_steady: bool = False  # whether the cost is the same function of each value

    def up_to(self, end: Tensor) -> Term:
        """Return it without the values past every plant's ``end`` ``(S,)``, which have no weight, if it can be cut."""
        if not self.is_steady:
            return self
        used = slice(int(end.max()))
        free, nominal, weights = self.free[:, used], self.nominal[:, used], self.weights[:, used]
        return self._replace(free=free, steps=self.steps[..., used, :], nominal=nominal, weights=weights)


class Quadratic(NamedTuple):
    """xᵀ hessian x / 2 + gradientᵀx + constant."""

    hessian: Tensor  # (..., k, k)
    gradient: Tensor  # (..., k)
    constant: Tensor  # (...)

    def __call__(self, x: Tensor) -> Tensor:
        return (((self.hessian * x[..., None, :]).sum(-1) / 2 + self.gradient) * x).sum(-1) + self.constant

    def plus(self, other: Quadratic) -> Quadratic:
        return Quadratic._make(map(torch.add, self, other))


class Walls(NamedTuple):
    """A cost that is zero from ``low`` to ``high``, and quadratic beyond. Each broadcasts with ``(S, C, J, k)``."""

    low: Tensor
    high: Tensor
    weight: Tensor

    def value(self, signal: Tensor) -> Tensor:
        return (self.weight * (signal - signal.clamp(self.low, self.high)) ** 2).sum(3)

    def slopes(self, signal: Tensor) -> Slopes:
        excess = signal - signal.clamp(self.low, self.high)
        return Slopes(2 * self.weight * excess, 2 * self.weight * (excess != 0))

    def expansion(self) -> Expansion:
        return Expansion(self.value, self.slopes, lies_below_its_slopes=False)


def expanded(terms: list[Term], slopes: list[Tensor], signals: list[Tensor]) -> Quadratic:
    """Return the sum of some terms to second order, in X variables of each of C plans.

    Args:
        terms: Those.
        slopes: Of each term's signal by the variables, ``(S, C, X, J, k)``.
        signals: Around which each is expanded, ``(S, C, J, k)``.
    """
    parts = []
    for term, by_variable, signal in zip(terms, slopes, signals, strict=True):
        weights, (slope, curvature) = term.weights[:, None], term.cost.slopes(signal)
        # From the signal back to where all variables are 0.
        slope, back = slope * weights[..., None], term.free[:, None] - signal
        if (curvature := curvature.flatten(3)).shape[3] == slope.shape[3]:
            diagonal = curvature * weights[..., None]
            bent, weighted = diagonal * back, by_variable * diagonal[:, :, None]
        else:
            matrix = (curvature * weights[..., None]).unflatten(3, (slope.shape[3], -1))
            bent = (matrix * back[..., None, :]).sum(4)
            weighted = (by_variable.transpose(2, 3) @ matrix).transpose(2, 3)
        rows = by_variable.flatten(3)
        gradient = (rows @ (slope + bent).flatten(2)[..., None])[..., 0]
        constant = (term.cost.value(signal) * weights + ((slope + bent / 2) * back).sum(3)).sum(2)
        parts.append(Quadratic(weighted.flatten(3) @ rows.mT, gradient, constant))
    return reduce(Quadratic.plus, parts)


def moves(slopes: list[Tensor], variables: Tensor) -> list[Tensor]:
    """Return by how much variables ``(S, C, X)`` move each signal. Slopes are as above."""
    return [(variables[:, :, None] @ slope.flatten(3))[:, :, 0].unflatten(2, slope.shape[3:]) for slope in slopes]


def signals_at(terms: list[Term], slopes: list[Tensor], variables: Tensor) -> list[Tensor]:
    return [term.free[:, None] + move for term, move in zip(terms, moves(slopes, variables), strict=True)]


def total(terms: list[Term], signals: list[Tensor]) -> Tensor | int:
    """Return the sum ``(S, C)`` of some terms at their signals."""
    pairs = zip(terms, signals, strict=True)
    return sum((term.cost.value(signal) * term.weights[:, None]).sum(2) for term, signal in pairs)


def along_the_path(terms: list[Term]) -> Quadratic:
    """Return the same along the nominal path, in the steps of the input at all nodes. It serves all plans."""
    slopes = [term.steps.flatten(1, 2)[:, None] for term in terms]
    return Quadratic._make(part[:, 0] for part in expanded(terms, slopes, [term.nominal[:, None] for term in terms]))


def of_readings(
    objective: Objective, model: LinearModel, signals: Signals, deviation: Tensor | None, path: Path, gaps: Tensor
) -> Term:
    """Return the task's cost at the nodes, summed by the trapezoid rule over intervals of ``gaps`` ``(S, N)``.

    With a ``deviation`` ``(S, m)`` of the readings, it is about the expected cost.
    """
    m, cost, setpoints = objective.readings, objective.cost, signals.setpoints[:, None, 1:, : objective.readings]
    weights = (gaps + 1) / 2 * (gaps > 0)
    weights[:, :-1] += (gaps[:, 1:] - 1).clamp_min(0) / 2

    def error(readings: Tensor) -> Tensor:
        return objective.wrapped(readings - setpoints)

    expansion = Expansion(
        lambda readings: cost.value(error(readings)),
        lambda readings: cost.slopes(error(readings), objective.states.half_range[:m]),
        cost.lies_below_its_slopes,
    )
    if deviation is not None and isinstance(cost, CallableCost):
        expansion = _averaged(cost, error, deviation, objective.states.half_range[:m])
    term = Term(model.free[..., :m], model.steps[..., :m], path.states[:, 1:, :m], weights, expansion)
    if deviation is None or signals.widths is None:
        return term
    widths = signals.widths[:, None, 1:]

    def softened(softness: float) -> Expansion:
        band = SoftBand(widths, deviation.maximum(softness * objective.states.half_range[:m])[:, None, None])
        return outside(band, expansion, error, identity(setpoints))

    return term._replace(cost=softened(0.0), softened=softened)


def _averaged(cost: Cost, error: Callable[[Tensor], Tensor], deviation: Tensor, scale: Tensor) -> Expansion:
    """Return the expected cost of readings with independent ``deviation``s ``(S, m)``, by the smallest quadrature."""
    points, weights = map(deviation.new_tensor, quadrature.rule(deviation.shape[1], 3))
    offsets = (points[:, None] * deviation)[:, :, None, None]

    def slopes(readings: Tensor) -> Slopes:
        return Slopes._make(torch.tensordot(weights, part, 1) for part in cost.slopes(error(readings) + offsets, scale))

    return Expansion(lambda readings: torch.tensordot(weights, cost.value(error(readings) + offsets), 1), slopes, False)


def of_limits(objective: Objective, readings: Term, deviations: Tensor, form: Tensor) -> Term:
    """Return a steep cost on readings that come within some ``deviations`` ``(S, N, m)`` of their limits."""
    limits, m, first = objective.task.state_limits, objective.readings, readings.nominal[:, :1]
    assert limits is not None
    limited = limits.isfinite().any(1).nonzero()[:, 0]
    (low, high), scale = limits.to(first.device).T, objective.states.half_range[limited]
    margins = (MARGIN * deviations).nan_to_num(0).minimum((high - low) / 2)
    turns = first - wrap_around(first, objective.states.centre[:m], objective.task.angles)
    low, high = (low + margins + turns)[:, None, :, limited], (high - margins + turns)[:, None, :, limited]
    weight = LIMIT_WEIGHT * form.diagonal(dim1=1, dim2=2)[:, :m].amax(1)[:, None, None, None] / scale**2
    free, steps, nominal = (part[..., limited] for part in readings[:3])
    return Term(free, steps, nominal, readings.weights, Walls(low, high, weight).expansion(), limited)


def of_inputs(path: Path, gaps: Tensor, cost: Expansion) -> Term:
    """Return a cost of the unit input of each interval."""
    plants, count, _ = path.inputs.shape
    steps = gaps.new_ones(count + 1, count).triu()[:, None, :, None] * identity(path.inputs)[:, None]
    return Term(torch.zeros_like(path.inputs), steps.expand(plants, *steps.shape), path.inputs, gaps, cost)


def effort(objective: Objective, load: Tensor | None) -> Expansion:
    """Return the task's ``input_cost``. What makes up for a load ``(S, p)`` is free, so a load leaves no offset."""
    box, cost = objective.inputs, objective.input_cost
    assert cost is not None

    def acting(unit: Tensor) -> Tensor:
        return box.from_unit(unit) + (0 if load is None else load[:, None, None])

    def slopes(unit: Tensor) -> Slopes:
        gradient, curvature = cost.slopes(acting(unit), box.half_range)
        return Slopes(gradient * box.half_range, curvature * box.half_range * box.half_range[:, None])

    return Expansion(lambda unit: cost.value(acting(unit)), slopes, cost.lies_below_its_slopes)


def bill(objective: Objective, prices: Tensor) -> Expansion:
    """Return what unit inputs cost at the prices ``(S, N, p)`` of each interval, less a constant."""
    slope = (prices * objective.inputs.half_range)[:, None]
    return linear(slope, torch.zeros_like(slope))


def redundancy(objective: Objective, directions: Tensor) -> Expansion:
    """Return a faint cost on unit inputs that work against each other, such as a heater and a cooler."""
    idle = objective.unit_idle_input()
    return quadratic(directions.T @ directions, 0 * idle, idle)


def of_deviations(objective: Objective, model: LinearModel, route: Route, path: Path, weights: Tensor) -> Term:
    """Return the cost to go of the deviation from a route, summed over the nodes with ``weights`` ``(S, N)``."""
    scale, wanted = objective.states.half_range, route.path.states[:, None, 1:]
    cost = quadratic(route.forms[:, None, 1:] / scale / scale[:, None], torch.zeros_like(wanted), wanted)
    return Term(model.free, model.steps, path.states[:, 1:], weights, cost)


def at_the_horizon(model: LinearModel, path: Path, end: Tensor, cost: Expansion) -> Term:
    """Return a cost of the state at the nodes ``(S,)``."""
    plants = torch.arange(len(end), device=end.device)
    free, steps = model.free[plants, end - 1, None], model.steps[plants, :, :, end - 1, None]
    return Term(free, steps, path.states[plants, end, None], torch.ones_like(free[..., 0]), cost)


def linear(slope: Tensor, centre: Tensor) -> Expansion:
    """Return slopeᵀd, where d is the distance from the ``centre``."""
    return quadratic(torch.diag_embed(torch.zeros_like(slope)), slope / 2, centre)


def quadratic(curvature: Tensor, slope: Tensor, centre: Tensor) -> Expansion:
    """Return dᵀ curvature d + 2 slopeᵀd, where d is the distance from the ``centre``."""

    def half_gradient(x: Tensor) -> Tensor:
        return (curvature * (x - centre)[..., None, :]).sum(-1) + slope

    return Expansion(
        lambda x: ((half_gradient(x) + slope) * (x - centre)).sum(-1),
        lambda x: Slopes(2 * half_gradient(x), (2 * curvature).expand(*x.shape, -1)),
        True,
    )
