"""With pieces, ``min_hold`` is still the least time for which an input lasts, also across a message."""

from __future__ import annotations

import numpy as np

from ..._core.pieces import switches
from ..._core.rows import stacked
from ...task import Task
from ..order import Order


def dwelling(task: Task, order: Order, held: np.ndarray, lasted: np.ndarray) -> Order:
    """Return the order with each change put off until it may come. The inputs ``held`` ``(S, p)`` have ``lasted``."""
    plants = zip(order.inputs, order.hold.tolist(), held, lasted.tolist(), strict=True)
    tables, holds = zip(*(_one_plant(task, *each) for each in plants), strict=True)
    return order._replace(inputs=stacked(tables, held.shape[1])[0], hold=np.array(holds))


def _one_plant(task: Task, planned: np.ndarray, hold: int, input: np.ndarray, lasted: int) -> tuple[np.ndarray, int]:
    rows: list[np.ndarray] = []
    for step in range(len(planned) + task.min_hold):
        wanted = planned[min(step, len(planned) - 1)]
        if lasted >= task.min_hold and (wanted != input).any():
            input, lasted = wanted, 0
        rows.append(input)
        lasted += 1
    # Waiting takes a piece. If the last then has no room, the next message comes in time to order it.
    starts = [0, *switches(np.array(rows)[None])[0]]
    carried, left_out = starts[: task.segments], starts[task.segments :]
    return np.array(rows[: carried[-1] + 1]), min([hold, *left_out])
