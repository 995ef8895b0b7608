"""Plants from a function of one state and one input."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from .._core.tensors import CPU, Array, Device, as_device, as_tensor, as_vector, flat
from .protocol import Plant


class FunctionPlant:
    """Keeps the state of x' = f(x, u), where f takes float64 CPU tensors."""

    def __init__(self, f: Callable[[Tensor, Tensor], Array], initial_state: Array | None) -> None:
        self._f = f
        self._start = None if initial_state is None else as_vector(initial_state, "initial_state")
        self._state: Tensor | None = None

    def reset(self, state: Array | None = None) -> Tensor:
        if state is None:
            state = self._start
        if state is None:
            raise ValueError("this plant has no start of its own; pass initial_state to the Task or to simulate")
        self._state = as_vector(state, "state")
        return self._state.clone()

    def step(self, input: Array) -> Tensor:
        if self._state is None:
            raise RuntimeError("call reset before step")
        result = self._f(self._state.clone(), as_vector(input, "input"))
        state = as_tensor(flat(result), "the next state", device=CPU, finite=False).detach().flatten()
        if len(state) != len(self._state):
            raise ValueError(f"f returned {len(state)} entries for a state of {len(self._state)}")
        self._state = state.clone()
        return state


def from_torch(
    f: Callable[[Tensor, Tensor], Array], *, initial_state: Array | None = None, device: Device = None
) -> Plant:
    """Make a plant of ``f(x, u) -> next x`` on tensors ``(n,)`` and ``(p,)``.

    Args:
        f: Gets float64 tensors. A module gets the type and device of its parameters.
        initial_state: The start when no other is asked for.
        device: Where a function wants its tensors. By default the CPU.
    """
    return FunctionPlant(partial(_call_torch, check_function(f), as_device(device)), initial_state)


def from_numpy(f: Callable[[np.ndarray, np.ndarray], Array], *, initial_state: Array | None = None) -> Plant:
    """Make a plant of ``f(x, u) -> next x`` on float64 arrays ``(n,)`` and ``(p,)``.

    Examples:
        >>> plant = from_numpy(lambda x, u: 0.5 * x + u, initial_state=[4.0])
        >>> plant.reset().item(), plant.step([1.0]).item()
        (4.0, 3.0)
    """
    return FunctionPlant(partial(_call_numpy, check_function(f)), initial_state)


def check_function(f: Callable[..., Array]) -> Callable[..., Array]:
    if not callable(f):
        raise TypeError(f"f must be a function f(x, u), found {type(f).__name__}")
    return f


@torch.no_grad()
def _call_torch(f: Callable[[Tensor, Tensor], Array], device: torch.device, x: Tensor, u: Tensor) -> Array:
    like = next(f.parameters(), None) if isinstance(f, nn.Module) else None
    return f(x.to(device), u.to(device)) if like is None else f(x.to(like), u.to(like))


def _call_numpy(f: Callable[[np.ndarray, np.ndarray], Array], x: Tensor, u: Tensor) -> Array:
    return f(x.numpy(), u.numpy())
