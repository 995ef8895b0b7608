"""Plants from Gymnasium environments."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import wrap
from .._core.tensors import CPU, Array, as_tensor, as_vector
from .protocol import Plant

OLD_API = "env has the old gym API; use Gymnasium's, where reset takes a seed and step returns five values"
# A last reward is a bonus if it is so many times the best before it.
BONUS = 2.0


class CannotStartError(ValueError):
    """An environment chooses its own starts, so it refuses the argument that asked for another."""

    def __init__(self, argument: str = "initial_state") -> None:
        super().__init__(argument)

    def __str__(self) -> str:
        return (
            "this environment cannot be put at a given state, because env.unwrapped.state is not what is measured; "
            f"leave {self.args[0]} out, and it chooses its own start"
        )


def from_gymnasium(env: Any, *, to_state: Callable[[Any], Array] | None = None) -> Plant:
    """Make a plant of a Gymnasium environment. Its rewards are not used for control.

    A discrete action is an input, so list the actions as the task's ``input_levels``. The model is smooth in them.

    Termination and truncation end a run. A termination is a success if ``info["is_success"]`` says so. Without that,
    it is one if its reward is the run's best, and is either a bonus or the end of a penalty.

    The environment chooses its own start. It can be put at a given one only if it keeps that state in
    ``env.unwrapped.state``, as the classic control environments do.

    Args:
        env: The environment.
        to_state: From an observation to the state ``(n,)``. By default the observation is the state.
    """
    space = getattr(env, "action_space", None)
    if space is None:
        raise TypeError(f"env must be a Gymnasium environment, found {type(env).__name__}; use gymnasium.make")
    if hasattr(env, "num_envs"):
        raise ValueError("env is a vector of environments; pass a single one")
    if not any(hasattr(space, name) for name in ("low", "n", "nvec")):
        raise ValueError(f"the action space is {space}, but must be a Box, Discrete, MultiDiscrete or MultiBinary")
    return Environment(env, to_state)


class Environment:
    """A Gymnasium environment as a plant."""

    def __init__(self, env: Any, to_state: Callable[[Any], Array] | None) -> None:
        self._env, self._to_state = env, to_state
        self._seed: int | None = None
        self.finished = self.truncated = self.succeeded = False
        self._best_reward = -math.inf
        # The entries of a given start that the first step must still confirm.
        self._unconfirmed: Tensor | None = None

    def reseed(self, seed: int) -> None:
        self._seed = seed

    def reset(self, state: Array | None = None) -> Tensor:
        try:
            result = self._env.reset(seed=self._seed)
        except TypeError as error:
            raise (TypeError(OLD_API) if "seed" in str(error) else error) from None
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise TypeError(OLD_API)
        own = self._measure(result[0])
        self._seed, self.finished, self.truncated, self._unconfirmed = None, False, False, None
        self.succeeded, self._best_reward = False, -math.inf
        if state is None:
            return own
        state = as_vector(state, "state", len(own), f"the environment has {len(own)} states")
        inner = self._inner()
        if inner.shape != own.shape or not torch.allclose(inner, own, atol=1e-5):
            raise CannotStartError
        # Any change of units agrees at zero, so those entries have proved nothing yet.
        self._unconfirmed = (own.abs() < 1e-3) & (state != own)
        seen_as_is = isinstance(result[0], np.ndarray) and np.array_equal(result[0], inner.numpy())
        if seen_as_is and self._unconfirmed.any():
            self._confirm(state, self._measure(state.numpy().copy()))
        self._env.unwrapped.state = state.numpy().copy()
        return state

    def applied(self, input: Array) -> Tensor:
        """Return what the action space lets through of an input, ``(p,)``."""
        low, high = (
            as_tensor(end, "the action space", finite=False).flatten() for end in _ends(self._env.action_space)
        )
        input = as_vector(input, "input", len(low), f"the action space has {len(low)}").clamp(low, high)
        return input.round() if self._is_discrete else input

    @property
    def fix(self) -> str:
        """How a task orders only what it lets through."""
        if not self._is_discrete:
            return "narrow input_bounds to the action space"
        pairs = zip(*(np.ravel(end).tolist() for end in _ends(self._env.action_space)), strict=True)
        return f"give the task input_levels={[list(range(low, min(high, low + 99) + 1)) for low, high in pairs]}"

    @property
    def _is_discrete(self) -> bool:
        return not np.issubdtype(self._env.action_space.dtype, np.floating)

    def step(self, input: Array) -> Tensor:
        space = self._env.action_space
        action = self.applied(input).numpy().reshape(space.shape).astype(space.dtype)
        result = self._env.step(action if action.ndim or not self._is_discrete else int(action))
        if len(result) != 5:
            raise TypeError(OLD_API)
        observation, rewards, terminated, truncated, info = result
        reward = float(np.sum(rewards))
        self.succeeded = bool(terminated and info.get("is_success", _is_a_win(reward, self._best_reward)))
        self._best_reward = max(self._best_reward, reward)
        self.finished, self.truncated = bool(terminated or truncated), bool(truncated and not terminated)
        state = self._measure(observation)
        if self._unconfirmed is not None:
            self._confirm(self._inner(), state)
            self._unconfirmed = None
        return state

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        # An EzPickle environment is copied by calling its constructor again, which would undo any edits.
        inner = self._env.unwrapped
        attributes = vars(inner) if "_ezpickle_args" in vars(inner) else {}
        return vars(self), {name: value for name, value in attributes.items() if _can_copy(value)}

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        vars(self).update(state[0])
        vars(self._env.unwrapped).update(state[1])

    def _inner(self) -> Tensor:
        inner = getattr(self._env.unwrapped, "state", None)
        try:
            return as_vector(inner, "state")  # type: ignore[arg-type]
        except ValueError:
            raise CannotStartError from None

    def _confirm(self, inner: Tensor, measured: Tensor) -> None:
        # An angle may be measured a whole turn away.
        difference = wrap(inner - measured, tuple(range(len(inner))))[self._unconfirmed]
        if (difference.abs() > 1e-4 * (1 + measured.abs().max())).any():
            raise CannotStartError

    def _measure(self, observation: Any) -> Tensor:
        state = observation if self._to_state is None else self._to_state(observation)
        name = "the observation, which to_state can convert," if self._to_state is None else "to_state's result"
        return as_tensor(state, name, device=CPU, finite=False).flatten()


def _ends(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most action."""
    if hasattr(space, "low"):
        return space.low, space.high
    if not hasattr(space, "start"):
        return np.zeros(space.shape, int), np.ones(space.shape, int)
    return np.asarray(space.start), np.asarray(space.start + getattr(space, "nvec", getattr(space, "n", 0)) - 1)


def _is_a_win(last: float, best_before: float) -> bool:
    """Return whether a run's last reward is a bonus, or ends a penalty for each step. A fall has neither."""
    if best_before == -math.inf:
        return False
    return last >= best_before if best_before < 0 else last > BONUS * best_before


def _can_copy(value: Any) -> bool:
    try:
        copy.deepcopy(value)
    except Exception:  # Simulators' handles fail in their own ways.
        return False
    return True
