"""Fit a model's parameters θ by Fisher scoring with damping. One pass of the filter gives all finite differences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .likelihood import Innovations, forecast_error, innovations
from .records import Records
from .structure import NARROWEST, TYPICAL_LOAD, TYPICAL_WIDTH, Dynamics, Parts, Structure

NUDGE = 1e-7
TYPICAL_COUPLING = 0.1
DAMPINGS = np.array([0.01, 0.1, 1, 10, 100, 1e4])
# The boldest step is taken if it gains this share of what the best does. With RBFs, that leads to worse optima.
NEARLY = 0.9
# A round that gains less log likelihood than this, or than this much per reading, is the last.
LEAST_GAIN, LEAST_GAIN_EACH = 0.1, 2e-4


class Fit(NamedTuple):
    """A fitted model."""

    structure: Structure
    theta: np.ndarray
    sizes: np.ndarray  # (m,): the prior deviation of each end's weights
    loss: float  # the negative log likelihood, plus what the RBFs cost in evidence
    points: np.ndarray  # (N, n + p): the filtered states and the acting inputs
    forecast_error: float  # in half-ranges. It is measured only with disturbances

    @property
    def parts(self) -> Parts:
        return self.structure.split(self.theta)


def descend(structure: Structure, theta: np.ndarray, sizes: np.ndarray, records: Records, rounds: int) -> Fit:
    """Return the most probable θ near the given one. Between rounds, the evidence chooses ``sizes`` (MacKay, 1992)."""
    damping, least_gain = 1e-3, max(LEAST_GAIN, LEAST_GAIN_EACH * len(records))
    with np.errstate(all="ignore"):
        found = innovations(structure, _nudged(theta), records)
        for _ in range(rounds):
            loss, gradient, information = _derivatives(found, len(theta))
            middle, precision = _prior(structure, sizes)
            curvature = information + np.diag(precision)
            slope = gradient + precision * (theta - middle)
            trials = theta + _steps(curvature, slope, damping * DAMPINGS)
            # The boldest step is the usual choice, so its finite differences go through the same pass.
            tried = innovations(structure, np.vstack([_nudged(trials[0]), trials[1:]]), records)
            losses = tried.take(np.r_[0, 1 - len(trials) : 0]).loss()
            gains = loss - losses + ((theta - middle) ** 2 - (trials - middle) ** 2) @ precision / 2
            if not gains.max() > 0:
                break
            best = 0 if gains[0] > NEARLY * gains.max() and not len(structure.centres) else int(gains.argmax())
            theta, damping = trials[best], float(np.clip(damping * DAMPINGS[best], 1e-9, 1e2))
            found = innovations(structure, _nudged(theta), records) if best else tried
            before, sizes = sizes, _resized(structure, theta, sizes, curvature)
            if gains.max() < least_gain and np.abs(np.log(sizes / before)).max() < 0.2:
                break
        loss = found.take(np.r_[0]).loss()[0] + _price_of_rbfs(structure, theta, sizes, information)
        error = forecast_error(structure, theta, records, found.points) if records.d else np.nan
    return Fit(structure, theta, sizes, float(loss), found.points, error)


def _nudged(theta: np.ndarray) -> np.ndarray:
    """Return θ, and then θ with each entry nudged in turn."""
    return theta + NUDGE * np.eye(len(theta) + 1, len(theta), -1)


def response_uncertainty(fit: Fit, records: Records, steps: int) -> np.ndarray:
    """Return the relative deviation ``(p,)`` of each input's step response, by Laplace's approximation."""
    structure, p = fit.structure, fit.structure.p
    with np.errstate(all="ignore"):
        information = _derivatives(innovations(structure, _nudged(fit.theta), records), len(fit.theta))[2]
        curvature = information + np.diag(_prior(structure, fit.sizes)[1])
        dynamics = Dynamics(structure, structure.split(_nudged(fit.theta)))
        responses = [dynamics.input_gain[..., :p]]
        for _ in range(steps - 1):
            responses.append(dynamics.flow @ responses[-1] + responses[0])
        read = np.concatenate(responses, 1)[:, np.arange(steps * structure.n) % structure.n < structure.m]
        slopes, scale = (read[1:] - read[0]) / NUDGE, np.sqrt(np.diag(curvature))
        covariance = np.linalg.pinv(curvature / scale / scale[:, None], hermitian=True) / scale / scale[:, None]
        variance = np.einsum("akp,ab,bkp->p", slopes, covariance, slopes, optimize=True)
        return np.nan_to_num(np.sqrt(variance / (read[0] ** 2).sum(0)), nan=np.inf)


def _derivatives(found: Innovations, size: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the loss, its gradient, and the Fisher information, from a pass that began with a ``_nudged`` θ."""
    by_error, by_scale = (
        np.nan_to_num((part[1 : size + 1] - part[0]) / NUDGE, posinf=0, neginf=0) for part in found[:2]
    )
    weighted = by_error * found.weights()
    gradient = weighted @ found.errors[0] + by_scale.sum(1)
    information = weighted @ by_error.T + by_scale @ by_scale.T
    first = found.take(np.r_[0])
    return first.loss()[0], np.nan_to_num(gradient, posinf=0, neginf=0), np.nan_to_num(information, posinf=0, neginf=0)


def _steps(curvature: np.ndarray, slope: np.ndarray, dampings: np.ndarray) -> np.ndarray:
    """Return the Levenberg–Marquardt step for each damping."""
    scale = np.sqrt(np.diag(curvature))
    values, axes = np.linalg.eigh(curvature / scale / scale[:, None])
    steps = -(slope / scale @ axes / (values.clip(0) + dampings[:, None])) @ axes.T / scale
    # A noise that hardly matters would take a huge step in its logarithm, and spoil the rest.
    return steps.clip(-1.5, 1.5)


def _prior(structure: Structure, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the precision of each entry of θ. Only those of the RBFs are narrow."""
    width = np.log(TYPICAL_WIDTH - NARROWEST)
    middles = 0, 0, -7, -5, -5, 0, 0, -2, np.log(TYPICAL_LOAD if structure.loaded else []), 0, width, 0
    deviations = 10, 10, 3, 2, 3, 2, 1, 1.5, 1.5, TYPICAL_COUPLING, 1, sizes
    middle, deviation = (Parts(*map(np.full, structure.shapes, values)).flat() for values in (middles, deviations))
    return middle, deviation**-2.0


def _resized(structure: Structure, theta: np.ndarray, sizes: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    if not len(structure.centres):
        return sizes
    scale = np.sqrt(np.diag(curvature))
    variances = np.diag(np.linalg.pinv(curvature / scale / scale[:, None], hermitian=True)) / scale**2
    determined = (1 - structure.split(variances).weights / sizes**2).sum(0).clip(1e-3)
    wanted = np.sqrt((structure.split(theta).weights ** 2).sum(0) / determined)
    return wanted.clip(sizes / 3, sizes * 3).clip(1e-9, 10)


def _price_of_rbfs(structure: Structure, theta: np.ndarray, sizes: np.ndarray, information: np.ndarray) -> float:
    """Return minus the log of the weights' Occam factor, by Laplace's approximation."""
    weights = structure.split(theta).weights
    if not weights.size:
        return 0.0
    scale = np.broadcast_to(sizes, weights.shape).ravel()
    known = information[-weights.size :, -weights.size :] * scale * scale[:, None]
    return ((weights / sizes) ** 2).sum() / 2 + np.log1p(np.linalg.eigvalsh(known).clip(0)).sum() / 2
