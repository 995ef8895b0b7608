"""Inputs that act later than the others wait in a line of states, one for each further step of their dead time.

    first' = u,    next' = first,    …    and the plant takes the last in place of u.

So the filter, the plans and the exported C need know only the shortest dead time.
"""

from __future__ import annotations

import numpy as np

from .structure import Structure


class DelayLine:
    """Widens a fitted model's points (x, u) to (x, line, u).

    Attributes:
        inputs: The one that each of the line's L states carries, ``(L,)``.
        size: n + L.
        columns: Where each entry of (x, u) lies in a wide point.
    """

    def __init__(self, structure: Structure) -> None:
        n, later = structure.n, structure.dead_times - structure.dead_time
        self.inputs, self.size = np.repeat(np.arange(structure.p), later), n + int(later.sum())
        self.columns = np.concatenate([np.arange(n), self.size + np.arange(structure.p + structure.d)])
        self.columns[n + np.flatnonzero(later)] = (n + later.cumsum() - 1)[later > 0]
        is_first = np.diff(self.inputs, prepend=-1) > 0
        self._n, self._sources = n, np.where(is_first, self.size + self.inputs, np.arange(n, self.size) - 1)

    def widened(self, points: np.ndarray) -> np.ndarray:
        """Return wide points. What is still on its way does not act, so it is shuffled, which no fit can mistake."""
        wide = np.empty((len(points), points.shape[1] + len(self.inputs)))
        wide[:, self._sources] = np.random.default_rng(0).permuted(points[:, self._n + self.inputs], axis=0)
        wide[:, self.columns] = points
        return wide

    def after(self, wide: np.ndarray) -> np.ndarray:
        """Return the line ``(N, L)`` a step after some wide points."""
        return wide[:, self._sources]
