"""Plants from differential equations and from python-control systems."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import LSODA

from .._core.tensors import Array, as_number
from .adapters import check_function, from_numpy
from .protocol import Plant

MAX_SOLVER_STEPS = 2000


def from_ode(f: Callable[[np.ndarray, np.ndarray], Array], dt: float, *, initial_state: Array | None = None) -> Plant:
    """Sample ẋ = f(x, u) every ``dt``, with the input held. The equation may be stiff.

    Args:
        f: Takes float64 arrays ``(n,)`` and ``(p,)``, and returns the derivative.
        dt: The sampling period, in the time unit of ``f``.
        initial_state: The start when no other is asked for.

    >>> plant = from_ode(lambda x, u: u - x, 1.0, initial_state=[1.0])
    >>> plant.reset().item(), round(plant.step([0.0]).item(), 6)
    (1.0, 0.367879)
    """
    step = partial(integrate, check_function(f), as_number(dt, "dt", positive=True))
    return from_numpy(step, initial_state=initial_state)


def integrate(f: Callable[[np.ndarray, np.ndarray], Array], dt: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the state ``dt`` after ``x``. It is not finite if the solution escapes."""

    def slope(_: float, state: np.ndarray) -> np.ndarray:
        derivative = np.asarray(f(state.copy(), u.copy()), dtype=float).ravel()
        if len(derivative) != len(x):
            raise ValueError(f"f returned {len(derivative)} entries for a state of {len(x)}")
        if not np.isfinite(derivative).all():
            raise FloatingPointError
        return derivative

    try:
        # Each state's own size sets its absolute tolerance, because the units are unknown.
        size = np.abs(x) + dt * np.abs(slope(0, x))
        solver = LSODA(slope, 0, x, dt, rtol=1e-10, atol=1e-10 * np.maximum(size, 1e-6 * size.max() + 1e-20))
        for _ in range(MAX_SOLVER_STEPS):
            solver.step()
            if solver.status != "running":
                break
        if solver.status == "finished":
            return solver.y
        # An adaptive solver never gets past a discontinuity that it slides along, such as dry friction.
        for _ in range(MAX_SOLVER_STEPS):
            x = x + slope(0, x + slope(0, x) * dt / MAX_SOLVER_STEPS / 2) * dt / MAX_SOLVER_STEPS
    except (FloatingPointError, OverflowError):
        return np.full_like(x, np.nan)
    return x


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
    f = partial(_dynamics, system)
    if system.isdtime(strict=True):
        if dt is not None and system.dt is not True and not np.isclose(dt, system.dt, atol=0):
            raise ValueError(f"dt is {dt}, but the system is already sampled at {system.dt}; leave dt out")
        return from_numpy(f, initial_state=initial_state)
    if dt is None:
        raise ValueError("the system is continuous, so it needs a sampling period; pass dt")
    return from_ode(f, dt, initial_state=initial_state)


def _dynamics(system: Any, x: np.ndarray, u: np.ndarray) -> Array:
    if (len(x), len(u)) != (system.nstates, system.ninputs):
        raise ValueError(
            f"the system has {system.nstates} states and {system.ninputs} inputs, but got {len(x)} and {len(u)}"
        )
    return system.dynamics(0, x, u)
