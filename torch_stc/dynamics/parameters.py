"""Fit the parameters of a user's module that require gradients. The user's own module never changes.

Each is its given value plus a *share* of that value's size, and the shares have a Gaussian prior.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.special import ndtri
from torch import Tensor, nn

from .._core.coordinates import wrap
from .._core.user_code import Function
from .equations import Equations, Estimates

# A module with more numbers than this is a network, which has been trained already.
MOST_PARAMETERS = 32
# The prior deviation of a share.
DOUBT = 0.5
# The range of a parameter holds this share of its posterior.
COVERAGE = 0.9
# The noise of each state, and then the parameters, are fitted in turn so often.
ROUNDS = 3


class FreeParameters:
    """Those of a ``function``, in the copy that some ``equations`` on the CPU hold. ``len`` counts their numbers."""

    def __init__(self, function: Function, equations: Equations) -> None:
        self.equations, module = equations, equations.code.module
        self._tensors = {} if module is None else {name: module.get_parameter(name) for name in free_names(function)}
        self._given = np.concatenate([np.zeros(0), *(each.flatten().numpy() for each in self._tensors.values())])
        self._sizes = np.where(self._given == 0, 1, np.abs(self._given))

    def __len__(self) -> int:
        return len(self._given)

    def at(self, shares: np.ndarray) -> Equations:
        """Return the equations with these shares. They keep them until the next call."""
        self.equations.adopt(self.estimates(shares, 0 * shares))
        return self.equations

    def estimates(self, shares: np.ndarray, deviations: np.ndarray) -> Estimates:
        """Return the values and the ranges that go with the posterior of the shares."""
        reach = ndtri((1 + COVERAGE) / 2) * deviations
        table = torch.from_numpy(self._given + self._sizes * np.stack([shares, shares - reach, shares + reach]))
        columns = table.split([each.numel() for each in self._tensors.values()], 1) if self._tensors else ()
        pairs = zip(self._tensors.items(), columns, strict=True)
        return {name: own.reshape(3, *tensor.shape).clone() for (name, tensor), own in pairs}


def free_names(function: Function | str) -> list[str]:
    """Return the names of the parameters that are fitted."""
    named = function.named_parameters() if isinstance(function, nn.Module) else ()
    free = {name: each.numel() for name, each in named if each.requires_grad}
    return list(free) if sum(free.values()) <= MOST_PARAMETERS else []


@torch.no_grad()
def fit_to_transitions(free: FreeParameters, points: Tensor, next_states: Tensor) -> Estimates:
    """Return the posterior by Laplace's approximation, given some points ``(N, n + p + d)`` and where they led."""
    count, n = next_states.shape

    def misses(shares: np.ndarray) -> np.ndarray:
        reached = points[:, :n] + free.at(shares)(points)
        return wrap(next_states - reached, free.equations.angles).numpy()

    def whitened(shares: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.append(misses(shares) / noise, shares / DOUBT)

    shares = np.zeros(len(free))
    # A few transitions can be fitted exactly, which does not show that they have no noise.
    least = (misses(shares) ** 2).mean(0) * len(free) / count**2 + (1e-9 * free.equations.spread[:n].numpy()) ** 2
    for _ in range(ROUNDS):
        found = least_squares(whitened, shares, args=(np.sqrt((misses(shares) ** 2).mean(0) + least),))
        shares = found.x
    return free.estimates(shares, np.sqrt(np.linalg.pinv(found.jac.T @ found.jac, hermitian=True).diagonal()))
