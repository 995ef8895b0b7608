"""The picture behind ``Learner.plot_forecast``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from . import _style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..gaussian import Gaussian
    from ..task import Task

BAND = 1.96


def plot_forecast(
    readings: np.ndarray,
    inputs: np.ndarray,
    forecast: Gaussian,
    task: Task,
    state_names: Sequence[str] | None,
    input_names: Sequence[str] | None,
) -> Figure:
    """Draw a log's readings ``(T + 1, n)`` and model inputs ``(T, p)``, and the forecast of its last readings."""
    n, p = readings.shape[1], inputs.shape[1]
    labels = _style.signal_names(state_names, input_names, task, task.sizes)
    mean, width = forecast.mean.cpu().numpy(), BAND * forecast.variance.sqrt().cpu().numpy()
    steps = np.arange(len(readings) - len(mean), len(readings))
    figure, axes = _style.figure(n + p, 1, (8, 1 + 2 * n + p), sharex=True, height_ratios=[2] * n + [1] * p)
    has_gaps = np.isnan(readings).any()
    for index, panel in enumerate(axes[:n]):
        centre, half = mean[:, index], width[:, index]
        entries = {
            "log": panel.plot(readings[:, index], ".-" if has_gaps else "-", color="black", linewidth=1)[0],
            "forecast": panel.plot(steps, centre, color="C0")[0],
            "95% band": panel.fill_between(steps, centre - half, centre + half, color="C0", alpha=0.2, linewidth=0),
            "last reading given": panel.axvline(steps[0] - 1, color="0.5", linestyle=":"),
        }
        # The band of an unstable plant would flatten everything else.
        low, high = np.nanmin(readings[:, index]), np.nanmax(readings[:, index])
        if high > low:
            panel.set_ylim(*np.clip(panel.get_ylim(), 2 * low - high, 2 * high - low))
    for panel, values in zip(axes[n:], inputs.T, strict=True):
        panel.plot(np.append(values, values[-1]), drawstyle="steps-post", color="black", linewidth=1)
    for panel, label in zip(axes, labels, strict=True):
        panel.set_ylabel(label, **_style.PLAIN)
    axes[-1].set_xlabel("step")
    _style.legend(figure, entries, loc="outside upper center", ncols=4)
    figure.align_ylabels()
    return figure
