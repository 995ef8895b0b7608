"""Turn the fitted state-space model into one ExactGP per state, and an observer."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import Box
from ..dynamics import GPDynamics, Hyperparameters, Observer
from ..dynamics.evidence import maximise_evidence
from ..dynamics.kernel import spread_out
from ..dynamics.regression import Regression, pose
from ..exceptions import DataError
from ..task import Task
from ..transitions import Transitions
from .descent import Fit, response_uncertainty
from .likelihood import innovations
from .records import Records, Run
from .search import Search, Shape
from .structure import FASTEST_LOAD, Dynamics

GP_POINTS = 800
# The hidden states' region is this much wider than what the data showed.
ROOM = 1.1
# In deviations. One wild reading must not widen every band.
LARGEST_ERROR = 10.0
TYPICAL_HOLD = 10
# Weather is slow, so it takes about so many readings to tell as much as one independent sample.
READINGS_PER_SAMPLE = 20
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
    prior_mean: str,
    device: torch.device,
    observer: bool = True,
) -> GPDynamics:
    """Return a model, by default with an observer.

    Its GPs condition on the filtered states, and on where the fitted model takes each: transitions without noise.

    Args:
        runs: The data.
        task: Gives the units.
        earlier: The observer of less data, as a hint for the order and the dead time.
        effort: ``"hinted"`` keeps those two, ``"quick"`` searches for them, and ``"thorough"`` also fits longer.
        buffered: Whether the controller will get every reading.
        prior_mean: Of the GPs.
        device: Of the model.
        observer: Without, the readings are the whole state, and this is how sparse ones reach the GPs.

    Raises:
        DataError: If a thorough fit of sparse readings leaves the response to an input unknown.
    """
    records, hint = (
        Records(runs, task),
        None if earlier is None else Shape(earlier.order, earlier.dead_time, earlier.drift > 0),
    )
    search = Search(records, hidden=observer)
    fit = search.quick(hint) if hint and effort == "hinted" else search.best(hint, thorough=effort == "thorough")
    if records.sparse and effort == "thorough":
        _check_responses(fit, records, task)

    units, inputs, n = _Units(task, fit.structure.n), Box(task.model_input_bounds), fit.structure.n
    points = np.nan_to_num(fit.points).clip(-1e3, 1e3)
    dynamics = Dynamics(fit.structure, fit.structure.split(fit.theta[None]))
    if fit.structure.bilinear:
        points = np.vstack([points, _part_way(points, dynamics, n, records.p)])
    points = points[spread_out(torch.from_numpy(points / (points.std(0) + 1e-9)), GP_POINTS).numpy()]

    def onto(reached: np.ndarray) -> Regression:
        data = Transitions(units.state(points[:, :n]), inputs.from_unit(_tensor(points[:, n:])), units.state(reached))
        return pose(data.to(device), prior_mean, task.angle_centres)

    regression = onto(dynamics(points[None])[0])
    if prior_mean == "linear" and not regression.features.turning:
        # Away from the data the GPs then do as the fitted model does. A linear fit of their own might be unstable.
        regression = onto(dynamics.linear(points[None])[0])._replace(targets=regression.targets, linear_variance=0.0)
    clean = maximise_evidence(regression, None)
    # The plant's own noise comes on top of what the GPs cannot explain.
    own_noise = fit.parts.process_noise
    if not observer:
        own_noise = own_noise + fit.parts.noise + fit.parts.input_gain[:, : records.p] ** 2 @ fit.parts.input_variance
    noise = clean.noise_variances + (units.scale**2 * _tensor(own_noise)).to(device)
    kernels = Hyperparameters(clean.lengthscales, clean.signal_variances, noise)
    model = GPDynamics.posed(regression, kernels, prior_mean, torch.zeros_like(regression.targets))
    if observer:
        model.observer = _observer(fit, records, units, Box(task.input_bounds), buffered).to(device)
    return model


def _check_responses(fit: Fit, records: Records, task: Task) -> None:
    steps = min(task.max_hold, TYPICAL_HOLD)
    uncertainty, gap = response_uncertainty(fit, records, steps), records.present.sum() / len(records)
    runs, read = records.read.T.nonzero()
    short_gap = np.quantile(np.append(np.diff(read)[np.diff(runs) == 0], len(records.inputs)), 0.1)
    flow = Dynamics(fit.structure, fit.structure.split(fit.theta[None])).flow[0]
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
        points[:, :n] = dynamics(points[None])[0]
        changing = random.random(len(points)) < 2 / PART_WAY_STEPS
        points[changing, n : n + p] = random.uniform(*ends, (changing.sum(), p))
    return points


class _Units:
    """From unit errors to the model's states: the readings in their own units, then the hidden states as they are."""

    def __init__(self, task: Task, order: int) -> None:
        hidden = 0, order - len(task.setpoint)
        self.origin = torch.nn.functional.pad(task.setpoint, hidden)
        self.scale = torch.nn.functional.pad(Box(task.state_bounds).half_range, hidden, value=1.0)
        self.bounds = task.state_bounds

    def state(self, unit: np.ndarray) -> Tensor:
        count = unit.shape[-1]
        return self.origin[:count] + self.scale[:count] * _tensor(unit)


def _observer(fit: Fit, records: Records, units: _Units, inputs: Box, buffered: bool) -> Observer:
    parts, m, n = fit.parts, fit.structure.m, fit.structure.n
    states = units.state(np.nan_to_num(fit.points[:, :n]).clip(-1e3, 1e3))
    low, high = states[:, m:].amin(0), states[:, m:].amax(0)
    middle, half = (low + high) / 2, ROOM * (high - low) / 2 + 1e-3
    # A run may start at any reading.
    start_variance = np.concatenate([np.full(m, 4.0), np.repeat(parts.scatter, n - m)])
    return Observer(
        fit.structure.dead_time,
        buffered,
        _tails(fit, records),
        _drift(fit),
        noise=units.scale[:m] * _tensor(parts.noise).sqrt(),
        input_variance=inputs.half_range**2 * _tensor(parts.input_variance),
        reach=units.state(records.reach.T).T,
        region=torch.cat([units.bounds, torch.stack([middle - half, middle + half], 1)]),
        earlier_input=inputs.from_unit(_tensor(parts.earlier.clip(-1, 1))),
        start=units.state(np.concatenate([records.readings[0].mean(0), parts.start])),
        start_covariance=torch.diag(units.scale**2 * _tensor(start_variance)),
        typical=states.mean(0),
        typical_covariance=states.T.cov().reshape(n, n) + torch.diag(1e-3 * units.scale).square(),
    )


def _drift(fit: Fit) -> float:
    """Return the drift of a random walk that moves as far as the fitted load does in a typical hold, or 0."""
    if not fit.structure.loaded:
        return 0.0
    step, size, frequency = np.exp(fit.parts.log_load)
    return math.sqrt(step**2 + TYPICAL_HOLD * (size * min(frequency, FASTEST_LOAD)) ** 2)


def _tails(fit: Fit, records: Records) -> float:
    """Return the mean square of the errors of prediction, in deviations. The fit itself discounts the large ones.

    Other weather also shows the errors of the fitted numbers, which add as in Akaike's final prediction error.
    """
    errors = innovations(fit.structure, fit.theta[None], records).errors[0, records.known.ravel()]
    tails = max(1.0, float(np.mean(np.fmin(np.abs(errors), LARGEST_ERROR) ** 2)))
    numbers = len(fit.theta) - fit.parts.weights.size
    return tails * (1 + bool(records.d) * READINGS_PER_SAMPLE * numbers / len(errors))


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))
