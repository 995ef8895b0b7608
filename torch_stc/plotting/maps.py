"""Pictures of a controller over a plane of states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch

from .._core.tensors import as_count
from . import _style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..task import Task


class Controller(Protocol):
    """What these pictures ask of a ``torch_stc.Controller``."""

    @property
    def task(self) -> Task: ...
    def maps(self, readings: torch.Tensor) -> tuple[torch.Tensor | None, torch.Tensor, torch.Tensor]: ...


def plot_maps(
    controller: Controller,
    *,
    states: Sequence[int] | None = None,
    points: int = 41,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
) -> Figure:
    """Draw the cost to go, each input and the hold over two states, with the others at the setpoint.

    With an observer, the maps show a run's first decision, from that one reading.

    Args:
        controller: A baseline has no cost to go, so it gets one map fewer.
        states: The indices of the two states. By default the first two.
        points: Per axis.
        state_names: One label per state. By default the task's.
        input_names: One label per input. By default the task's.
    """
    task, points = controller.task, as_count(points, "points", least=2)
    n, p = len(task.state_bounds), len(task.input_bounds)
    chosen, labels = _style.plane(states, n), _style.names(state_names, task, n, "state")
    input_labels = _style.names(input_names, task, p, "input")
    mesh = np.meshgrid(*(np.linspace(low, high, points) for low, high in task.state_bounds[chosen].tolist()))
    grid = np.tile(task.setpoint.numpy(), (mesh[0].size, 1))
    grid[:, chosen] = np.column_stack([axis.ravel() for axis in mesh])
    value, input, hold = controller.maps(torch.from_numpy(grid))

    maps: list[tuple[str, torch.Tensor, str, Any]] = (
        [] if value is None else [("cost to go", value, "viridis", (None, None))]
    )
    for label, column, limits in zip(input_labels, input.T, task.input_bounds.tolist(), strict=True):
        maps.append((label, column, "RdBu_r", limits))
    maps.append(("hold", hold, "cividis", (task.min_hold - 0.5, task.max_hold + 0.5)))
    figure, axes = _style.figure(1, len(maps), (4 * len(maps), 3.4), sharey=len(chosen) > 1)
    for panel, (title, column, colours, (low, high)) in zip(axes, maps, strict=True):
        values = column.cpu().numpy().reshape(mesh[0].shape)
        if len(chosen) == 1:
            panel.plot(mesh[0], values)
            scale = panel.yaxis
        else:
            image = panel.pcolormesh(*mesh, values, cmap=colours, vmin=low, vmax=high, rasterized=True)
            scale = figure.colorbar(image).ax.yaxis
            panel.plot(*task.setpoint[chosen].tolist(), "o", color="white", markeredgecolor="black")
        for direction, index in zip((panel.axvline, panel.axhline), chosen, strict=False):
            _style.limits(direction, task, index)
        if column is hold:
            _style.whole_ticks(scale)
        panel.set_title(title, **_style.PLAIN)
        panel.set_xlabel(labels[chosen[0]], **_style.PLAIN)
    if len(chosen) > 1:
        axes[0].set_ylabel(labels[chosen[1]], **_style.PLAIN)
    return figure
