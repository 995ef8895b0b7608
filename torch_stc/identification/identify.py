"""Turn the fitted state-space model into one ExactGP per state, and an observer."""

from __future__ import annotations

import math
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.coordinates import Box
from ..dynamics import GPDynamics, Hyperparameters, Observer
from ..dynamics.evidence import maximise_evidence
from ..dynamics.kernel import spread_out
from ..dynamics.own_evidence import fit_own_kernels
from ..dynamics.own_kernels import KernelMaker, as_kernel_code
from ..dynamics.regression import PriorMeanKind, Regression, pose
from ..dynamics.uncertainty import Uncertainty
from ..exceptions import DataError
from ..task import Task
from ..transitions import Transitions
from .delay_line import DelayLine
from .descent import Fit
from .likelihood import NUDGE, nudged
from .nominal import Knowledge, Nominal
from .records import Records, Run
from .search import Search, Shape
from .selection import Candidate, choose
from .spread import TYPICAL_HOLD, Spread, laplace_root, spread, step_responses, tolerance
from .stagger import staggered
from .structure import FASTEST_LOAD, Dynamics

GP_POINTS = 800
# The hidden states' region is this much wider than what the data showed.
ROOM = 1.1
PART_WAY_STEPS = 6
# Sparse readings must fix the response to some input within this share of it.
MOST_UNCERTAINTY = 0.3
# And this share of the slowest mode must be left after their shorter gaps.
LEAST_MEMORY = 0.05


def least_readings(task: Task) -> int:
    """Return the fewest steps from which a model with an observer is worth making."""
    return 2 * (sum(task.sizes) + 2)


def identify(
    runs: list[Run],
    task: Task,
    earlier: Observer | None,
    *,
    effort: str,
    buffered: bool,
    prior_mean: str | Knowledge,
    device: torch.device,
    observer: bool = True,
    kernel: KernelMaker | None = None,
) -> GPDynamics:
    """Return a model, by default with an observer.

    Its GPs condition on the filtered states, and on where the fitted model takes each: transitions without noise.

    Args:
        runs: The data.
        task: Gives the units.
        earlier: The observer of less data, as a hint for the order and the dead time.
        effort: ``"hinted"`` keeps those two, ``"quick"`` searches for them, and ``"thorough"`` also chooses by
            held-out forecasts, and gives the model its uncertainty.
        buffered: Whether the controller will get every reading.
        prior_mean: Of the GPs. Equations are that of the fitted model too.
        device: Of the model.
        observer: Without, the readings are the whole state, and this is how sparse ones reach the GPs.
        kernel: Of the GPs. It says how they go on between and beyond those transitions.

    Raises:
        DataError: If a thorough fit of sparse readings leaves the response to an input unknown.
    """
    records, candidates = Records(runs, task), list[Candidate]()
    hint = None if earlier is None else Shape(earlier.order, earlier.dead_time, earlier.drift > 0)
    mean, estimates, nominal = cast(PriorMeanKind, prior_mean), None, None
    if isinstance(prior_mean, Knowledge):
        nominal = _with_fitted_parameters(prior_mean, records, task, hint, hidden=observer)
        mean, estimates = prior_mean.function, nominal.equations.estimates
    elif observer:
        records = (
            records.staggered(np.array(earlier.later)) if earlier and effort == "hinted" else staggered(records, hint)
        )
    search_in = partial(Search, hidden=observer, nominal=nominal)
    if effort == "thorough":
        candidates = choose(records, hint, search_in)
        fit = candidates[0].fit
        if records.sparse and not records.deadband.any():
            _check_responses(fit, task)
    else:
        search = search_in(records)
        fit = search.hinted(hint) if hint and effort == "hinted" else search.quick(hint)

    units, n, dynamics = _Units(task, fit), fit.structure.n, fit.filtered.dynamics
    points = _visited(fit)
    if fit.structure.bilinear and records.switched:
        points = np.vstack([points, _part_way(points, dynamics, n, records.p)])
    points = points[spread_out(torch.from_numpy(points / (points.std(0) + 1e-9)), GP_POINTS).numpy()]

    wide = units.line.widened(points)
    states, ordered = np.split(wide, [units.line.size], 1)

    def onto(reached: np.ndarray) -> Regression:
        reached = np.hstack([reached, units.line.after(wide)])
        data = Transitions(units.state(states), units.input(ordered), units.state(reached))
        return pose(data.to(device), mean, task.angle_centres, estimates)

    regression = onto(dynamics(points))
    if regression.extrapolates and not regression.features.turning:
        # Away from the data the GPs then do as the fitted model does. A linear fit of their own might be unstable.
        regression = onto(dynamics.linear(points))._replace(targets=regression.targets, linear_variance=0.0)
    if kernel is None:
        clean, own = maximise_evidence(regression, None), None
    else:
        clean, own = fit_own_kernels(regression, as_kernel_code(kernel))
    # The plant's own noise comes on top of what the GPs cannot explain.
    own_noise = fit.parts.process_noise
    if not observer:
        own_noise = (
            own_noise
            + fit.parts.noise
            + records.rounding
            + dynamics.input_gain[:, : records.p] ** 2 @ fit.parts.input_variance
        )
    noise = clean.noise_variances + (units.scale**2 * pad(_tensor(own_noise), (0, len(units.line.inputs)))).to(device)
    kernels = Hyperparameters(clean.lengthscales, clean.signal_variances, noise)
    draws = spread(candidates) if candidates else None
    uncertainty = draws and _uncertainty(candidates[0], draws, units, task).to(device)
    model = GPDynamics.posed(regression, kernels, mean, torch.zeros_like(regression.targets), uncertainty, own)
    if observer:
        model.observer = _observer(fit, units, task, buffered).to(device)
        if draws is not None:
            model.observer.tolerance = tolerance(fit, draws)
    return model


def nominal_in(records: Records, task: Task, known: Knowledge) -> Nominal:
    seen = np.hstack([records.in_order(records.filled), records.in_order(records.inputs)])
    return Nominal(known, task, records.reading_box, records.input_box, seen)


def _with_fitted_parameters(
    known: Knowledge, records: Records, task: Task, hint: Shape | None, *, hidden: bool
) -> Nominal:
    """Fit them before any correction, which would share in their errors."""
    nominal = nominal_in(records, task, known)
    if not nominal.count:
        return nominal
    fit = Search(records, hidden=hidden, nominal=nominal).linear(hint)
    variances = fit.structure.split((laplace_root(fit) ** 2).sum(1)).shares * fit.filtered.tails()
    return nominal_in(records, task, known._replace(estimates=nominal.free.estimates(fit.parts.shares, variances**0.5)))


def _visited(fit: Fit) -> np.ndarray:
    """Return the filtered states and the inputs at the steps whose inputs are known."""
    records = fit.filtered.records
    return np.nan_to_num(fit.filtered.points[~records.in_order(records.unknown_input)]).clip(-1e3, 1e3)


@np.errstate(all="ignore")
def _check_responses(fit: Fit, task: Task) -> None:
    steps, records = min(task.max_hold, TYPICAL_HOLD), fit.filtered.records
    responses = step_responses(fit, nudged(fit.theta), steps)[..., : records.p]
    deviations = np.tensordot(laplace_root(fit), (responses[1:] - responses[0]) / NUDGE, (0, 0))
    uncertainty = np.nan_to_num(np.sqrt((deviations**2).sum((0, 1, 2)) / (responses[0] ** 2).sum((0, 1))), nan=np.inf)
    gap, (runs, read) = len(records.ages) / len(records), np.isfinite(records.readings[1:]).any(2).T.nonzero()
    short_gap = np.quantile(np.append(np.diff(read)[np.diff(runs) == 0], len(records.inputs)), 0.1)
    flow = fit.filtered.dynamics.flow
    if short_gap > steps and min(np.abs(np.linalg.eigvals(flow)).max(), 1) ** short_gap < LEAST_MEMORY:
        raise DataError(
            f"the readings are {short_gap:.0f} steps or more apart, and by then the plant has settled, so they do not "
            "show how quickly it answers. Log some readings soon after a change of the input"
        )
    if uncertainty.min() > MOST_UNCERTAINTY:
        raise DataError(
            f"{len(records)} readings, one in {gap:.0f} steps, do not show how the plant answers "
            f"{task.describe_input(int(uncertainty.argmin()))} within {steps} steps: that is uncertain by "
            f"{min(uncertainty.min(), 10):.0%}. Log more readings, some of them soon after a large change of the input"
        )


def _part_way(points: np.ndarray, dynamics: Dynamics, n: int, p: int) -> np.ndarray:
    """Return points that the model reaches from the given ones, under inputs between on and off."""
    random, points = np.random.default_rng(0), points.copy()
    ends = points[:, n : n + p].min(0), points[:, n : n + p].max(0)
    for _ in range(PART_WAY_STEPS):
        points[:, :n] = dynamics(points)
        changing = random.random(len(points)) < 2 / PART_WAY_STEPS
        points[changing, n : n + p] = random.uniform(*ends, (changing.sum(), p))
    return points


class _Units:
    """From the records' units to the model's states: the readings in their own, the hidden states, and any line."""

    def __init__(self, task: Task, fit: Fit) -> None:
        hidden, box = (0, fit.structure.n - fit.structure.m), fit.filtered.records.reading_box
        self.origin, self.scale = pad(task.setpoint + box.centre, hidden), pad(box.half_range, hidden, value=1.0)
        if (nominal := fit.structure.nominal) is not None:
            self.origin, self.scale = nominal.origin[: nominal.n], nominal.scale[: nominal.n]
        self.line, inputs = DelayLine(fit.structure), fit.filtered.records.input_box
        # The mean load in the data belongs to the model, since a run begins with none.
        mean_load = np.nan_to_num(fit.filtered.points[:, fit.structure.n :] - fit.filtered.inputs).mean(0)
        self.input_origin, self._input_scale = inputs.from_unit(-_tensor(mean_load)), inputs.half_range
        self.origin = torch.cat([self.origin, self.input_origin[self.line.inputs]])
        self.scale = torch.cat([self.scale, inputs.half_range[self.line.inputs]])

    def input(self, unit: np.ndarray) -> Tensor:
        return self.input_origin + self._input_scale * _tensor(unit)

    def state(self, unit: np.ndarray) -> Tensor:
        count = unit.shape[-1]
        return self.origin[:count] + self.scale[:count] * _tensor(unit)


def _uncertainty(chosen: Candidate, draws: Spread, units: _Units, task: Task) -> Uncertainty:
    fit, held_out, _ = chosen
    structure, records, dynamics = fit.structure, fit.filtered.records, fit.filtered.dynamics

    def corrections(thetas: np.ndarray) -> Tensor:
        changes = _tensor(structure.coefficients(structure.split(thetas)) - dynamics.coefficients)
        return units.scale[:, None] * pad(changes, (0, 0, 0, len(units.line.inputs)))

    return Uncertainty(
        task.angles,
        structure.p * structure.bent,
        structure.p * structure.bilinear,
        bool(records.unknown_input.any()),
        tuple(units.line.columns.tolist()) if len(units.line.inputs) else (),
        centre=torch.cat([units.origin, units.input_origin]),
        scale=torch.cat([units.scale, records.input_box.half_range]),
        rbf_centres=_tensor(structure.centres),
        rbf_widths=_tensor(dynamics.widths),
        draws=corrections(fit.theta + draws.changes),
        dead_times=torch.from_numpy(draws.dead_times),
        held_out=corrections(held_out.thetas),
    )


def _observer(fit: Fit, units: _Units, task: Task, buffered: bool) -> Observer:
    parts, records, m, n, p = fit.parts, fit.filtered.records, fit.structure.m, units.line.size, fit.structure.p
    states = units.state(units.line.widened(_visited(fit))[:, :n])
    inputs, bounds = records.input_box, Box(task.input_bounds)
    low, high = states[:, m:].amin(0), states[:, m:].amax(0)
    middle, half = (low + high) / 2, ROOM * (high - low) / 2 + 1e-3
    nominal = fit.structure.nominal
    hidden_bounds = torch.stack([middle - half, middle + half], 1) if nominal is None else nominal.hidden_bounds
    # A run may start at any reading.
    start_deviation = torch.cat(
        [2 * Box(task.state_bounds).half_range, units.scale[m:] * _tensor(parts.scatter).sqrt()]
    )
    return Observer(
        fit.structure.dead_time,
        buffered,
        fit.filtered.tails(),
        _drift(fit) * float((inputs.half_range[:p] / bounds.half_range).max()),
        later=tuple(records.later.tolist()),
        noise=units.scale[:m] * _tensor(parts.noise + records.rounding + records.deadband**2 / 3).sqrt(),
        input_variance=inputs.half_range[:p] ** 2 * _tensor(parts.input_variance),
        reach=units.state(records.reach.T).T,
        region=torch.cat([task.state_bounds, hidden_bounds]),
        earlier_input=bounds.clip(inputs.centre[:p] + inputs.half_range[:p] * _tensor(parts.earlier)),
        start=units.state(np.concatenate([records.readings[0].mean(0), parts.start, parts.earlier[units.line.inputs]])),
        start_covariance=torch.diag(start_deviation**2),
        typical=states.mean(0),
        typical_covariance=states.T.cov().reshape(n, n) + torch.diag(1e-3 * units.scale).square(),
    )


def _drift(fit: Fit) -> float:
    """Return the drift of a random walk that moves as far as the fitted load does in a typical hold, or 0."""
    if not fit.structure.loaded:
        return 0.0
    step, size, frequency = np.exp(fit.parts.log_load)
    return math.sqrt(step**2 + TYPICAL_HOLD * (size * min(frequency, FASTEST_LOAD)) ** 2)


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))
