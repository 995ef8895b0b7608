"""Carry a belief one step through the model. The filter and the lookahead both do it this way."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dynamics import Observer
from ..dynamics.first_order import FirstOrderMatcher, Step
from .covariance import CovarianceMap

# How far the load wanders in one step, in half-ranges of the input, until the data or a run show otherwise.
PLANNED_DRIFT = 2e-3
# A silence is followed step by step up to so many steps beyond ``max_hold``.
LATE = 32


class Belief(NamedTuple):
    """What is known of S plants. With an observer, the covariance is of the state and then the load."""

    state: Tensor  # (S, n)
    covariance: Tensor  # (S, n, n) or (S, n + p, n + p)
    load: Tensor | None = None  # (S, p): adds to the input
    drift: Tensor | None = None  # (S,): how far the load wanders in one step, in half-ranges of the input
    filtered: Tensor | None = None  # like the covariance, but at the newest reading, before any dead time or delay

    def take(self, rows: Tensor | slice) -> Belief:
        return Belief._make(None if part is None else part[rows] for part in self)

    @classmethod
    def joined(cls, beliefs: list[Belief]) -> Belief:
        return cls._make(None if parts[0] is None else torch.cat(parts) for parts in zip(*beliefs, strict=True))


class Predictor:
    """The model, and with an observer also a load and white noise on its input.

    Args:
        matcher: The model.
        observer: None if the state is measured.
        input_range: The inputs' half-ranges, ``(p,)``.
        averaged: Whether to average the model over the belief. Taking it at the mean halves the time, and
            differs only at second order in the spread.
    """

    def __init__(
        self, matcher: FirstOrderMatcher, observer: Observer | None, input_range: Tensor, *, averaged: bool = False
    ) -> None:
        self.matcher, self.observer, self.input_range, self.averaged = matcher, observer, input_range, averaged
        self.n, self.p = len(matcher.posterior.noise), len(input_range)
        self.size = self.n + self.p * (observer is not None)
        self._load_stays = torch.diag(pad(torch.ones_like(input_range), (self.n, 0)))
        self.planned_drift = max(PLANNED_DRIFT, 0.0 if observer is None else observer.drift)
        self._drift = self.drift(self.planned_drift)

    def drift(self, size: Tensor | float) -> Tensor:
        """Return the covariance that drifts ``(...)`` of the load add in one step, ``(..., n + p, n + p)``."""
        size = size[..., None] if isinstance(size, Tensor) else size
        return torch.diag_embed(pad(size * self.input_range, (self.n, 0)).square())

    def certain(self, state: Tensor) -> Belief:
        """Return the belief in known states ``(S, n)``, with no load."""
        load = None if self.observer is None else state.new_zeros(len(state), self.p)
        return Belief(state, state.new_zeros(len(state), self.size, self.size), load)

    def __call__(
        self, state: Tensor, covariance: Tensor, input: Tensor, drift_covariance: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next mean, covariance and Jacobian ``(S, n, n + p)``.

        ``input`` includes any load. ``drift_covariance`` is from ``drift``, by default for the planned one.
        """
        if self.averaged:
            step = self.matcher.averaged(state, covariance[:, : self.n, : self.n], input)
        else:
            step = self.matcher.at(state, input)
        flow, noise = self.linear(step)
        if self.observer is not None:
            noise = noise + (self._drift if drift_covariance is None else drift_covariance)
        return step.mean, torch.baddbmm(noise, torch.bmm(flow, covariance), flow.mT), step.jacobian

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
