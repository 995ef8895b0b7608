"""Carry a belief one step through the model. The filter and the plans both do it this way."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.batches import on_host
from .._core.coordinates import wrap
from ..dynamics import Observer
from ..dynamics.local_model import LocalModel, Step
from .maps import Affine, CovarianceMap

# A silence is followed step by step up to so many steps beyond ``max_hold``.
LATE = 32


class LoadModel(NamedTuple):
    """How the load is taken to move: in modes, each with its own drift per step, in half-ranges of the input."""

    drifts: tuple[float, ...]
    shares: tuple[float, ...]  # of the time
    lifetime: float  # of a mode, in steps
    planned_drift: float  # what plans expect, until the data show more
    spike: float  # a reading that no mode expects within so many deviations is not the load's doing


ON_A_TIMER = LoadModel((5e-4, 8e-3, 6e-2), (0.9, 0.07, 0.03), 20.0, 2e-3, spike=6.0)
# A jump wakes the node, so a silence need only allow for a load that is still. The modes are slower, so the
# same jump is more deviations.
UNDER_A_WINDOW = LoadModel((2e-4, 2e-3, 1.5e-2), (0.985, 0.01, 0.005), 40.0, 5e-4, spike=40.0)


class Belief(NamedTuple):
    """What is known of S plants. With an observer, the covariance is of the state and then the load."""

    state: Tensor  # (S, n)
    covariance: Tensor  # (S, n, n) or (S, n + p, n + p)
    load: Tensor | None = None  # (S, p): adds to the input
    drift: Tensor | None = None  # (S,): how far the load wanders in one step, in half-ranges of the input
    filtered: Tensor | None = None  # like the covariance, but at the newest reading, before any dead time or delay

    def is_finite(self) -> np.ndarray:
        """Return for which plants it is."""
        return on_host(self.state.isfinite().all(1) & self.covariance.isfinite().flatten(1).all(1))


class Path(NamedTuple):
    """The beliefs about S plants after each of T steps."""

    means: Tensor  # (S, T, n)
    covariances: Tensor  # (S, T, ...), as a belief's
    jacobians: Tensor  # (S, T, n, n + p): of each step


class Predictor:
    """The model, and with an observer also a load and white noise on its input.

    Args:
        matcher: The model.
        observer: None if the state is measured.
        input_range: The inputs' half-ranges, ``(p,)``.
        averaged: Whether to average the model over the belief. Taking it at the mean halves the time, and
            differs only at second order in the spread.
        wake: Whether a window guards the silences.
        spacing: How seldom the model need be linearised during a hold, as for ``linearisations``.
    """

    def __init__(
        self,
        matcher: LocalModel,
        observer: Observer | None,
        input_range: Tensor,
        *,
        averaged: bool = False,
        wake: bool = False,
        spacing: float = 0.0,
    ) -> None:
        self.spacing = spacing
        self.wake, self.load_model = wake, UNDER_A_WINDOW if wake else ON_A_TIMER
        self.matcher = matcher if observer is None else matcher.under_loads()
        self.observer, self.input_range, self.averaged = observer, input_range, averaged
        self.n, self.p = len(matcher.noise), len(input_range)
        self.size = self.n + self.p * (observer is not None)
        self._load_stays = torch.diag(pad(torch.ones_like(input_range), (self.n, 0)))
        self.planned_drift = max(self.load_model.planned_drift, 0.0 if observer is None else observer.drift)
        self._drift = self.drift(self.planned_drift)

    def drift(self, size: Tensor | float) -> Tensor:
        """Return the covariance that drifts ``(...)`` of the load add in one step, ``(..., n + p, n + p)``."""
        size = size[..., None] if isinstance(size, Tensor) else size
        return torch.diag_embed(pad(size * self.input_range, (self.n, 0)).square())

    def certain(self, state: Tensor) -> Belief:
        """Return the belief in known states ``(S, n)``, with no load."""
        load = None if self.observer is None else state.new_zeros(len(state), self.p)
        return Belief(state, state.new_zeros(len(state), self.size, self.size), load)

    def __call__(self, state: Tensor, covariance: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next mean, covariance and Jacobian ``(S, n, n + p)``. ``input`` includes any load."""
        step = self._step(state, covariance, input)
        flow, noise = self.linear(step)
        if self.observer is not None:
            noise = noise + self._drift
        return step.mean, torch.baddbmm(noise, torch.bmm(flow, covariance), flow.mT), step.jacobian

    def rollout(self, belief: Belief, inputs: Iterable[Tensor]) -> Path:
        """Take a step under each of some inputs ``(S, p)``, or ``(S, p + d)`` with the disturbances."""
        (state, covariance, load), steps = belief[:3], []
        for input in inputs:
            state, covariance, jacobian = self(state, covariance, loaded(input, load))
            steps.append((state, covariance, jacobian))
        return Path._make(torch.stack(part, 1) for part in zip(*steps, strict=True))

    def affine(self, state: Tensor, covariance: Tensor, input: Tensor, drift_covariance: Tensor | None) -> Affine:
        """Return the same step as a map. Its columns are the change of the mean, and its derivatives by the input.

        ``drift_covariance`` is from ``drift``, by default for the planned one.
        """
        return self.as_affine(self._step(state, covariance, input), state, drift_covariance)

    def as_affine(self, step: Step, state: Tensor, drift_covariance: Tensor | None) -> Affine:
        """Return the same for the model as it has been found at these states."""
        flow, noise = self.linear(step)
        change = wrap(step.mean - state, self.matcher.angles)
        columns = torch.cat([change[..., None], step.jacobian[..., self.n :]], 2)
        if self.observer is None:
            return Affine(flow, columns, noise)
        noise = noise + (self._drift if drift_covariance is None else drift_covariance)
        return Affine(flow, pad(columns, (0, 0, 0, self.p)), noise)

    def _step(self, state: Tensor, covariance: Tensor, input: Tensor) -> Step:
        if self.averaged:
            return self.matcher.averaged(state, covariance[:, : self.n, : self.n], input)
        return self.matcher.at(state, input)

    def linear(self, step: Step) -> tuple[Tensor, Tensor]:
        """Return the map of a belief's errors over a step, and the covariance that it adds, the drift aside."""
        noise = torch.diag_embed(step.variance)
        if self.observer is None:
            return step.jacobian[..., : self.n], noise
        input_gain = step.jacobian[..., self.n :]
        noise = torch.baddbmm(noise, input_gain * self.observer.input_variance, input_gain.mT)
        return pad(step.jacobian, (0, 0, 0, self.p)) + self._load_stays, pad(noise, (0, self.p, 0, self.p))

    def step_map(self, state: Tensor, input: Tensor, drift: Tensor | None = None) -> CovarianceMap:
        """Return what one step does to the covariance near a state and an input, for drifts ``(...)`` of the load."""
        flow, noise = (part[0] for part in self.linear(self.matcher.at(state[None], input[None])))
        if self.observer is not None:
            noise = noise + (self._drift if drift is None else self.drift(drift))
        return CovarianceMap.step(flow, noise)

    def message_map(self, step: CovarianceMap, hold: int) -> CovarianceMap:
        """Return what a hold does to the filter's covariance, with the readings that the next message brings."""
        assert self.observer is not None
        precisions = pad(self.observer.noise**-2, (0, self.size - len(self.observer.noise)))
        reading = CovarianceMap.reading(torch.diag(precisions))
        return step.then(reading).repeated(hold) if self.observer.buffered else step.repeated(hold).then(reading)

    def resting_covariance(self, state: Tensor, input: Tensor, hold: int, lag: int) -> Tensor:
        """Return the covariance that decisions start from, at rest with a fixed hold and ``lag`` steps of delay."""
        step = self.step_map(state, input)
        filtered = torch.zeros_like(step.noise) if self.observer is None else self.message_map(step, hold).steady()
        return step.repeated(lag)(filtered).nan_to_num(0, 0, 0)


def disturbed(input: Tensor, disturbance: Tensor | None) -> Tensor:
    """Return inputs ``(S, p)`` with disturbances ``(d,)`` or ``(S, d)`` as further columns. None leaves them out."""
    if disturbance is None or not disturbance.numel():
        return input
    return torch.cat([input, disturbance.expand(len(input), -1)], 1)


def loaded(input: Tensor, load: Tensor | None) -> Tensor:
    """Return inputs ``(S, p)``, or ``(S, p + d)`` with the disturbances, after a load ``(S, p)`` is added."""
    if load is None:
        return input
    return input + (load if load.shape[1] == input.shape[1] else pad(load, (0, input.shape[1] - load.shape[1])))
