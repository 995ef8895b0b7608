"""First guesses, by least squares alone: the dead time, and a linear model of a given order.

A long ARX model predicts what the readings would do if the input stopped. The main directions of those predictions
are a state, also in closed loop.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .nominal import Nominal
from .records import Records, lagged
from .structure import LEAST_NOISE, Parts, Structure

MOST_LAGS = 12
ROWS_PER_UNKNOWN = 4
# The ARX model is fitted as if each input had white noise of this share of its deviation. The lags of a smooth input
# would otherwise get huge weights that cancel, until the input stops.
INPUT_BLUR = 0.05
# In half-ranges.
LEAST_SPARSE_MISFIT = 5e-3


def guess_dead_time(records: Records, most: int) -> int:
    """Return the delay at which a few inputs add most to what the earlier readings predict."""
    return min(range(most + 1), key=_misfit_by_dead_time(records))


def guess_dead_times(records: Records, most: int) -> np.ndarray:
    """Return the same for each input, ``(p,)``. One after another is moved, twice over."""
    dead_times, misfit = np.full(records.p, guess_dead_time(records, most)), _misfit_by_dead_time(records)
    for moved in np.tile(np.eye(records.p, dtype=bool), (2, 1)):
        dead_times = min((np.where(moved, steps, dead_times) for steps in range(most + 1)), key=misfit)
    return dead_times


def _misfit_by_dead_time(records: Records) -> Callable[[np.ndarray | int], float]:
    lags = min(_lags(records, 1, 0), 6)
    rows = _rows(records, lags - 1)
    past, target = lagged(records.filled[:-1], lags)[rows], records.filled[1:][rows]

    def misfit(dead_times: np.ndarray | int) -> float:
        inputs = lagged(records.acting(dead_times), min(lags, 2))[rows]
        residuals = _regress(np.hstack([past, inputs]), target)[1]
        return np.log(residuals.var(0) + LEAST_NOISE**2).sum()

    return misfit


def guess_model(records: Records, order: int, dead_time: int) -> tuple[Structure, np.ndarray]:
    """Return a linear model's structure and θ."""
    m, p, acting = records.m, records.p + records.d, records.acting(dead_time)
    lags = _lags(records, -(-order // m), dead_time)
    rows = _rows(records, lags - 1 + dead_time)
    past = np.concatenate([lagged(records.filled[:-1], lags), lagged(acting, lags)], 2)[rows]
    target, input = records.filled[1:][rows], acting[rows]
    is_input = np.arange(past.shape[1]) >= lags * m
    blur = np.where(is_input, INPUT_BLUR * past.std(0), LEAST_SPARSE_MISFIT / 10 * records.sparse)
    arx, residuals = _regress(past, target, blur)
    misfit = residuals.std(0) + LEAST_NOISE
    if records.sparse:
        # Filled gaps are smoother than the readings would have been.
        misfit = np.maximum(misfit, LEAST_SPARSE_MISFIT)

    following = _shifted(past, target, lags, m, p)
    free = [_free_run(each, arx, lags, m, p) / np.tile(misfit, lags + 1) for each in (past, following)]
    centre = free[0].mean(0)
    axes = np.linalg.svd(free[0] - centre, full_matrices=len(past) < order)[2][:order]
    state, next_state = ((each - centre) @ axes.T for each in free)
    size = state.std(0) + 1e-9
    state, next_state = state / size, next_state / size

    # Each row of ``basis`` gives one state of the structure, from (state, 1).
    changes = _regress(np.hstack([state, input]), next_state - state)[0]
    changes = np.delete(changes, np.s_[order : order + p], 0).T
    basis, parents, paces = _chains(_regress(state, past[:, :m])[0].T, changes, _with_one(state))
    state, next_state = (_with_one(each) @ basis.T for each in (state, next_state))
    coefficients, residuals = _regress(np.hstack([state, input]), next_state - state)

    structure = Structure(m, records.p, dead_time, parents, paces, np.zeros((0, order + p)), np.ones(order + p))
    parts = Parts(
        slope=np.delete(coefficients, np.s_[order : order + p], 0).T[structure.ends],
        input_gain=coefficients[order : order + p].T,
        log_process_noise=np.log(0.3 * residuals.std(0) + LEAST_NOISE),
        log_input_noise=np.full(records.p, np.log(0.02)),
        log_noise=np.log(0.7 * misfit),
        start=np.zeros(order - m),
        earlier=np.zeros(records.p),
        log_scatter=np.zeros(1),
        log_load=np.zeros(0),
        shares=np.zeros(0),
        bends=np.zeros((0, 2)),
        coupling=np.zeros((0, order, order)),
        log_widths=np.zeros(0),
        weights=np.zeros((0, m)),
    )
    return structure._replace(later=records.later), parts.flat()


def uncorrected(records: Records, nominal: Nominal, dead_time: int) -> tuple[Structure, np.ndarray]:
    """Return the structure and θ of a user's equations as they are, with noise as for a linear model."""
    plain, theta = guess_model(records, records.m, dead_time)
    size, noises = nominal.n + records.p + records.d, plain.split(theta)
    structure = plain._replace(centres=np.zeros((0, size)), spread=np.ones(size), bilinear=True, nominal=nominal)
    parts = Parts._make(map(np.zeros, structure.shapes))._replace(
        log_process_noise=np.full(nominal.n, noises.log_process_noise.mean()),
        log_input_noise=noises.log_input_noise,
        log_noise=noises.log_noise,
    )
    return structure, parts.flat()


def _chains(
    readings: np.ndarray, changes: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, tuple[int, ...], np.ndarray]:
    """Extend the readings' rows to a basis, always by the rate that the rows so far explain least."""
    basis, parents, paces = readings, list[int](), []
    while len(basis) < len(changes):
        childless = [index for index in range(len(basis)) if index not in parents]
        rates = basis[childless, :-1] @ changes
        values = states @ rates.T
        news = _regress(states @ basis.T, values)[1].std(0) / (values.std(0) + 1e-12)
        # The rate of a reading is far better conditioned than the rate of a rate.
        best = int(np.argmax(news * np.where(np.array(childless) < len(readings), 1, 0.03)))
        parents.append(childless[best])
        paces.append(values[:, best].std() + 1e-6)
        basis = np.vstack([basis, rates[best] / paces[-1]])
    return basis, tuple(parents), np.array(paces)


def _free_run(past: np.ndarray, arx: np.ndarray, lags: int, m: int, p: int) -> np.ndarray:
    """Return the newest reading and the next ``lags``, if the input were zero from now on."""
    past = past.copy()
    past[:, lags * m : lags * m + p] = 0
    readings = [past[:, :m]]
    for _ in range(lags):
        readings.append(_with_one(past) @ arx)
        past = _shifted(past, readings[-1], lags, m, p)
    return np.hstack(readings)


def _shifted(past: np.ndarray, reading: np.ndarray, lags: int, m: int, p: int) -> np.ndarray:
    """Return the regressors one step later, with a new input of zero."""
    readings, inputs = past[:, : lags * m], past[:, lags * m :]
    return np.hstack([reading, readings[:, :-m], np.zeros_like(inputs[:, :p]), inputs[:, :-p]])


def _lags(records: Records, least: int, dead_time: int) -> int:
    """Return the most lags that the data can support."""
    for lags in range(MOST_LAGS, least, -1):
        if records.running[lags - 1 + dead_time :].sum() >= ROWS_PER_UNKNOWN * lags * (
            records.m + records.p + records.d
        ):
            return lags
    return least


def _rows(records: Records, first: int) -> np.ndarray:
    """Return the steps ``(T, E)`` from ``first`` on at which nothing is unknown or wraps, or all if those are few."""
    plain = records.present & (records.sparse | np.isfinite(records.readings[1:] + records.readings[:-1]).all(2))
    plain &= ~lagged(records.turns.any(2, keepdims=True) | records.unknown_input[..., None], first + 1).any(2)
    plain[:first] = False
    return plain if plain.sum() >= 2 * (records.m + records.p + records.d + 2) else records.present


def _with_one(rows: np.ndarray) -> np.ndarray:
    return np.pad(rows, ((0, 0), (0, 1)), constant_values=1)


def _regress(design: np.ndarray, target: np.ndarray, blur: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, the constant's last, and the residuals, as if the columns had noise of size ``blur``."""
    design = _with_one(design)
    ridge = design[:0] if blur is None else np.diag(np.append(blur, 0)) * len(design) ** 0.5
    wanted = np.pad(target, ((0, len(ridge)), (0, 0)))
    coefficients = np.linalg.lstsq(np.vstack([design, ridge]), wanted, rcond=1e-7)[0]
    return coefficients, target - design @ coefficients
