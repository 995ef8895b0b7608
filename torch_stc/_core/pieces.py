"""Tables ``(S, s, k)`` on the host, with a row for each step of an order. The last row lasts.

A *piece* is a stretch of equal rows, and a *switch* is the step at which a later piece begins.
"""

from __future__ import annotations

import numpy as np

from .rows import Steps


def rows_at(table: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return each plant's rows ``(S, T, k)`` at some steps ``(S, T)``. Before the first step that is the first."""
    return table[np.arange(len(table))[:, None], np.clip(steps, 0, table.shape[1] - 1)]


def row_at(table: np.ndarray, steps: Steps) -> np.ndarray:
    """Return the same for one step of each, ``(S, k)``."""
    return table[:, 0] if table.shape[1] == 1 else rows_at(table, np.reshape(steps, (-1, 1)))[:, 0]


def rows_after(table: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the table as it stands some steps ``(S,)`` later."""
    return table if table.shape[1] == 1 else rows_at(table, steps[:, None] + np.arange(table.shape[1]))


def switches(table: np.ndarray) -> np.ndarray:
    """Return those ``(S, J)`` of each plant in rising order. One with fewer has zeros in front."""
    steps = np.sort((table[:, 1:] != table[:, :-1]).any(2) * np.arange(1, table.shape[1]))
    return steps[:, steps.any(0)]


def last_switch(table: np.ndarray, steps: np.ndarray) -> Steps:
    """Return the last ``(S,)`` within so many steps, or 0."""
    if table.shape[1] == 1:
        return 0
    found = switches(table)
    return (found * (found < steps[:, None])).max(1, initial=0)


def first_piece(table: np.ndarray, hold: np.ndarray) -> np.ndarray:
    """Return the steps ``(S,)`` of each hold that its first piece lasts for."""
    steps = switches(table)
    return np.minimum(hold, steps.min(1, initial=hold.max(), where=steps > 0))


def from_pieces(starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the table of J pieces ``(S, J, k)`` from their rising starts ``(S, J)``. Of equals the last counts."""
    begun = starts[:, None] <= np.arange(starts.max() + 1)[:, None]
    return rows_at(values, begun.sum(2) - 1)
