"""What all pictures share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from .._core.tensors import as_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..task import Task

# Users' names are text: "$" starts no formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure and its axes, row by row."""
    from matplotlib import pyplot

    result, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return result, list(axes.flat)


def legend(owner: Axes | Figure, entries: dict[str, Any], **options: Any) -> None:
    """Add a legend from names to artists."""
    # Set afterwards, because matplotlib hides a label that starts with an underscore.
    box = owner.legend(list(entries.values()), [" "] * len(entries), frameon=False, **options)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, **PLAIN)


def limits(draw: Callable[..., Any], task: Task | None, index: int) -> dict[str, Any]:
    """Draw one state's limits with ``axhline`` or ``axvline``. Return their entry for a legend, if there are any."""
    ends = [] if task is None or task.state_limits is None else task.state_limits[index].tolist()
    lines = [draw(end, color="C3", linestyle="--", linewidth=1, zorder=1) for end in ends if math.isfinite(end)]
    return {"limit": lines[0]} if lines else {}


def names(given: Sequence[str] | None, task: Task | None, count: int, kind: str) -> list[str]:
    """Return one label per state or input: those ``given``, or else the task's."""
    given = getattr(task, f"{kind}_names", None) if given is None else given
    if given is None:
        return [f"{kind} {index}" for index in range(count)] if count > 1 else [kind]
    listed = [given] if isinstance(given, str) else [str(name) for name in given]
    if len(listed) != count:
        raise ValueError(f"{kind}_names has {len(listed)} entries, but there are {count} {kind}s")
    return listed


def signal_names(
    state_names: Sequence[str] | None, input_names: Sequence[str] | None, task: Task | None, sizes: tuple[int, int, int]
) -> list[str]:
    """Return the labels of so many states, inputs and disturbances."""
    n, p, d = sizes
    disturbances = names(None, task, d, "disturbance") if d else []
    return [*names(state_names, task, n, "state"), *names(input_names, task, p, "input"), *disturbances]


def plane(states: Sequence[int] | None, count: int) -> list[int]:
    """Return the indices of the two states to draw, or of the only one."""
    if states is None:
        return list(range(min(count, 2)))
    chosen = [as_count(index, "each entry of states", least=0) for index in states]
    if len(set(chosen)) != 2 or len(chosen) != 2 or max(chosen) >= count:
        raise ValueError(f"states must be two different indices below {count}, found {states!r}")
    return chosen


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def time_axis(panel: Axes, steps: int, dt: float) -> None:
    """Label an axis of so many steps in the largest unit of time of which it has a few."""
    from matplotlib.ticker import MaxNLocator

    units = ("hours", 3600, [1, 2, 2.4, 3, 6, 10]), ("minutes", 60, [1, 2, 5, 10]), ("seconds", 1, [1, 2, 5, 10])
    name, seconds, multiples = next((unit for unit in units if steps * dt >= 6 * unit[1]), units[-1])
    length = max(steps, 1) * dt / seconds
    ticks = [tick for tick in MaxNLocator(9, steps=multiples).tick_values(0, length) if tick <= length]
    panel.set_xticks([tick * seconds / dt for tick in ticks], [f"{tick:g}" for tick in ticks])
    panel.set_xlabel(name)
