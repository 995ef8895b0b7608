"""From readings to a belief about the state and the load: interacting extended Kalman filters on the GPs.

A load is mostly still and sometimes jumps, and no single drift suits both. So a few filters, which differ only in
their drift, run side by side. Each reading reweighs them. They share one linearisation, at their mixed mean.

How far the load's estimate has moved so far tells how far the load will drift during a silence. Under a window,
which ends a silence at a jump, it tells how large the jumps are.
"""

from __future__ import annotations

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.coordinates import wrap, wrap_around
from ..dynamics import Observer
from .affine import Affine
from .prediction import Belief, Predictor, loaded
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
# The attributes that have a row for each plant.
MEMORY = (
    "_means",
    "_covariances",
    "_weights",
    "_unread",
    "_variation",
    "_duration",
    "_drifts",
    "spikes",
    "sensitivity",
)


class Filter:
    """The beliefs about S plants, whose first m states are read through noise.

    Args:
        predictor: The model. It must have an observer.
        angles: The readings that wrap.
        count: S.
        midway: Whether the plants are already running, so that nothing is known of their hidden states.

    Attributes:
        spikes: How many of each sensor's latest readings were left out, ``(S, m)``.
        scorer: What looks for a change of the plant, if anything.
        sensitivity: With that, the derivative of the estimate by each of its q parameters, ``(S, n + p, q)``.
        scores: With that, each sensor's of the latest readings.
    """

    def __init__(self, predictor: Predictor, angles: tuple[int, ...], count: int = 1, *, midway: bool = False) -> None:
        assert predictor.observer is not None
        self.predictor, self.observer, self.angles = predictor, predictor.observer, angles
        self._shares = predictor.input_range.new_tensor(predictor.load_model.shares)
        self.scorer: Scorer | None = None
        self.scores: list[Score] = []
        self._begin(count, midway=midway)

    def _begin(self, count: int, *, midway: bool) -> None:
        mean, covariances = prior(self.predictor, self.observer, midway=midway)
        self._means = mean.repeat(count, len(self._shares), 1)
        self._covariances = covariances.repeat(count, 1, 1, 1)
        self._weights = self._shares.repeat(count, 1)
        self.spikes = mean.new_zeros(count, len(self.observer.noise))
        self._unread = mean.new_zeros(count)
        # The summed squares of the changes of the load's estimate, in half-ranges, and the steps or readings they took.
        self._variation, self._duration = mean.new_zeros(count), mean.new_zeros(count)
        self._drifts = self.predictor.drift(mean.new_tensor(self.predictor.load_model.drifts)).expand(count, -1, -1, -1)
        self.sensitivity = mean.new_zeros(count, len(mean), 0 if self.scorer is None else self.scorer.size)

    def score_with(self, scorer: Scorer) -> None:
        """Score each reading from now on."""
        self.scorer, self.sensitivity = scorer, self.sensitivity.new_zeros(*self.sensitivity.shape[:2], scorer.size)

    @staticmethod
    def joined(filters: list[Filter]) -> Filter:
        """Return the filters of single plants, all on one model, as one."""
        if len(filters) == 1:
            return filters[0]
        whole = copy.copy(filters[0])
        vars(whole).update({name: torch.cat([vars(each)[name] for each in filters]) for name in MEMORY})
        return whole

    def hand_back(self, filters: list[Filter]) -> None:
        """Give each of the filters that were ``joined`` in this one its part, in memory of its own."""
        for name in MEMORY if len(filters) > 1 else ():
            for each, part in zip(filters, vars(self)[name].split(1), strict=True):
                vars(each)[name] = part.clone()

    def forget(self) -> None:
        """Start again on plants that are running, since a failed sensor has misled the belief."""
        self._begin(len(self._means), midway=True)

    def widen_load(self, deviation: float) -> None:
        """Take the load to be less certain, by so many half-ranges of the input."""
        self._covariances = self._covariances + self.predictor.drift(deviation)

    def expected(self) -> tuple[Tensor, Tensor]:
        """Return the readings ``(S, m)`` that are expected now, and each mode's deviations ``(S, modes, m)``."""
        m = len(self.observer.noise)
        variances = self._covariances.diagonal(dim1=2, dim2=3)[..., :m]
        return (self._weights[:, None] @ self._means)[:, 0, :m], (variances + self.observer.noise**2).sqrt()

    def belief(self) -> Belief:
        """Return the modes as one Gaussian."""
        mean, covariance = _mixed(self._weights[:, None], self._means, self._covariances)
        state, load = mean[:, 0].tensor_split([self.predictor.n], 1)
        drift = torch.full_like(self._variation, self.predictor.planned_drift)
        if not self.predictor.wake:
            drift = self._usual_change(self.predictor.planned_drift, DRIFT_PRIOR)
        return Belief(state, covariance[:, 0], load, drift, covariance[:, 0])

    def advance(self, input: Tensor, steps: int | list[int] = 1) -> None:
        """Let some steps pass under inputs ``(S, p + d)``, on the model as it is linearised at the first.

        A list has the steps of each plant.
        """
        n, counts = self.predictor.n, [steps] if isinstance(steps, int) else steps
        centre = (self._weights[:, None] @ self._means)[:, 0]
        state, acting = centre[:, :n], loaded(input, centre[:, n:])
        step = self.predictor.matcher.at(state, acting)
        (flow, noise), change = self.predictor.linear(step), wrap(step.mean - state, self.angles)[..., None]
        if self.scorer is not None:
            change = torch.cat([change, self.scorer.regressors(state, acting, step)], 2)
        change = pad(change, (0, 0, 0, self.predictor.p))
        flow, change, noise = Affine(flow[:, None], change[:, None], noise[:, None] + self._drifts).repeated_each(
            counts
        )
        if self.scorer is not None:
            self.sensitivity = torch.baddbmm(change[:, 0, :, 1:], flow[:, 0], self.sensitivity)
        reached = centre + change[:, 0, :, 0]
        if self.angles:
            reached = wrap_around(reached, pad(step.mean, (0, self.predictor.p)), self.angles)
        self._means = torch.baddbmm(reached[:, None], self._means - centre[:, None], flow[:, 0].mT)
        self._covariances = flow @ self._covariances @ flow.mT + noise
        self._unread = self._unread + (counts[0] if len(counts) == 1 else centre.new_tensor(counts))

    def read(self, reading: Tensor) -> None:
        """Take in the readings ``(S, m)``, of which NaN is missing."""
        log_weights, load_before, self.scores = self._weights.log(), self.load(), []
        for index in range(reading.shape[1]):
            log_weights = log_weights + self._read_one(index, reading[:, index])
        heard = reading.isfinite().any(1)
        self._interact(log_weights, heard)
        if self.predictor.wake:
            self._measure_jumps(load_before, (1 - log_weights.softmax(1)[:, 0]) * heard)
        else:
            self._measure(load_before, 1.0, self._unread * heard, DRIFT_MEMORY)
        self._unread = self._unread * ~heard

    def read_silence(self, window: Window) -> None:
        """Take in that the readings lie within windows ``(S, m)``: as a reading of the middle, with that deviation."""
        middle, deviation = (window.high + window.low) / 2, (window.high - window.low) / 2
        log_weights, watched = self._weights.log(), middle.isfinite()
        for index in range(middle.shape[1]):
            miss, variance = self._miss(index, middle[:, index]), deviation[:, index, None].nan_to_num(1, 1) ** 2
            log_weights = log_weights + self._condition(index, miss, variance, watched[:, index, None])
        self._interact(log_weights, watched.any(1))
        self._unread = self._unread * ~watched.any(1)

    def _interact(self, log_weights: Tensor, heard: Tensor) -> None:
        """Take the new weights. Since the last reading, each mode may have given way to another."""
        weights, lifetime = log_weights.softmax(1), self.predictor.load_model.lifetime
        staying = torch.where(heard, (-self._unread / lifetime).exp(), 1.0)[:, None, None]
        joint = (1 - staying) * self._shares[:, None] * weights[:, None] + staying * torch.diag_embed(weights + 1e-12)
        self._weights = joint.sum(2) / joint.sum((1, 2))[:, None]
        self._means, self._covariances = _mixed(joint / joint.sum(2, keepdim=True), self._means, self._covariances)

    def _measure(self, load_before: Tensor, weight: Tensor | float, duration: Tensor, memory: float) -> None:
        fading = (-duration / memory).exp()
        change = (self.load() - load_before) / self.predictor.input_range
        self._variation = fading * self._variation + weight * change.square().mean(1)
        self._duration = fading * self._duration + duration

    def _usual_change(self, guess: float, weight: float) -> Tensor:
        """Return the root mean square ``(S,)`` of the measured changes, and of a first guess with its weight."""
        return ((weight * guess**2 + self._variation) / (weight + self._duration)).sqrt()

    def _measure_jumps(self, load_before: Tensor, chance: Tensor) -> None:
        """Fit the fastest mode's drift to the load's changes, each by the ``chance`` ``(S,)`` that it really moved."""
        self._measure(load_before, chance, chance, JUMP_MEMORY)
        *slower, first_guess = self.predictor.load_model.drifts
        fastest = JUMP_SHARE * self._usual_change(first_guess / JUMP_SHARE, 1.0)
        fastest = fastest.clamp(LEAST_FAST_DRIFT, MOST_FAST_DRIFT)[:, None]
        self._drifts = self.predictor.drift(torch.cat([chance.new_tensor(slower).expand(len(chance), -1), fastest], 1))

    def load(self) -> Tensor:
        """Return its mean ``(S, p)``."""
        return (self._weights[:, None] @ self._means)[:, 0, self.predictor.n :]

    def _read_one(self, index: int, value: Tensor) -> Tensor:
        """Condition on one sensor's readings ``(S,)``. Return each mode's log likelihood."""
        observer, miss = self.observer, self._miss(index, value)
        noise, (low, high), (least, most) = observer.noise[index] ** 2, observer.region[index], observer.reach[index]
        variances = self._covariances[..., index, index] + noise
        surprising = (miss.square() > self.predictor.load_model.spike**2 * variances).all(1)
        absurd = ((2 * value - low - high).abs() > ABSURD * (high - low)) & (index not in self.angles)
        spike = surprising & (self.spikes[:, index] < torch.where(absurd, MOST_ABSURD, MOST_SPIKES))
        # A sensor at the end of its range says only that the state is there or beyond.
        at_top, at_bottom = ((value[:, None] - end).abs() < 1e-6 * (high - low) for end in (most, least))
        saturated = (at_top & (miss < 0)) | (at_bottom & (miss > 0))
        used = (value.isfinite() & ~spike)[:, None] & ~saturated.all(1, keepdim=True)
        self.spikes = self.spikes.select_scatter(torch.where(spike, self.spikes[:, index] + 1, 0.0), 1, index)
        if self.scorer is not None:
            telling = value.isfinite() & ~absurd & ~saturated.all(1)
            self.scores.append(self.scorer.score(self.sensitivity[:, index], self._weights, miss, variances, telling))

        # A surprise that lasts means that the state itself has jumped.
        jump = pad(observer.typical_covariance, (0, self.predictor.p, 0, self.predictor.p))
        self._covariances = self._covariances + (surprising[:, None] & used)[..., None, None] * jump
        return self._condition(index, miss, noise, used)

    def _miss(self, index: int, value: Tensor) -> Tensor:
        miss = value[:, None] - self._means[..., index]
        return wrap(miss[..., None], (0,))[..., 0] if index in self.angles else miss

    def _condition(self, index: int, miss: Tensor, noise: Tensor, used: Tensor) -> Tensor:
        """Condition the ``used`` plants on a reading that each mode missed by so much. Return the log likelihoods."""
        column, miss = self._covariances[..., index], torch.where(used, miss, 0.0)
        variance = column[..., index] + noise
        gain = column * (used / variance)[..., None]
        self._means = self._means + gain * miss[..., None]
        covariances = self._covariances - gain[..., None] * column[..., None, :]
        self._covariances = (covariances + covariances.mT) / 2
        log_likelihoods = -(miss.square() / variance + variance.log()) * used / 2
        if self.scorer is not None:
            mixed_gain = ((self._weights.log() + log_likelihoods).softmax(1)[:, None] @ gain).mT
            self.sensitivity = self.sensitivity - mixed_gain * self.sensitivity[:, None, index]
        return log_likelihoods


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
