"""The pictures behind ``.plot()`` of a learner, an evaluation, a certificate and a sweep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..task import Task

Records = Sequence[dict[str, Any]]

GRID = 200


def plot_history(history: Records) -> Figure:
    if not history:
        raise ValueError("there is no learning curve, because no episode has run; call learn first")
    figure, axes = _style.figure(3, 1, (6.5, 5.5), sharex=True)
    episodes = np.array([entry["episode"] for entry in history])
    steps = np.array([max(entry["steps"], 1) for entry in history])
    early = np.array([entry["stopped"] is not None for entry in history])
    for panel, key in zip(axes, ("state_cost", "messages", "transitions"), strict=True):
        per_step = key != "transitions"
        values = np.array([entry[key] for entry in history]) / (steps if per_step else 1)
        panel.plot(episodes, values, "o-", markersize=4)
        (marks,) = panel.plot(episodes[early], values[early], "x", color="C3", markersize=9)
        panel.set_ylabel(key.replace("_", " ") + "\nper step" * per_step)
        panel.set_ylim(bottom=0)
    axes[0].set_title("Episodes as they ran, exploration included")
    axes[-1].set_xlabel("episode")
    _style.whole_ticks(axes[-1].xaxis)
    if early.any():
        _style.legend(axes[0], {"ended early": marks})
    figure.align_ylabels()
    return figure


def plot_region(
    starts: np.ndarray,
    settled: np.ndarray,
    breached: np.ndarray,
    messages: np.ndarray,
    *,
    task: Task | None,
    states: Sequence[int] | None,
    state_names: Sequence[str] | None,
) -> Figure:
    chosen, labels = (
        _style.plane(states, starts.shape[1]),
        _style.names(state_names, task, starts.shape[1], "state"),
    )
    x, y = starts[:, chosen[0]], starts[:, chosen[1]] if len(chosen) > 1 else messages
    figure, (panel,) = _style.figure(1, 1, (6.2, 5.2))
    dots = panel.scatter(x[settled], y[settled], c=messages[settled], cmap="viridis", s=32)
    unsettled = ~settled & ~breached
    entries = {"settled": dots, "did not settle": panel.scatter(x[unsettled], y[unsettled], marker="x", color="C3")}
    if breached.any():
        entries["passed a limit"] = panel.scatter(x[breached], y[breached], marker="^", color="C1")
    for direction, index in zip((panel.axvline, panel.axhline), chosen, strict=False):
        entries |= _style.limits(direction, task, index)
    if settled.any():
        _style.whole_ticks(figure.colorbar(dots, label="messages").ax.yaxis)
    panel.set_xlabel(labels[chosen[0]], **_style.PLAIN)
    panel.set_ylabel(labels[chosen[1]] if len(chosen) > 1 else "messages", **_style.PLAIN)
    panel.set_title(f"Starts: {settled.sum()} of {len(settled)} settled")
    _style.legend(figure, entries, loc="outside lower center", ncols=len(entries))
    return figure


def plot_certificate(
    contains: Callable[[np.ndarray], Any],
    task: Task,
    title: str,
    starts: tuple[np.ndarray, np.ndarray] | None,
    states: Sequence[int] | None,
    state_names: Sequence[str] | None,
) -> Figure:
    """``starts`` are those of an evaluation, and which of them settled."""
    from matplotlib.patches import Patch

    setpoint, bounds = task.setpoint.numpy(), task.state_bounds.numpy()
    chosen, labels = _style.plane(states, len(setpoint)), _style.names(state_names, task, len(setpoint), "state")
    # A single state is drawn as a strip.
    x, y = np.meshgrid(*(np.linspace(low, high, GRID) for low, high in [*bounds[chosen], (-1, 1)][:2]))
    points = np.tile(setpoint, (GRID, GRID, 1))
    points[..., chosen] = np.dstack([x, y][: len(chosen)])
    figure, (panel,) = _style.figure(1, 1, (6.2, 5.2 if len(chosen) > 1 else 2.2))
    if (inside := np.asarray(contains(points))).any():
        panel.contourf(x, y, inside, [0.5, 1.5], colors="C0", alpha=0.3)
    entries: dict[str, Any] = {"certified": Patch(color="C0", alpha=0.3)}
    if starts is not None:
        (places, settled), marks = starts, {"settled": (".", "0.25"), "did not settle": ("x", "C3")}
        places = np.column_stack([places[:, chosen], np.zeros(len(places))])[:, :2]
        for (name, (marker, color)), rows in zip(marks.items(), (settled, ~settled), strict=True):
            entries[name] = panel.scatter(
                places[rows, 0], places[rows, 1], marker=marker, color=color, s=18, linewidths=1
            )
    for direction, index in zip((panel.axvline, panel.axhline), chosen, strict=False):
        entries |= _style.limits(direction, task, index)
    panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    panel.set_xlabel(labels[chosen[0]], **_style.PLAIN)
    if len(chosen) > 1:
        panel.set_ylabel(labels[chosen[1]], **_style.PLAIN)
    else:
        panel.set_yticks([])
    panel.set_title(title + ", other states at the setpoint" * (len(setpoint) > 2 and bool(inside.any())))
    _style.legend(figure, entries, loc="outside lower center", ncols=len(entries))
    return figure


def plot_front(records: Records, periodic: Records, varied: Sequence[str] = ()) -> Figure:
    good = [record for record in records if record["error"] is None]
    if not good:
        raise ValueError(f"every run of this sweep failed, so there is nothing to draw: {records[0]['error']}")
    figure, (panel,) = _style.figure(1, 1, (7, 4.6))
    runs: dict[tuple[str, float], list[tuple[float, float]]] = {}
    for run in good:
        variant = ", ".join(f"{name} {run[name]}" for name in varied)
        runs.setdefault((variant, run["message_cost"]), []).append((run["messages"], run["state_cost"]))
    groups, one_price = [np.array(group) for group in runs.values()], len({price for _, price in runs}) == 1
    medians = np.array([np.median(group, axis=0) for group in groups])
    for variant in dict.fromkeys(variant for variant, _ in runs):
        panel.plot(*medians[[own == variant for own, _ in runs]].T, color="0.4", linewidth=1, zorder=1)
    entries: dict[str, Any] = {}
    for index, ((variant, price), group, median) in enumerate(zip(runs, groups, medians, strict=True)):
        name = variant if variant and one_price else f"price {price:g}" + f", {variant}" * bool(variant)
        x_span, y_span = np.stack([median - group.min(0), group.max(0) - median], 1)[..., None]
        panel.plot(*group.T, ".", color=f"C{index}", alpha=0.5)
        entries[name] = panel.errorbar(
            median[0], median[1], xerr=x_span, yerr=y_span, fmt="o", color=f"C{index}", capsize=3
        )
    if periodic:
        front = np.array([(run["messages"], run["state_cost"]) for run in periodic])
        (entries["periodic LQR"],) = panel.plot(*front.T, "s--", color="black", markersize=4, linewidth=1, zorder=1)
        # A period that loses the plant would flatten everything else.
        least = min(front[:, 1].min(), min(group[:, 1].min() for group in groups))
        ceiling = 2 * max(front[:, 1].min(), *(group[:, 1].max() for group in groups))
        if front[:, 1].max() > ceiling > least:
            panel.set_ylim(least - 0.05 * (ceiling - least), ceiling)
    failed = len(records) - len(good)
    panel.set_title("Median and range over seeds" + f" (failed runs: {failed})" * bool(failed))
    panel.set(xlabel="messages", ylabel="state cost", xscale="log")
    _plain_log_ticks(panel.xaxis)
    _style.legend(figure, entries, loc="outside right center")
    return figure


def _plain_log_ticks(axis: Any) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
