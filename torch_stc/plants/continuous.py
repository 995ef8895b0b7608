"""Plants from differential equations and from python-control systems. No unchecked solution is returned."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp

from .._core.tensors import Array, as_number, flat
from ..exceptions import DataWarning, warn
from .adapters import check_function, from_numpy
from .protocol import Plant

# A solver's pace is judged after each so many evaluations. It may use the second number in all.
WINDOW, MOST_EVALUATIONS = 5000, 1_000_000
# As shares of how far a state can move. LSODA never gets past a discontinuity that the state slides along, such as dry
# friction, so the second is for an explicit solver there.
TOLERANCE, SLIDING_TOLERANCE = 1e-10, 5e-4


def from_ode(f: Callable[[np.ndarray, np.ndarray], Array], dt: float, *, initial_state: Array | None = None) -> Plant:
    """Sample ẋ = f(x, u) every ``dt``, with the input held. The equation may be stiff.

    Args:
        f: Takes float64 arrays ``(n,)`` and ``(p,)``, and returns the derivative.
        dt: The sampling period, in the time unit of ``f``.
        initial_state: The start when no other is asked for.

    Examples:
        >>> plant = from_ode(lambda x, u: u - x, 1.0, initial_state=[1.0])
        >>> plant.reset().item(), round(plant.step([0.0]).item(), 6)
        (1.0, 0.367879)
    """
    step = partial(integrate, check_function(f), as_number(dt, "dt", positive=True))
    return from_numpy(step, initial_state=initial_state)


def from_control(system: Any, *, dt: float | None = None, initial_state: Array | None = None) -> Plant:
    """Make a plant of a python-control system: continuous or discrete, linear or nonlinear.

    The plant's state is the system's state. Its outputs are not used, and it must not depend on time.

    Args:
        system: A ``StateSpace`` or a ``NonlinearIOSystem``.
        dt: The sampling period. A continuous system needs it.
        initial_state: The start when no other is asked for.
    """
    if not getattr(system, "nstates", None) or not hasattr(system, "dynamics"):
        raise TypeError(
            f"system must be a python-control system with states, found {type(system).__name__}; "
            "convert a transfer function with control.ss"
        )
    if system.dt is None:
        taken = "discrete, since no dt was given" if dt is None else "continuous, since dt was given"
        warn(DataWarning(f"the system's time base is unspecified, and was taken as {taken}; set its dt to 0 or True"))
    f = partial(_dynamics, system)
    if system.isdtime(strict=True) or (system.dt is None and dt is None):
        if dt is not None and system.dt is not True and not np.isclose(dt, system.dt, atol=0):
            raise ValueError(f"dt is {dt}, but the system is already sampled at {system.dt}; leave dt out")
        return from_numpy(f, initial_state=initial_state)
    if dt is None:
        raise ValueError("the system is continuous, so it needs a sampling period; pass dt")
    if hasattr(system, "A"):
        # A linear system has an exact solution, however fast it rings.
        continuous = system.copy()
        continuous.dt = 0
        return from_control(continuous.sample(as_number(dt, "dt", positive=True)), initial_state=initial_state)
    return from_ode(f, dt, initial_state=initial_state)


def _dynamics(system: Any, x: np.ndarray, u: np.ndarray) -> Array:
    if (len(x), len(u)) != (system.nstates, system.ninputs):
        raise ValueError(
            f"the system has {system.nstates} states and {system.ninputs} inputs, but got {len(x)} and {len(u)}"
        )
    return system.dynamics(0, x, u)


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
