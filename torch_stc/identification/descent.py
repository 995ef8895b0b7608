"""Fit a model's parameters θ by Fisher scoring with damping."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..dynamics.parameters import DOUBT
from .likelihood import Filtered
from .structure import NARROWEST, NOISES, TYPICAL_LOAD, TYPICAL_WIDTH, Parts, Structure

TYPICAL_BEND, TYPICAL_COUPLING = 0.5, 0.1
FIRST_DAMPING, MOST_TRIALS = 1e-3, 7
# A step is taken if it gains this share of what it promised. One that gains the second share makes the next bolder.
ENOUGH, GOOD = 0.1, 0.6
# A round that gains less log likelihood than this, or than this much per reading, is the last.
LEAST_GAIN, LEAST_GAIN_EACH = 0.1, 2e-4


class Fit(NamedTuple):
    """A fitted model."""

    filtered: Filtered
    sizes: np.ndarray  # (ends,): the prior deviation of each end's weights
    loss: float  # the negative log likelihood, plus what the RBFs and corrections to equations cost in evidence
    curvature: np.ndarray  # of the negative log posterior of θ
    damping: float  # that the next round would start with
    origin: Filtered  # where a fit to other readings would start

    @property
    def structure(self) -> Structure:
        return self.filtered.structure

    @property
    def theta(self) -> np.ndarray:
        return self.filtered.theta

    @property
    def parts(self) -> Parts:
        return self.structure.split(self.theta)


@np.errstate(all="ignore")
def descend(
    found: Filtered,
    sizes: np.ndarray,
    rounds: int,
    *,
    counted: np.ndarray | None = None,
    free: np.ndarray | None = None,
    damping: float = FIRST_DAMPING,
) -> Fit:
    """Return the most probable θ near a filtered one.

    While the RBFs' widths are free, the evidence also chooses ``sizes`` between rounds (MacKay, 1992).
    By default all readings ``(m, N)`` of the records are ``counted``, and all entries of θ are ``free``.
    """
    structure, records = found.structure, found.records
    free = np.ones(len(found.theta), bool) if free is None else free
    free = free & ~structure.entries(*NOISES) if found.fixed else free
    counted = records.counted if counted is None else counted
    least_gain = max(LEAST_GAIN, LEAST_GAIN_EACH * len(records))
    resizes = (free & structure.entries("log_widths")).any()
    information = np.zeros((len(found.theta),) * 2)
    for _ in range(rounds):
        (gradient, information), theta = found.derivatives(counted), found.theta
        (middle, precision), loss = _prior(structure, sizes), found.loss(counted)
        curvature, slope = information + np.diag(precision), gradient + precision * (theta - middle)
        for _ in range(MOST_TRIALS):
            step = np.zeros_like(theta)
            step[free] = _step(curvature[free][:, free], slope[free], damping)
            trial = found.at(theta + step)
            promised = -(slope + curvature @ step / 2) @ step
            gain = loss - trial.loss(counted) - precision @ (step * (theta - middle + step / 2))
            if gain > max(ENOUGH * promised, 0):
                break
            damping = max(10 * damping, 1e-5)
        else:
            break
        found, damping = trial, damping / 10 if gain > GOOD * promised else damping
        before, sizes = sizes, _resized(structure, found.theta, sizes, curvature) if resizes else sizes
        if gain < least_gain and np.abs(np.log(sizes / before)).max() < 0.2:
            break
    loss = found.loss(counted) + _price_of_rbfs(structure, found.theta, sizes, information)
    precision = _prior(structure, sizes)[1]
    if structure.nominal is not None:
        # Otherwise a large correction could make up for a wrong dead time, for free.
        loss += (precision * found.theta**2)[structure.entries("slope", "input_gain", "shares", "coupling")].sum() / 2
    curvature = information + np.diag(precision)
    return Fit(found, sizes, float(loss), curvature, min(damping, FIRST_DAMPING), found)


def covariance_root(curvature: np.ndarray) -> np.ndarray:
    """Return R, where R Rᵀ is the covariance of θ by Laplace's approximation."""
    scale = np.sqrt(np.diag(curvature))
    values, axes = np.linalg.eigh(curvature / scale / scale[:, None])
    return axes / np.sqrt(values.clip(1e-14)) / scale[:, None]


def _step(curvature: np.ndarray, slope: np.ndarray, damping: float) -> np.ndarray:
    """Return the Levenberg–Marquardt step."""
    root = covariance_root(curvature + damping * np.diag(np.diag(curvature)))
    # A noise that hardly matters would take a huge step in its logarithm, and spoil the rest.
    return (-root @ (slope @ root)).clip(-1.5, 1.5)


def _prior(structure: Structure, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the precision of each entry of θ. Only those of corrections are narrow."""
    n, nominal = structure.n, structure.nominal
    linear = np.full((n, len(structure.spread) + 1), 10.0) if nominal is None else nominal.deviations()
    normals = {
        "slope": (0, np.delete(linear[structure.ends], np.s_[n:-1], 1)),
        "input_gain": (0, linear[:, n:-1]),
        "log_process_noise": (-7, 3),
        "log_input_noise": (-5, 2),
        "log_noise": (-5, 3),
        "start": (0, 2),
        "earlier": (0, 1),
        "log_scatter": (-2, 1.5),
        "log_load": (np.log(TYPICAL_LOAD if structure.loaded else []), 1.5),
        "shares": (0, DOUBT),
        "bends": (0, TYPICAL_BEND),
        "coupling": (0, TYPICAL_COUPLING if nominal is None else nominal.deviations_of_couplings()),
        "log_widths": (np.log(TYPICAL_WIDTH - NARROWEST), 1),
        "weights": (0, sizes),
    }
    middles, deviations = zip(*(normals[name] for name in Parts._fields), strict=True)
    middle, deviation = (Parts(*map(np.full, structure.shapes, values)).flat() for values in (middles, deviations))
    return middle, deviation**-2.0


def _resized(structure: Structure, theta: np.ndarray, sizes: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    variances = (covariance_root(curvature) ** 2).sum(1)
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
