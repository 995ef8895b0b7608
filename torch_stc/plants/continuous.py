"""Plants from differential equations and from python-control systems."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._core.tensors import Array, as_number
from ..exceptions import DataWarning, warn
from .adapters import check_function, from_numpy
from .integration import integrate
from .protocol import Plant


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
