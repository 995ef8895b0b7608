"""What is wrong with the data and the episodes. Each finding says what to do."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core.coordinates import Box
from ..exceptions import DataWarning, RunWarning
from .excursions import excursion, failed
from .screening import ScreenedData

ROWS_SHOWN = 24
# A sensor that repeats itself for so many steps under a changing input is stuck, unless it often does.
STUCK_STEPS = 30
# In half-ranges: a span so narrow suggests other units, and a setpoint so far from all data is out of sight.
TINY_SPAN, OUT_OF_SIGHT = 1e-3, 0.1
# The first episodes know nothing, so they may fail. Of the others, these last ones are judged.
FIRST_EPISODES, LAST_EPISODES = 2, 5
NOTABLE_BREACH = 0.05


def changes_to_the_data(screened: ScreenedData) -> Iterator[Warning]:
    if screened.assumed:
        state, input = (
            ", ".join(f"{entry:.4g}" for entry in each)
            for each in (screened.dataset.steps.states[0], screened.task.idle_input)
        )
        yield DataWarning(
            f"the input never varied, so the log was taken for a step test: the plant is assumed to have rested at "
            f"({state}) under the input ({input}) before its first row. If it did not, the controller is wrong; log "
            "again, with a change of the input"
        )
    if rows := _rows(screened.wild[screened.assumed :]):
        yield DataWarning(
            f"wild readings were left out of the model: rows {rows} of .transitions, counted from 0, start or end "
            "at one. Check the sensor and its wiring"
        )
    if rows := _rows(screened.other_regime[screened.assumed :]):
        yield DataWarning(
            f"rows {rows} of .transitions, counted from 0, were left out of the model, because they follow another "
            "law than the rest, as at an end stop. The controller knows nothing of it; give state_limits to keep away"
        )


def _rows(marked: Tensor) -> str:
    rows = marked.nonzero()[:, 0].tolist()
    return ", ".join(map(str, rows[:ROWS_SHOWN])) + f" and {len(rows) - ROWS_SHOWN} more" * (len(rows) > ROWS_SHOWN)


def endings(history: list[dict[str, Any]]) -> Iterator[Warning]:
    last = history[FIRST_EPISODES:][-LAST_EPISODES:]
    reasons = Counter(entry["stopped"] for entry in last if failed(entry))
    if 2 * reasons.total() > len(last) and any(map(failed, last[-2:])):
        yield RunWarning(
            f"{reasons.total()} of the last {len(last)} episodes ended early, most because "
            f"{reasons.most_common(1)[0][0]}. The controller may do the same. Give state_limits for what must not "
            "happen, start nearer the setpoint, or pass explore_around="
        )
    elif last and min(entry.get("breach", 0) for entry in last[-2:]) > NOTABLE_BREACH:
        yield RunWarning(
            f"the last episode passed state_limits by {last[-1]['breach']:.0%} of a half-range. The controller may do "
            "the same; check that the inputs can keep the limits from this start, or learn for longer"
        )


def of_the_sensors(screened: ScreenedData) -> Iterator[Warning]:
    yield from _units(screened)
    yield from _frozen(screened)


def _units(screened: ScreenedData) -> Iterator[Warning]:
    task, data = screened.task, screened.trusted
    box, inputs = Box(task.state_bounds), Box(task.model_input_bounds)
    if (excursion(task, data.states) <= 1.25).double().mean() < 0.1:
        middle = data.states.median(0).values
        index = int(box.to_unit(middle).abs().argmax())
        low, high = task.state_bounds[index].tolist()
        yield DataWarning(
            f"the readings lie outside state_bounds: {task.describe_state(index)} is typically {middle[index]:.4g}, "
            f"but its bounds are ({low:g}, {high:g}). Check its units, and the order of the states"
        )
    for index in ((inputs.to_unit(data.model_inputs).abs() > 1.25).double().mean(0) > 0.5).nonzero()[:, 0].tolist():
        yield DataWarning(f"most values of {task.describe_input(index)} lie outside its bounds. Check its units")
    spans = (data.next_states.amax(0) - data.next_states.amin(0)) / box.half_range
    for index in ((spans > 0) & (spans < TINY_SPAN) & (len(data) > STUCK_STEPS)).nonzero()[:, 0].tolist():
        yield DataWarning(
            f"{task.describe_state(index)} spans only {spans[index] / 2:.1e} of its state_bounds. Check its units, "
            "and that the inputs reach the plant"
        )


def _frozen(screened: ScreenedData) -> Iterator[Warning]:
    data = screened.trusted
    for index, (before, after) in enumerate(zip(data.states.T, data.next_states.T, strict=True)):
        values, counts = torch.where(before == after, before, torch.nan).unique_consecutive(return_counts=True)
        length, value = int(counts.max()), values[counts.argmax()]
        first = int(counts[: counts.argmax()].sum())
        always = length == len(data) > 5
        # A coarse sensor repeats itself often, and a plant may rest against a stop.
        repeats_elsewhere = int((before == after).sum()) - length > 0.2 * (len(data) - length)
        at_a_stop = not before.min() < value < before.max() and first + length < len(data)
        driven = data.inputs[first : first + length].diff(dim=0).any(1).sum() > STUCK_STEPS / 6
        if always or (length >= STUCK_STEPS and driven and not repeats_elsewhere and not at_a_stop):
            when = "in every transition" if always else f"for {length} transitions in a row"
            yield DataWarning(
                f"the sensor of {screened.task.describe_state(index)} seems frozen: it read {value:g} {when}, whatever "
                "the input. Check the sensor, and that the inputs reach the plant; then learn from new data"
            )


def out_of_sight(screened: ScreenedData) -> Iterator[Warning]:
    errors = screened.task.error(screened.trusted.next_states) / Box(screened.task.state_bounds).half_range
    gap = torch.maximum(errors.amin(0), -errors.amax(0))
    if gap.max() > OUT_OF_SIGHT:
        yield DataWarning(
            f"{screened.task.describe_state(int(gap.argmax()))} never came near its setpoint, so the model is a guess "
            "there; check the units, or gather data nearer to the setpoint, as longer episodes may"
        )


def without_a_model(screened: ScreenedData, history: list[dict[str, Any]]) -> list[Warning]:
    """Return what can be said of data that gave no model."""
    return [
        *changes_to_the_data(screened),
        *endings(history),
        *(of_the_sensors(screened) if len(screened.trusted) else ()),
    ]


def no_data(last: dict[str, Any]) -> Warning:
    """Return the warning for episodes that gave no model, from the history's last entry."""
    return RunWarning(
        f"no episode gave a usable transition, so there is no controller. The last had {last['steps']} steps and "
        f"ended because {last['stopped'] or 'it was complete'}; check the plant and the bounds"
    )
