"""From readings to a belief about the state and the load: interacting extended Kalman filters on the GPs.

A load is mostly still and sometimes jumps, and no single drift suits both. So a few filters, which differ only in
their drift, run side by side. Each reading reweighs them. They share one linearisation, at their mixed mean.

How far the load's estimate has moved so far tells how far the load will drift during a silence. Under a window,
which ends a silence at a jump, it tells how large the jumps are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.batches import on_host
from .._core.coordinates import wrap, wrap_around
from .._core.rows import Steps
from ..dynamics import Observer
from .maps import Affine
from .prediction import ON_A_TIMER, Belief, Predictor, loaded
from .scores import Score, Scorer
from .silence import Window

# At a run's start, each mode's deviation of the hidden states, as a share of their spread in the data.
START_DEVIATIONS = (0.03, 0.2, 1.0)
# After so many spikes in a row, a reading is believed.
MOST_SPIKES = 2
# Unless it is this many half-ranges from the middle of the bounds: that is a sensor's error code.
ABSURD, MOST_ABSURD = 2.0, 20
# The drift is an average over about so many of the latest steps, in which the planned drift counts for so many more.
DRIFT_MEMORY, DRIFT_PRIOR = 4000.0, 400.0
# Under a window the fastest mode drifts by this share of the load's usual change, within these half-ranges. That change
# is an average over about so many of the latest readings that the still mode did not explain.
JUMP_SHARE, LEAST_FAST_DRIFT, MOST_FAST_DRIFT, JUMP_MEMORY = 0.2, 1e-2, 1.8e-2, 50.0


class Modes(NamedTuple):
    """The filter's state: M Gaussians for each of S plants, over d numbers, which are the state and the load."""

    means: Tensor  # (S, M, d)
    covariances: Tensor  # (S, M, d, d)
    weights: Tensor  # (S, M)
    drifts: Tensor  # (S, M, d, d): the covariance that each mode's load adds in a step
    unread: Tensor  # (S,): the steps since the last reading
    variation: Tensor  # (S,): the summed squares of the changes of the load's estimate, in half-ranges
    duration: Tensor  # (S,): the steps or the readings that those took
    spikes: Tensor  # (S, m): how many of each sensor's latest readings were left out
    sensitivity: Tensor  # (S, d, q): the derivative of the estimate by each of a scorer's parameters

    def mean(self) -> Tensor:
        return (self.weights[:, None] @ self.means)[:, 0]

    def usual_change(self, guess: float, weight: float) -> Tensor:
        """Return the root mean square ``(S,)`` of the load's measured changes, and of a first guess with its weight."""
        return ((weight * guess**2 + self.variation) / (weight + self.duration)).sqrt()


class Filter:
    """For plants whose first m states are read through noise. It holds no memory: each method takes the ``Modes``.

    Args:
        predictor: The model. It must have an observer.
        angles: The readings that wrap.
        scorer: What looks for a change of the plant, if anything.
    """

    def __init__(self, predictor: Predictor, angles: tuple[int, ...], scorer: Scorer | None = None) -> None:
        assert predictor.observer is not None
        self.predictor, self.observer, self.angles, self.scorer = predictor, predictor.observer, angles, scorer
        self._shares = predictor.input_range.new_tensor(predictor.load_model.shares)

    def start(self, count: int, *, midway: bool = False, load: float = 0.0) -> Modes:
        """Return the state before any reading.

        Args:
            count: S.
            midway: Whether the plants are already running, so that nothing is known of their hidden states.
            load: A further deviation of the load, in half-ranges of the input.
        """
        predictor, (mean, covariances) = self.predictor, prior(self.predictor, self.observer, midway=midway)
        return Modes(
            mean.repeat(count, len(self._shares), 1),
            (covariances + predictor.drift(load)).repeat(count, 1, 1, 1),
            self._shares.repeat(count, 1),
            predictor.drift(mean.new_tensor(predictor.load_model.drifts)).repeat(count, 1, 1, 1),
            mean.new_zeros(count),
            mean.new_zeros(count),
            mean.new_zeros(count),
            mean.new_zeros(count, len(self.observer.noise)),
            mean.new_zeros(count, len(mean), 0 if self.scorer is None else self.scorer.size),
        )

    def needs_prediction(self, modes: Modes, reading: Tensor) -> np.ndarray:
        return np.ones(len(reading), bool)

    def spiked(self, modes: Modes) -> np.ndarray:
        """Return whose newest reading may have been a spike."""
        return on_host(modes.spikes).sum(1) > 0

    def mean_reading(self, modes: Modes) -> Tensor:
        return modes.mean()[:, : len(self.observer.noise)]

    def expected(self, modes: Modes) -> tuple[Tensor, Tensor]:
        """Return the readings ``(S, m)`` that are expected now, and each mode's deviations ``(S, M, m)``."""
        variances = modes.covariances.diagonal(dim1=2, dim2=3)[..., : len(self.observer.noise)]
        return self.mean_reading(modes), (variances + self.observer.noise**2).sqrt()

    def belief(self, modes: Modes) -> Belief:
        """Return the modes as one Gaussian."""
        mean, covariance = _mixed(modes.weights[:, None], modes.means, modes.covariances)
        (state, load), planned = mean[:, 0].tensor_split([self.predictor.n], 1), self.predictor.planned_drift
        drift = (
            torch.full_like(modes.unread, planned) if self.predictor.wake else modes.usual_change(planned, DRIFT_PRIOR)
        )
        return Belief(state, covariance[:, 0], load, drift, covariance[:, 0])

    def advance(self, modes: Modes, input: Tensor, steps: Steps = 1) -> Modes:
        """Let some steps pass under inputs ``(S, p + d)``, on the model as it is linearised at the first."""
        n, centre, sensitivity = self.predictor.n, modes.mean(), modes.sensitivity
        state, acting, counts = centre[:, :n], loaded(input, centre[:, n:]), np.ravel(steps).tolist()
        step = self.predictor.matcher.at(state, acting)
        (flow, noise), change = self.predictor.linear(step), wrap(step.mean - state, self.angles)[..., None]
        if self.scorer is not None:
            change = torch.cat([change, self.scorer.regressors(state, acting, step)], 2)
        # Each mode of each plant is a row.
        flows, changes = (part.repeat_interleave(len(self._shares), 0) for part in (flow, change))
        one_step = Affine(
            flows, pad(changes, (0, 0, 0, self.predictor.p)), (noise[:, None] + modes.drifts).flatten(0, 1)
        )
        flows, changes, noise = one_step.repeated_each(np.repeat(counts, len(self._shares)).tolist())
        flow, change = flows[:: len(self._shares)], changes[:: len(self._shares)]
        if self.scorer is not None:
            sensitivity = torch.baddbmm(change[..., 1:], flow, sensitivity)
        reached = centre + change[..., 0]
        if self.angles:
            reached = wrap_around(reached, pad(step.mean, (0, self.predictor.p)), self.angles)
        covariances = torch.baddbmm(noise, torch.bmm(flows, modes.covariances.flatten(0, 1)), flows.mT)
        return modes._replace(
            means=torch.baddbmm(reached[:, None], modes.means - centre[:, None], flow.mT),
            covariances=covariances.view_as(modes.covariances),
            unread=modes.unread + (counts[0] if len(counts) == 1 else centre.new_tensor(counts)),
            sensitivity=sensitivity,
        )

    def read(self, modes: Modes, reading: Tensor) -> tuple[Modes, list[Score]]:
        """Take in the readings ``(S, m)``, of which NaN is missing. With a scorer, also return each sensor's score."""
        log_weights, load_before, scores = modes.weights.log(), self.load(modes), list[Score]()
        for index in range(reading.shape[1]):
            modes, log_likelihoods, score = self._read_one(modes, index, reading[:, index])
            log_weights = log_weights + log_likelihoods
            scores += [] if score is None else [score]
        heard = reading.isfinite().any(1)
        modes = self._interact(modes, log_weights, heard)
        if self.predictor.wake:
            modes = self._measure_jumps(modes, load_before, (1 - log_weights.softmax(1)[:, 0]) * heard)
        else:
            modes = self._measure(modes, load_before, 1.0, modes.unread * heard, DRIFT_MEMORY)
        return modes._replace(unread=modes.unread * ~heard), scores

    def read_silence(self, modes: Modes, window: Window) -> Modes:
        """Take in that the readings lie within windows ``(S, m)``: as a reading of the middle, with that deviation."""
        low, high = map(modes.means.new_tensor, window)
        middle, deviation = (high + low) / 2, (high - low) / 2
        log_weights, watched = modes.weights.log(), middle.isfinite()
        for index in range(middle.shape[1]):
            miss, variance = self._miss(modes, index, middle[:, index]), deviation[:, index, None].nan_to_num(1, 1) ** 2
            modes, log_likelihoods = self._condition(modes, index, miss, variance, watched[:, index, None])
            log_weights = log_weights + log_likelihoods
        return self._interact(modes, log_weights, watched.any(1))._replace(unread=modes.unread * ~watched.any(1))

    def with_load(self, modes: Modes, is_slow: np.ndarray) -> Modes:
        """Return the modes with their usual drifts. Where the load ``is_slow`` ``(S,)``, all have one small drift."""
        slow = max(ON_A_TIMER.planned_drift, self.observer.drift)
        drifts = np.where(is_slow[:, None], slow, self.predictor.load_model.drifts)
        return modes._replace(drifts=self.predictor.drift(modes.weights.new_tensor(drifts)))

    def load(self, modes: Modes) -> Tensor:
        """Return its mean ``(S, p)``."""
        return modes.mean()[:, self.predictor.n :]

    def _interact(self, modes: Modes, log_weights: Tensor, heard: Tensor) -> Modes:
        """Take the new weights. Since the last reading, each mode may have given way to another."""
        weights, lifetime = log_weights.softmax(1), self.predictor.load_model.lifetime
        staying = torch.where(heard, (-modes.unread / lifetime).exp(), 1.0)[:, None, None]
        joint = (1 - staying) * self._shares[:, None] * weights[:, None] + staying * torch.diag_embed(weights + 1e-12)
        means, covariances = _mixed(joint / joint.sum(2, keepdim=True), modes.means, modes.covariances)
        return modes._replace(means=means, covariances=covariances, weights=joint.sum(2) / joint.sum((1, 2))[:, None])

    def _measure(
        self, modes: Modes, load_before: Tensor, weight: Tensor | float, duration: Tensor, memory: float
    ) -> Modes:
        fading = (-duration / memory).exp()
        change = (self.load(modes) - load_before) / self.predictor.input_range
        variation = fading * modes.variation + weight * change.square().mean(1)
        return modes._replace(variation=variation, duration=fading * modes.duration + duration)

    def _measure_jumps(self, modes: Modes, load_before: Tensor, chance: Tensor) -> Modes:
        """Fit the fastest mode's drift to the load's changes, each by the ``chance`` ``(S,)`` that it really moved."""
        modes = self._measure(modes, load_before, chance, chance, JUMP_MEMORY)
        *slower, first_guess = self.predictor.load_model.drifts
        fastest = JUMP_SHARE * modes.usual_change(first_guess / JUMP_SHARE, 1.0)
        fastest = fastest.clamp(LEAST_FAST_DRIFT, MOST_FAST_DRIFT)[:, None]
        drifts = torch.cat([chance.new_tensor(slower).expand(len(chance), -1), fastest], 1)
        return modes._replace(drifts=self.predictor.drift(drifts))

    def _read_one(self, modes: Modes, index: int, value: Tensor) -> tuple[Modes, Tensor, Score | None]:
        """Condition on one sensor's readings ``(S,)``. Also return each mode's log likelihood, and any score."""
        observer, miss, score = self.observer, self._miss(modes, index, value), None
        noise, (low, high), (least, most) = observer.noise[index] ** 2, observer.region[index], observer.reach[index]
        variances = modes.covariances[..., index, index] + noise
        surprising = (miss.square() > self.predictor.load_model.spike**2 * variances).all(1)
        absurd = ((2 * value - low - high).abs() > ABSURD * (high - low)) & (index not in self.angles)
        spike = surprising & (modes.spikes[:, index] < torch.where(absurd, MOST_ABSURD, MOST_SPIKES))
        # A sensor at the end of its range says only that the state is there or beyond.
        at_top, at_bottom = ((value[:, None] - end).abs() < 1e-6 * (high - low) for end in (most, least))
        saturated = (at_top & (miss < 0)) | (at_bottom & (miss > 0))
        used = (value.isfinite() & ~spike)[:, None] & ~saturated.all(1, keepdim=True)
        spikes = modes.spikes.select_scatter(torch.where(spike, modes.spikes[:, index] + 1, 0.0), 1, index)
        if self.scorer is not None:
            telling = value.isfinite() & ~absurd & ~saturated.all(1)
            score = self.scorer.score(modes.sensitivity[:, index], modes.weights, miss, variances, telling)

        # A surprise that lasts means that the state itself has jumped.
        jump = pad(observer.typical_covariance, (0, self.predictor.p, 0, self.predictor.p))
        covariances = modes.covariances + (surprising[:, None] & used)[..., None, None] * jump
        return *self._condition(modes._replace(covariances=covariances, spikes=spikes), index, miss, noise, used), score

    def _miss(self, modes: Modes, index: int, value: Tensor) -> Tensor:
        miss = value[:, None] - modes.means[..., index]
        return wrap(miss[..., None], (0,))[..., 0] if index in self.angles else miss

    def _condition(self, modes: Modes, index: int, miss: Tensor, noise: Tensor, used: Tensor) -> tuple[Modes, Tensor]:
        """Condition the ``used`` plants on a reading that each mode missed by so much. Also return log likelihoods."""
        column, miss, sensitivity = modes.covariances[..., index], torch.where(used, miss, 0.0), modes.sensitivity
        variance = column[..., index] + noise
        gain = column * (used / variance)[..., None]
        covariances = modes.covariances - gain[..., None] * column[..., None, :]
        log_likelihoods = -(miss.square() / variance + variance.log()) * used / 2
        if self.scorer is not None:
            mixed_gain = ((modes.weights.log() + log_likelihoods).softmax(1)[:, None] @ gain).mT
            sensitivity = sensitivity - mixed_gain * sensitivity[:, None, index]
        means, covariances = modes.means + gain * miss[..., None], (covariances + covariances.mT) / 2
        return modes._replace(means=means, covariances=covariances, sensitivity=sensitivity), log_likelihoods


def prior(predictor: Predictor, observer: Observer, *, midway: bool) -> tuple[Tensor, Tensor]:
    """Return the mean ``(n + p,)`` and each mode's covariance before any reading."""
    typical, p = observer.typical_covariance, predictor.p
    if midway:
        mean, covariances = observer.typical, [4 * typical for _ in START_DEVIATIONS]
    else:
        mean, covariances = observer.start, [observer.start_covariance + size**2 * typical for size in START_DEVIATIONS]
    loads = torch.stack([predictor.drift(size) for size in predictor.load_model.drifts])
    return pad(mean, (0, p)), pad(torch.stack(covariances), (0, p, 0, p)) + loads


def _mixed(weights: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Return the moments of K mixtures ``(S, K, M)`` of the modes ``(S, M, d)`` and ``(S, M, d, d)``."""
    mean = weights @ means
    apart = means[:, None] - mean[:, :, None]
    within = (weights @ covariances.flatten(2)).unflatten(2, covariances.shape[2:])
    return mean, within + (apart * weights[..., None]).mT @ apart
