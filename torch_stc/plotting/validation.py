"""The pictures behind ``Validation.plot`` and ``Learner.plot_forecast``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..gaussian import Gaussian
    from ..task import Task

# The data are drawn for so many forecasts' lengths, and at least for so many steps.
SHOWN_FORECASTS, LEAST_STEPS = 6, 100
BAND = 1.96


class Panels(NamedTuple):
    """Of m readings, with K forecasts over H of the N steps."""

    origins: np.ndarray  # (K,)
    readings: np.ndarray  # (N, m): at the end of each step
    forecasts: np.ndarray  # (H, K, m)
    errors: dict[str, np.ndarray]  # (H, m), of each forecaster
    responses: np.ndarray  # (3, steps, m, p): the model's, and the ends of the range


def plot_validation(panels: Panels, task: Task, trusted: bool) -> Figure:
    m, p = panels.responses.shape[2:]
    figure, axes = _style.figure(m, 2 + p, (8.5 + 3 * p, 0.9 + 2.4 * m), width_ratios=[2, 1] + [1] * p)
    inputs = _style.names(None, task, p, "input")
    for index, name in enumerate(_style.names(None, task, m, "state")):
        of_forecasts, of_errors, *of_responses = row = axes[index * (2 + p) : (index + 1) * (2 + p)]
        entries = _forecasts(of_forecasts, panels, index)
        of_forecasts.set_ylabel(name, **_style.PLAIN)
        for (forecaster, errors), colour in zip(panels.errors.items(), ("C0", "C1", "0.6"), strict=True):
            steps = np.arange(1, len(errors) + 1)
            (entries[forecaster],) = of_errors.plot(
                steps, errors[:, index], color=colour, marker="o" * (len(steps) == 1)
            )
        of_errors.set_ylim(bottom=0)
        for panel, response in zip(of_responses, panels.responses[:, :, index].transpose(2, 0, 1), strict=True):
            middle, low, high = np.pad(response, ((0, 0), (1, 0)))
            panel.plot(middle, color="C0")
            entries["90% range"] = panel.fill_between(range(len(low)), low, high, color="C0", alpha=0.2, linewidth=0)
        titles = ["Forecasts", "Mean absolute error", *(f"A unit step of\n{input}" for input in inputs)]
        for panel, title, label in zip(row, titles, ["step", "steps ahead", *["steps"] * p], strict=True):
            panel.set_title(title if index == 0 else "", fontsize="medium", **_style.PLAIN)
            panel.set_xlabel(label if index == m - 1 else "")
            _style.whole_ticks(panel.xaxis)
    figure.suptitle("Trusted" if trusted else "Do not trust this controller", color="black" if trusted else "C3")
    _style.legend(figure, entries, loc="outside lower center", ncols=len(entries))
    return figure


def _forecasts(panel: Axes, panels: Panels, index: int) -> dict[str, object]:
    """Draw the newest data, and forecasts that follow one another."""
    horizon, count = len(panels.forecasts), len(panels.readings)
    free = first = max(count - max(SHOWN_FORECASTS * horizon, LEAST_STEPS), 0)
    values = panels.readings[first:, index]
    style = "." if horizon == 1 or np.isnan(values).mean() > 0.5 else "-"
    (data,) = panel.plot(range(first + 1, count + 1), values, style, color="black", linewidth=0.8, markersize=3)
    for origin, path in zip(panels.origins, panels.forecasts[..., index].T, strict=True):
        if origin >= free and (known := np.flatnonzero(np.isfinite(path))).size:
            panel.plot(origin + 1 + known, path[known], color="C0", marker="o", markersize=4, markevery=[0])
            free = origin + known[-1] + 1
    return {"data": data}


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
