"""Solve a differential equation over one sampling period, and never return an unchecked result."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp

from .._core.tensors import Array, flat

# A solver's pace is judged after each so many evaluations. It may use the second number in all.
WINDOW, MOST_EVALUATIONS = 5000, 1_000_000
# As shares of how far a state can move. LSODA never gets past a discontinuity that the state slides along, such as dry
# friction, so the second is for an explicit solver there.
TOLERANCE, SLIDING_TOLERANCE = 1e-10, 5e-4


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
        with contextlib.suppress(_Stalled):
            # The same LSODA as SciPy's class of that name, which leaks memory in some releases.
            options = {"rtol": TOLERANCE, "atol": TOLERANCE * size, "tcrit": [dt], "mxstep": MOST_EVALUATIONS}
            path, report = odeint(_watched(slope, dt), x, [0, dt], full_output=True, tfirst=True, **options)
            if report["message"] == "Integration successful.":
                return path[-1]
        with contextlib.suppress(_Stalled):
            options = {"rtol": TOLERANCE, "atol": SLIDING_TOLERANCE * size.max(), "max_step": SLIDING_TOLERANCE * dt}
            found = solve_ivp(_watched(slope, dt), (0, dt), x, "RK23", **options)
            return found.y[:, -1] if found.success else np.full_like(x, np.nan)
    except (FloatingPointError, OverflowError):
        return np.full_like(x, np.nan)
    raise ValueError(f"f cannot be integrated over dt = {dt:g} from {x.tolist()}; shorten dt, or smooth f")


def _watched(slope: Callable[[np.ndarray], np.ndarray], dt: float) -> Callable[[float, np.ndarray], np.ndarray]:
    """Return the slope for a solver, which is stopped once its pace would not get it to ``dt``."""
    calls, judged = 0, 0.0

    def watched(time: float, state: np.ndarray) -> np.ndarray:
        nonlocal calls, judged
        calls += 1
        if calls % WINDOW == 0:
            if (time - judged) * (MOST_EVALUATIONS - calls) <= (dt - time) * WINDOW:
                raise _Stalled
            judged = time
        return slope(state)

    return watched
