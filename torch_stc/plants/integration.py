"""Solve a differential equation over one sampling period, and never return an unchecked result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import odeint

from .._core.tensors import Array, flat

# The adaptive solver's pace is judged after each so many evaluations. It may use the second number in all.
WINDOW, MOST_EVALUATIONS = 5000, 1_000_000
FIXED_STEPS = (1000, 2000, 8000, 32000)
# Two fixed-step results must agree to this share of how far the state can move.
AGREEMENT = 2e-3


class _Stalled(Exception):
    pass


def integrate(f: Callable[[np.ndarray, np.ndarray], Array], dt: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the state ``dt`` after ``x``. It is not finite if the solution escapes."""

    def slope(state: np.ndarray) -> np.ndarray:
        # The solver calls this some fifty times a step, so the usual result takes the shortest way.
        derivative: Any = f(state.copy(), u.copy())
        if type(derivative) is not np.ndarray or derivative.shape != x.shape or derivative.dtype != x.dtype:
            derivative = np.asarray(flat(derivative), dtype=float).ravel()
        if len(derivative) != len(x):
            raise ValueError(f"f returned {len(derivative)} entries for a state of {len(x)}")
        if not math.isfinite(sum(derivative.tolist())):
            raise FloatingPointError
        return derivative

    try:
        # Each state's own size sets its absolute tolerance, because the units are unknown.
        size = np.abs(x) + dt * np.abs(slope(x))
        size = np.maximum(size, 1e-6 * size.max() + 1e-20)
        try:
            return _adaptive(slope, dt, x, size)
        except _Stalled:
            # An adaptive solver never gets past a discontinuity that it slides along, such as dry friction.
            return _fixed(slope, dt, x)
    except (FloatingPointError, OverflowError):
        return np.full_like(x, np.nan)


def _adaptive(slope: Callable[[np.ndarray], np.ndarray], dt: float, x: np.ndarray, size: np.ndarray) -> np.ndarray:
    calls, judged = 0, 0.0

    def watched(state: np.ndarray, time: float) -> np.ndarray:
        nonlocal calls, judged
        calls += 1
        if calls % WINDOW == 0:
            if (time - judged) * (MOST_EVALUATIONS - calls) <= (dt - time) * WINDOW:
                raise _Stalled
            judged = time
        return slope(state)

    # The same LSODA as SciPy's class of that name, which leaks memory in some releases.
    options = {"rtol": 1e-10, "atol": 1e-10 * size, "tcrit": [dt], "mxstep": MOST_EVALUATIONS}
    path, report = odeint(watched, x, [0, dt], full_output=True, **options)
    if report["message"] != "Integration successful.":
        raise _Stalled
    return path[-1]


def _fixed(slope: Callable[[np.ndarray], np.ndarray], dt: float, x: np.ndarray) -> np.ndarray:
    """Take midpoint steps, shorter and shorter, until two results agree."""
    before = None
    for count in FIXED_STEPS:
        state, step, travel = x, dt / count, np.zeros_like(x)
        for _ in range(count):
            first = slope(state)
            travel = travel + np.abs(first) * step
            state = state + slope(state + first * step / 2) * step
        if before is not None and (np.abs(state - before) <= AGREEMENT * (np.abs(x) + travel.max())).all():
            return state
        before = state
    raise ValueError(f"f cannot be integrated over dt = {dt:g} from {x.tolist()}; shorten dt, or smooth f")
