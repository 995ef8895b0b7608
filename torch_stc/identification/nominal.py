"""A user's equations as the mean of the identified model, whose own terms then only correct them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.coordinates import Box
from .._core.user_code import Function
from ..dynamics import Observer
from ..dynamics.equations import Equations, Estimates
from ..dynamics.parameters import FreeParameters
from ..task import Task

# The prior deviation of the correction to each slope, as a share of it: in the end, and while parameters are fitted.
DOUBT, NO_DOUBT = 0.2, 1e-3
# A slope that the equations lack counts as this share of the largest one of its state.
UNFORESEEN = 0.15
# The mean slopes are those at so many points of the data.
POINTS = 200
NUDGE = 1e-6
# Before any data, in half-ranges: the noise of a sensor, that of an input, and the deviation of a hidden state.
SENSOR_NOISE, INPUT_NOISE, SCATTER = 0.01, 0.03, 0.3


class Knowledge(NamedTuple):
    """What a user knows of a plant. The state of the equations is the readings, and then the hidden states."""

    function: Function
    hidden_bounds: Tensor  # (n − m, 2)
    estimates: Estimates | None = None  # of the function's parameters, once they are fitted


class Nominal:
    """The change of the state that the equations predict, in the units of some records.

    Hidden states count in half-ranges of their bounds. θ has the q shares of any parameters that are not yet fitted.

    Attributes:
        n: The number of states.
        count: q.
        origin: The point (x, u) that is zero in those units, ``(D,)``.
        scale: The size of those units, ``(D,)``.
    """

    @torch.no_grad()
    def __init__(self, known: Knowledge, task: Task, readings: Box, inputs: Box, seen: np.ndarray) -> None:
        """The records count their ``readings`` and ``inputs`` in these boxes, and have ``seen`` ``(N, m + p + d)``."""
        hidden, m = known.hidden_bounds, len(task.setpoint)
        self.hidden_bounds, self.n = hidden, m + len(hidden)
        self.origin = torch.cat([task.setpoint + readings.centre, hidden.mean(1), inputs.centre])
        self.scale = torch.cat([readings.half_range, Box(hidden).half_range, inputs.half_range])
        points = np.insert(seen[:: len(seen) // POINTS + 1], [m] * len(hidden), 0, 1)

        own = self._in_own_units(points)
        self.equations = Equations.tried(known.function, own, self.scale, self.n, task.angles, known.estimates)
        self.free = FreeParameters(known.function if known.estimates is None else self.equations, self.equations)
        self.count = len(self.free)
        nudged = NUDGE**0.5 * np.eye(self.count + 1, self.count, -1)
        slopes = np.array([self.jacobians(points, shares).mean(0) for shares in nudged])
        self._slopes, self._by_shares = slopes[0], (slopes[1:] - slopes[0]) / NUDGE**0.5
        units = np.eye(points.shape[1])[self.n : self.n + task.sizes[1]] / 2
        ends = [[self.jacobians(points + side * unit, nudged[0]).mean(0) for side in (-1, 1)] for unit in units]
        self._couplings = np.nan_to_num(np.diff(ends, axis=1)[:, 0, :, : self.n].swapaxes(1, 2))

    def slopes(self, shares: np.ndarray) -> np.ndarray:
        """Return its mean slopes ``(..., n, D)``, to first order in the shares ``(..., q)``."""
        return self._slopes + np.tensordot(shares, self._by_shares, 1)

    def deviations(self) -> np.ndarray:
        """Return the prior's for the correction to each slope, and then for an offset, ``(n, D + 1)``."""
        largest = np.abs(self._slopes).max(1, keepdims=True) + 1e-6
        sizes = np.hstack([np.abs(self._slopes) + UNFORESEEN * largest, largest])
        return sizes * (NO_DOUBT if self.count else DOUBT)

    def deviations_of_couplings(self) -> np.ndarray:
        """Return the same for each product of an input and a state, ``(p, n, n)``. None appears where there is none."""
        return NO_DOUBT * DOUBT + np.abs(self._couplings) * (NO_DOUBT if self.count else 2 * DOUBT)

    @torch.no_grad()
    def change(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return ``(N, n)`` at ``(N, D)``."""
        return (self._at(shares)(self._in_own_units(points)) / self.scale[: self.n]).numpy()

    @torch.no_grad()
    def jacobians(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return its derivatives ``(N, n, D)`` by the points."""
        slopes = self._at(shares).linearised(self._in_own_units(points))[1]
        return (slopes * self.scale / self.scale[: self.n, None]).numpy()

    def by_shares(self, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return its derivatives ``(q, n, N)`` by those."""
        first, *others = (self.change(points, shares + NUDGE * unit) for unit in np.eye(self.count + 1, self.count, -1))
        return np.reshape([(each - first).T / NUDGE for each in others], (self.count, self.n, len(points)))

    def _at(self, shares: np.ndarray) -> Equations:
        return self.free.at(shares) if self.count else self.equations

    def _in_own_units(self, points: np.ndarray) -> Tensor:
        return self.origin + self.scale * torch.from_numpy(np.ascontiguousarray(points))


def guessed_observer(task: Task, hidden_bounds: Tensor, buffered: bool) -> Observer:
    """Return one for a user's equations before any data, with no dead time."""
    region, m = torch.cat([task.state_bounds, hidden_bounds]), len(task.setpoint)
    states, rest = Box(region), torch.cat([task.setpoint, hidden_bounds.mean(1)])
    start_deviation = torch.cat([2 * states.half_range[:m], SCATTER * states.half_range[m:]])
    return Observer(
        0,
        buffered,
        tolerance=DOUBT,
        noise=SENSOR_NOISE * states.half_range[:m],
        input_variance=(INPUT_NOISE * Box(task.input_bounds).half_range) ** 2,
        reach=region.new_tensor([[-torch.inf, torch.inf]] * m),
        region=region,
        earlier_input=task.idle_input,
        start=rest,
        start_covariance=torch.diag(start_deviation**2),
        typical=rest,
        typical_covariance=torch.diag((SCATTER * states.half_range) ** 2),
    )
