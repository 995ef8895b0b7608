"""Plants from Gymnasium environments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import CPU, Array, as_tensor, as_vector
from .protocol import Plant


def from_gymnasium(env: Any, *, to_state: Callable[[Any], Array] | None = None) -> Plant:
    """Make a plant of a Gymnasium environment with a ``Box`` action space. Its rewards are not used.

    Termination and truncation end a run. The environment chooses its own start. It can be put at a given one
    only if it keeps that state in ``env.unwrapped.state``, as the classic control environments do.

    Args:
        env: The environment.
        to_state: From an observation to the state ``(n,)``. By default the observation is the state.
    """
    space = getattr(env, "action_space", None)
    if space is None:
        raise TypeError(f"env must be a Gymnasium environment, found {type(env).__name__}; use gymnasium.make")
    if not hasattr(space, "low") or not np.issubdtype(space.dtype, np.floating):
        raise ValueError(
            f"the action space is {space}, but the inputs must be continuous, not discrete: the model is "
            "smooth in them and the planner searches between them. Use an environment with a Box of floats"
        )
    if hasattr(env, "num_envs"):
        raise ValueError("env is a vector of environments; pass a single one")
    return _Environment(env, to_state)


class _Environment:
    def __init__(self, env: Any, to_state: Callable[[Any], Array] | None) -> None:
        self._env, self._to_state = env, to_state
        self._seed: int | None = None
        self.finished = False

    def reseed(self, seed: int) -> None:
        self._seed = seed

    def reset(self, state: Array | None = None) -> Tensor:
        own = self._measure(self._env.reset(seed=self._seed)[0])
        self._seed, self.finished = None, False
        if state is None:
            return own
        state = as_vector(state, "state", len(own), f"the environment has {len(own)} states")
        inner: Any = getattr(self._env.unwrapped, "state", None)
        if np.shape(inner) != own.shape or not torch.allclose(as_vector(inner, "state"), own, atol=1e-5):
            raise ValueError(
                "this environment cannot be put at a given state, because env.unwrapped.state is not what is "
                "measured; leave initial_state out, and it chooses its own start"
            )
        self._env.unwrapped.state = state.numpy().copy()
        return state

    def step(self, input: Array) -> Tensor:
        space = self._env.action_space
        action = as_vector(input, "input", space.low.size, f"the action space has {space.low.size}").numpy()
        action = action.reshape(space.shape).astype(space.dtype).clip(space.low, space.high)
        observation, _, terminated, truncated, _ = self._env.step(action)
        self.finished = bool(terminated or truncated)
        return self._measure(observation)

    def _measure(self, observation: Any) -> Tensor:
        state = observation if self._to_state is None else self._to_state(observation)
        name = "the observation, which to_state can convert," if self._to_state is None else "to_state's result"
        return as_tensor(state, name, device=CPU, finite=False).flatten()
