"""Pictures of closed-loop runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from .._core.tensors import as_number
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..task import Task


@runtime_checkable
class Run(Protocol):
    """What these pictures read of a ``Trajectory``."""

    @property
    def states(self) -> Tensor: ...
    @property
    def inputs(self) -> Tensor: ...
    @property
    def disturbances(self) -> Tensor: ...
    @property
    def setpoints(self) -> Tensor | None: ...
    @property
    def bands(self) -> Tensor | None: ...
    @property
    def input_prices(self) -> Tensor | None: ...
    @property
    def holds(self) -> Tensor: ...
    @property
    def message_steps(self) -> Tensor: ...
    @property
    def lost(self) -> Tensor: ...
    @property
    def early(self) -> Tensor: ...
    @property
    def faults(self) -> Tensor: ...
    @property
    def thresholds(self) -> Tensor | None: ...
    @property
    def task(self) -> Task | None: ...


def plot_runs(
    runs: Run | Mapping[str, Run],
    *,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    dt: float | None = None,
) -> Figure:
    """Draw each signal and the holds over time. A dot marks each message, and a cross a lost one.

    A window is shaded, and a diamond marks each message that it sent early. A band is green, and a sensor fault grey.
    Prices that a run was given have panels of their own.

    Args:
        runs: One run, or several by name.
        state_names: One label per state. By default the task's.
        input_names: One label per input. By default the task's.
        dt: The seconds of a step. With it, the axis is in hours, minutes or seconds.
    """
    named, dt = _named(runs), None if dt is None else as_number(dt, "dt", positive=True)
    first, task = next(iter(named.values())), _task(named.values())
    n, p = first.states.shape[1], first.inputs.shape[1]
    measured = max((run.disturbances for run in named.values()), key=lambda table: table.numel())
    labels = _style.signal_names(state_names, input_names, task, (n, p, measured.shape[1]))
    prices = next((run.input_prices for run in named.values() if run.input_prices is not None), measured[:, :0])
    labels[n + p : n + p] = ["price" if p == 1 else f"price of\n{name}" for name in labels[n : n + prices.shape[1]]]
    labels.append("hold" if dt is None else "hold, steps")
    figure, axes = _style.figure(len(labels), 1, (8, 1 + 1.3 * len(labels)), sharex=True)
    entries: dict[str, Any] = {}
    marks: dict[str, Any] = {}
    for index, (name, run) in enumerate(named.items()):
        look: dict[str, Any] = {"color": f"C{index}", "linewidth": 1.4, "zorder": 3 - index / len(named)}
        sent, lost = run.message_steps[~run.lost].tolist(), run.message_steps[run.lost].numpy()
        holds = run.holds[~run.lost].numpy()
        dots: dict[str, Any] = {"marker": "o", "markersize": 3.5, "markevery": sent}
        for panel, values in zip(axes, run.states.T.numpy(), strict=False):
            (line,) = panel.plot(values, **look, **dots)
        for panel, values in zip(axes[n:], run.inputs.T.numpy() if len(run.inputs) else (), strict=False):
            panel.plot(np.append(values, values[-1]), drawstyle="steps-post", **look)
        axes[-1].vlines(sent, 0, holds, alpha=0.35, **look)
        axes[-1].plot(sent, holds, "o", markersize=3.5, **look)
        if len(lost):
            (marks["lost message"],) = axes[-1].plot(lost, np.ones(len(lost)), "x", markersize=6, **look)
        marks |= _shade_windows(axes, run, look["color"]) | _shade_faults(axes, run) | _mark_breaches(axes, run)
        entries[f"{name}: " * bool(name) + f"{len(run.holds)} messages"] = line
    for panel, values in zip(axes[n + p :], prices.T.numpy(), strict=False):
        panel.plot(values, color="0.35", linewidth=1, drawstyle="steps-post")
    for panel, values in zip(axes[n + p + prices.shape[1] :], measured.T.numpy(), strict=False):
        panel.plot(values, color="0.35", linewidth=1)
    schedule = next((run.setpoints for run in named.values() if run.setpoints is not None), None)
    for panel, values in zip(axes, () if schedule is None else schedule.T.numpy(), strict=False):
        (marks["schedule"],) = panel.plot(values, color="black", linewidth=0.8, zorder=1)
    bands = next((run.bands for run in named.values() if run.bands is not None), None)
    if bands is None and schedule is None and task is not None and task.band is not None:
        bands = task.band.expand(max(len(run.states) for run in named.values()), -1, -1)
    for panel, band in zip(axes, () if bands is None else bands.transpose(0, 1).numpy(), strict=False):
        marks |= _shade_band(panel, band)
    for index, level in enumerate(task.setpoint.tolist() if task else ()):
        if schedule is None and bands is None:
            axes[index].axhline(level, color="0.7", linewidth=0.8, zorder=0)
        marks |= _style.limits(axes[index].axhline, task, index)
    for panel, label in zip(axes, labels, strict=True):
        panel.set_ylabel(label, **_style.PLAIN)
    axes[-1].set(xlabel="step", ylim=(0, 1.1 * axes[-1].get_ylim()[1]))
    _style.whole_ticks(axes[-1].yaxis)
    if dt is not None:
        _style.time_axis(axes[-1], max(len(run.inputs) for run in named.values()), dt)
    _style.legend(figure, entries | marks, loc="outside upper center", ncols=1 if len(entries) == 3 else 2)
    figure.align_ylabels()
    return figure


def plot_phase(
    runs: Run | Sequence[Run] | Mapping[str, Run],
    *,
    states: Sequence[int] | None = None,
    state_names: Sequence[str] | None = None,
) -> Figure:
    """Draw two states against each other. A square marks each start, and a dot each message.

    Args:
        runs: One run, a list of them, or several by name.
        states: The indices of the two states. By default the first two.
        state_names: One label per state. By default the task's.
    """
    listed = list(runs) if isinstance(runs, Sequence) else list(_named(runs).values())
    if not listed or listed[0].states.shape[1] < 2:
        raise ValueError("a phase plane needs a run with at least two states; use plot_runs")
    task, n = _task(listed), listed[0].states.shape[1]
    chosen, labels = _style.plane(states, n), _style.names(state_names, task, n, "state")
    figure, (panel,) = _style.figure(1, 1, (5.5, 5))
    lines = []
    for index, run in enumerate(listed):
        path, color = run.states[:, chosen].numpy(), f"C{index}"
        # An angle that wraps jumps across the picture. The line breaks there.
        jumps = np.abs(np.diff(path, axis=0))[:, [axis in (task.angles if task else ()) for axis in chosen]]
        broken = np.insert(path, np.flatnonzero((jumps > np.pi).any(1)) + 1, np.nan, axis=0)
        lines += panel.plot(*broken.T, color=color, linewidth=1.2)
        panel.plot(*path[run.message_steps.numpy()].T, "o", color=color, markersize=3)
        panel.plot(*path[0], "s", color=color, markerfacecolor="white")
    if task is not None:
        panel.plot(*task.setpoint[chosen].tolist(), "k+", markersize=12)
    _style.limits(panel.axvline, task, chosen[0])
    _style.limits(panel.axhline, task, chosen[1])
    panel.set_xlabel(labels[chosen[0]], **_style.PLAIN)
    panel.set_ylabel(labels[chosen[1]], **_style.PLAIN)
    if isinstance(runs, Mapping):
        _style.legend(panel, dict(zip(map(str, runs), lines, strict=True)))
    return figure


def _shade_band(panel: Axes, band: np.ndarray) -> dict[str, Any]:
    """Shade one reading's ``(steps + 1, 2)``. An open side reaches the edge of the panel."""
    if not np.isfinite(band).any():
        return {}
    panel.plot(np.where(np.isfinite(band), band, np.nan), color="C2", linewidth=0.8, drawstyle="steps-post", zorder=1)
    ends = panel.get_ylim()
    low, high = band.clip(*ends).T
    shade = panel.fill_between(range(len(band)), low, high, step="post", color="C2", alpha=0.13, linewidth=0)
    panel.set_ylim(ends)
    return {"band": shade}


def _shade_windows(axes: list[Axes], run: Run, color: str) -> dict[str, Any]:
    """Shade the window of each step, and mark the readings that left one."""
    if run.thresholds is None:
        return {}
    entries: dict[str, Any] = {}
    windows, sent = run.thresholds.numpy(), run.message_steps[run.early].numpy()
    corners = np.arange(len(windows) + 1).repeat(2)[1:-1]
    for panel, states, window in zip(axes, run.states.T.numpy(), windows.transpose(1, 0, 2), strict=False):
        # One that is open on a side is left blank.
        low, high = np.where(np.isfinite(window), window, np.nan).repeat(2, 0).T
        entries["window"] = panel.fill_between(corners, low, high, color=color, alpha=0.15, linewidth=0)
        before = window[sent - 1]
        left = sent[(states[sent] < before[:, 0]) | (states[sent] > before[:, 1])]
        if len(left):
            look: dict[str, Any] = {"color": color, "markerfacecolor": "white", "markersize": 5, "zorder": 4}
            (entries["early message"],) = panel.plot(left, states[left], "D", **look)
    return entries


def _shade_faults(axes: list[Axes], run: Run) -> dict[str, Any]:
    entry = {}
    for start, end in _ends(run)[run.faults.numpy()]:
        for panel in axes:
            entry["sensor fault"] = panel.axvspan(start, end, color="0.88", linewidth=0, zorder=0)
    return entry


def _ends(run: Run) -> np.ndarray:
    """Return the first and the last step of each order, ``(messages, 2)``."""
    steps = np.append(run.message_steps.numpy(), len(run.inputs))
    return np.column_stack([steps[:-1], steps[1:]])


def _mark_breaches(axes: list[Axes], run: Run) -> dict[str, Any]:
    """Ring the readings that lie outside the limits. Return their entry for a legend, if there are any."""
    entry = {}
    for index, outside in enumerate(() if run.task is None else run.task.excess(run.states).T.numpy() > 0):
        if outside.any():
            points = np.flatnonzero(outside), run.states[:, index].numpy()[outside]
            (entry["past a limit"],) = axes[index].plot(*points, "o", color="C3", fillstyle="none", zorder=4)
    return entry


def _task(runs: Iterable[Run]) -> Task | None:
    return next((run.task for run in runs if run.task is not None), None)


def _named(runs: Run | Mapping[str, Run]) -> dict[str, Run]:
    named = {str(name): run for name, run in runs.items()} if isinstance(runs, Mapping) else {"": runs}
    if not named or not all(isinstance(run, Run) for run in named.values()):
        raise TypeError("runs must be a Trajectory, or a dict from names to trajectories")
    return named
