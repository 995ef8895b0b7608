"""Carry a belief one step through the model. The filter and the lookahead both do it this way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import identity
from ..dynamics import Observer
from ..dynamics.first_order import FirstOrderMatcher, Step

# How far a plan expects the load to wander in one step, in half-ranges of the input.
PLANNED_DRIFT = 2e-3


class Belief(NamedTuple):
    """What is known of S plants. With an observer, the covariance is of the state and then the load."""

    state: Tensor  # (S, n)
    covariance: Tensor  # (S, n, n) or (S, n + p, n + p)
    load: Tensor | None = None  # (S, p): adds to the input

    def take(self, rows: Tensor | slice) -> Belief:
        return Belief(self.state[rows], self.covariance[rows], None if self.load is None else self.load[rows])


class Motion:
    """The model, and with an observer also a load and a shake on its input.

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
        self._drift = self.drift(PLANNED_DRIFT)

    def drift(self, size: float) -> Tensor:
        """Return the covariance that a load's wandering adds in one step, ``(n + p, n + p)``."""
        return torch.diag(pad(size * self.input_range, (self.n, 0)).square())

    def certain(self, state: Tensor) -> Belief:
        """Return the belief in known states ``(S, n)``, with no load."""
        load = None if self.observer is None else state.new_zeros(len(state), self.p)
        return Belief(state, state.new_zeros(len(state), self.size, self.size), load)

    def __call__(self, state: Tensor, covariance: Tensor, input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next mean, covariance and Jacobian ``(S, n, n + p)``. ``input`` includes any load."""
        if self.averaged:
            step = self.matcher.averaged(state, covariance[:, : self.n, : self.n], input)
        else:
            step = self.matcher.at(state, input)
        flow, noise = self.linear(step)
        if self.observer is not None:
            noise = noise + self._drift
        return step.mean, torch.baddbmm(noise, torch.bmm(flow, covariance), flow.mT), step.jacobian

    def linear(self, step: Step) -> tuple[Tensor, Tensor]:
        """Return the map of a belief's errors over a step, and the covariance that it adds, the drift aside."""
        noise = torch.diag_embed(step.variance)
        if self.observer is None:
            return step.jacobian[..., : self.n], noise
        push = step.jacobian[..., self.n :]
        noise = torch.baddbmm(noise, push * self.observer.shake, push.mT)
        return pad(step.jacobian, (0, 0, 0, self.p)) + self._load_stays, pad(noise, (0, self.p, 0, self.p))

    def resting_doubt(self, state: Tensor, input: Tensor, hold: int, lag: int) -> Tensor:
        """Return the covariance that decisions start from, at rest with a fixed hold and ``lag`` steps of delay."""
        flow, noise = (part[0] for part in self.linear(self.matcher.at(state[None], input[None])))
        covariance = torch.zeros_like(noise)
        if self.observer is not None:
            noise = noise + self._drift
            steps = 1 if self.observer.buffered else hold
            arrays = (part.cpu().numpy() for part in (*_repeated(flow, noise, steps), self.observer.noise))
            covariance = state.new_tensor(_filtered(*arrays))
        flow, noise = _repeated(flow, noise, lag)
        return (flow @ covariance @ flow.T + noise).nan_to_num(0, 0, 0)


def _repeated(flow: Tensor, noise: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Return the flow and the noise of several steps in a row."""
    total_flow, total_noise = identity(flow), torch.zeros_like(noise)
    for _ in range(steps):
        total_flow, total_noise = flow @ total_flow, flow @ total_noise @ flow.T + noise
    return total_flow, total_noise


def _filtered(flow: np.ndarray, noise: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return a Kalman filter's covariance after many readings of the first states."""
    covariance = np.zeros_like(noise)
    with np.errstate(all="ignore"):
        for _ in range(100):
            # An unstable flow would blow up what rounding leaves unsymmetric.
            covariance = flow @ (covariance + covariance.T) / 2 @ flow.T + noise
            for index, deviation in enumerate(deviations):
                column = covariance[index]
                covariance = covariance - np.outer(column, column) / (column[index] + deviation**2)
    return covariance
