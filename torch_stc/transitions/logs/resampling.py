"""Put the histories of signals on plant steps: a reading at each step, and the mean of each input over it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .request import Request
from .signals import History, Signal

MOST_STEPS = 10_000_000
# A hole is a silence of this multiple of a signal's long ones, and of at least so many steps. A day always is one.
HOLE_FACTOR, LEAST_HOLE = 5.0, 24.0
# The loss of this share of a log, or of a day, is worth a word.
NOTABLE_SHARE = 0.1
# A sensor that logs only changes repeats a value in at most this share of its rows, as after a restart.
MOST_REPEATS = 0.05
# It ends a silence with a change of at most so many of its smallest, or of this multiple of a step's usual change.
SMALL_QUANTA, SMALL_FACTOR = 3.01, 1.5
# A disturbance that is unavailable for at most so many steps is interpolated.
MOST_BRIDGED = 6
# A signal with no more values than this is a switch.
MOST_POSITIONS = 5
# Rows keep to the steps if the mean cosine of their phase is above this, and above so many deviations of chance.
IN_PHASE, BY_CHANCE = 0.3, 3.0


class _Sensor(NamedTuple):
    """How a reading was logged."""

    hole: float  # the longest silence that is not one, in steps
    largest_change: float  # a silence that ends with at most this change kept its value; −1 if none did


def resampled(histories: list[History], request: Request, notes: list[str]) -> dict[str, np.ndarray]:
    """Return the rows of ``Transitions``."""
    n, p = len(request.states), len(request.inputs)
    parts, causes, total = [], Counter[str](), 0
    for history in histories:
        if empty := [signal.name for signal in history.signals if not np.isfinite(signal.values).any()]:
            causes[f"{empty[0]!r}, which has no value"] += 1
            continue
        history = _aligned(history, n, p)
        notes += _late_start(history, n)
        sensors = [_sensor(signal, history.day) for signal in history.signals[:n]]
        longest = max(sensor.hole for sensor in sensors)
        stretches = list(_between_holes(history.signals, longest))
        causes["a hole in the log"] += len(stretches) - 1
        for first, last, signals in stretches:
            if (total := total + last - first) > MOST_STEPS:
                raise ValueError(
                    f"it has more than {MOST_STEPS:,} steps of dt={request.dt:g}; raise dt, or keep a part"
                )
            steps = np.arange(first, last + 1.0)
            readings = np.column_stack([_readings(*each, steps) for each in zip(signals, sensors, strict=False)])
            acting = [_means(signal, steps) for signal in signals[n : n + p]]
            acting += [_bridged(_means(_until_stale(signal, history.day), steps)) for signal in signals[n + p :]]
            usable = _usable(readings, acting, steps, history, longest, causes)
            parts.append(_rows(readings, np.column_stack(acting), usable, p))

    found = ", ".join(f"{count} at {cause}" for cause, count in causes.items() if count)
    if not sum(len(part["states"]) for part in parts):
        cuts = f" ({found})" * bool(found)
        raise ValueError(
            f"it gives no step of dt={request.dt:g} with a reading, the inputs and the disturbances{cuts}. "
            "Check that dt is in seconds for timestamps, and else in the unit of the time column"
        )
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if found:
        notes.append(f"its {len(rows['starts'])} steps are in {rows['starts'].sum()} runs. Cuts: {found}")
    return rows


def _late_start(history: History, n: int) -> list[str]:
    """Return a note if much of the readings' time is lost because another signal has no row yet."""
    first, last = (
        min(signal.times[0] for signal in history.signals[:n]),
        max(each.times[-1] for each in history.signals),
    )
    latest = max(history.signals[n:], key=lambda signal: signal.times[0])
    if (lost := latest.times[0] - first) <= max(LEAST_HOLE, min(NOTABLE_SHARE * (last - first), history.day)):
        return []
    return [
        f"its first {lost:.0f} steps were left out, since {latest.name!r} has no row before. A home server keeps most "
        "states for only some days"
    ]


def _aligned(history: History, n: int, p: int) -> History:
    """Count the steps from where the readings are logged, or else the inputs. Rows that only jitter are rounded."""
    groups = [
        np.concatenate([each.times for each in part]) for part in (history.signals[:n], history.signals[n : n + p])
    ]
    origin = groups[0].min()
    for moments in reversed(groups):
        phase = np.angle(np.exp(2j * np.pi * moments).mean()) / (2 * np.pi)
        origin = phase if len(moments) > 2 and _in_phase(moments - phase) else origin
    signals = [signal._replace(times=signal.times - origin) for signal in history.signals]
    signals = [each._replace(times=each.times.round(0 if _in_phase(each.times) else 9)) for each in signals]
    return History(signals, history.day, [(start - origin, end - origin) for start, end in history.clock_changes])


def _in_phase(moments: np.ndarray) -> bool:
    return bool(np.cos(2 * np.pi * moments).mean() > np.clip(BY_CHANCE / np.sqrt(2 * len(moments)), IN_PHASE, 0.9))


def _sensor(signal: Signal, day: float) -> _Sensor:
    """Tell a sensor that logs only changes from one that is sampled, whose silences are missing readings."""
    gaps, changes = np.diff(signal.times), np.abs(np.diff(signal.values))
    gaps, changes = gaps[np.isfinite(changes)], changes[np.isfinite(changes)]
    if not changes.any():
        return _Sensor(LEAST_HOLE, -1.0)
    usual, long = np.quantile(gaps, [0.5, 0.95], method="lower")
    hole = max(min(max(HOLE_FACTOR * long, LEAST_HOLE), day), min(HOLE_FACTOR * usual, LEAST_HOLE), 2.0)
    silent, quantum = (gaps > 1.5) & (gaps <= hole), changes[changes > 1e-9 * changes.max()].min()
    ordinary = changes[gaps <= 1.5] if (gaps <= 1.5).any() else np.zeros(1)
    small = max(SMALL_QUANTA * quantum, SMALL_FACTOR * np.median(ordinary))
    # The last row may only mark the end of the export.
    repeats = (changes[:-1] == 0).sum() / len(changes)
    if repeats > MOST_REPEATS or (silent.any() and np.median(changes[silent]) > small):
        return _Sensor(hole, -1.0)
    return _Sensor(hole, max(small, SMALL_FACTOR * np.quantile(ordinary, 0.99)))


def _between_holes(signals: list[Signal], longest: float) -> Iterator[tuple[int, int, list[Signal]]]:
    """Yield the first and the last step of each stretch with no hole, and its rows. A change may hide in a hole."""
    moments = np.unique(np.concatenate([signal.times for signal in signals]))
    for stretch in np.split(moments, np.flatnonzero(np.diff(moments) > longest) + 1):
        rows = [
            slice(each.times.searchsorted(stretch[0]), each.times.searchsorted(stretch[-1], "right"))
            for each in signals
        ]
        yield round(stretch[0]), round(stretch[-1]), list(map(Signal.take, signals, rows))


def _readings(signal: Signal, sensor: _Sensor, steps: np.ndarray) -> np.ndarray:
    """Return the reading at each step: the one that still held, or else the nearest within half a step."""
    moments, values = (
        np.pad(signal.times, 1, constant_values=(-np.inf, np.inf)),
        np.pad(signal.values, 1, constant_values=np.nan),
    )
    before = moments.searchsorted(steps, "right") - 1
    nearest = before + (moments[before + 1] - steps < steps - moments[before])
    sampled = np.where(np.abs(moments[nearest] - steps) <= 0.5, values[nearest], np.nan)
    if sensor.largest_change < 0:
        return sampled
    silence = np.minimum(moments[before + 1], steps[-1]) - moments[before]
    kept = (silence <= sensor.hole) & ~(np.abs(values[before + 1] - values[before]) > sensor.largest_change)
    return np.where(kept, values[before], sampled)


def _means(signal: Signal, steps: np.ndarray) -> np.ndarray:
    """Return the mean over each step of a signal that keeps its last value. NaN if half of a step is unknown."""
    moments = np.union1d(steps, signal.times[(steps[0] < signal.times) & (signal.times < steps[-1])])
    values = np.pad(signal.values, (1, 0), constant_values=np.nan)[signal.times.searchsorted(moments[:-1], "right")]
    owners, weights = (moments[:-1] - steps[0]).astype(int), np.diff(moments) * np.isfinite(values)
    known, sums = (np.bincount(owners, each, len(steps) - 1) for each in (weights, weights * np.nan_to_num(values)))
    return np.where(known > 0.5, sums / np.maximum(known, 0.5), np.nan)


def _until_stale(signal: Signal, day: float) -> Signal:
    """Mark a disturbance as unavailable where it falls silent for days. A switch may rest, and so may rain at 0."""
    gaps, known = np.diff(signal.times, append=np.inf), signal.values[np.isfinite(signal.values)]
    if len(gaps) < 3 or not len(known):
        return signal
    usual = np.quantile(gaps[:-1], 0.95, method="lower")
    may_rest = (signal.values == 0) & (known.min() == 0) | (len(np.unique(known)) <= MOST_POSITIONS)
    stale = np.flatnonzero((gaps > max(day, HOLE_FACTOR * usual)) & np.isfinite(signal.values) & ~may_rest)
    # After the last row, the silence is as long as the log goes on.
    lasts = np.where(stale == len(gaps) - 1, max(day, HOLE_FACTOR * usual), max(usual, 1.0))
    times = np.insert(signal.times, stale + 1, signal.times[stale] + lasts)
    return Signal(signal.name, times, np.insert(signal.values, stale + 1, np.nan))


def _bridged(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    if not known.any():
        return values
    filled = np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])
    return np.where(known | (_span_between(known) <= MOST_BRIDGED + 1), filled, np.nan)


def _span_between(marked: np.ndarray) -> np.ndarray:
    """Return, for each entry, the distance from the last marked one up to it to the next one after it."""
    marks = np.pad(np.flatnonzero(marked).astype(float), 1, constant_values=(-np.inf, np.inf))
    return np.diff(marks)[np.cumsum(marked)]


def _usable(
    readings: np.ndarray,
    acting: list[np.ndarray],
    steps: np.ndarray,
    history: History,
    hole: float,
    causes: Counter[str],
) -> np.ndarray:
    """Return which steps lie between two readings with nothing unknown in between. Count the cuts by their cause."""
    read = np.isfinite(readings).any(1)
    checks = {"a hole in the readings": _span_between(read)[:-1] <= hole + 1}
    for signal, values in zip(history.signals[-len(acting) :], acting, strict=True):
        checks[f"unknown values of {signal.name!r}"] = np.isfinite(values)
    set_clock = [(steps[1:] >= start) & (steps[:-1] < end) for start, end in history.clock_changes]
    checks["a change of daylight saving time, in times without a zone"] = ~np.any([steps[1:] < steps[0], *set_clock], 0)
    for cause, good in checks.items():
        causes[cause] += max(int((np.diff(good.astype(int), prepend=0) > 0).sum()) - 1, 0) + (
            len(good) > hole and not good.any()
        )
    usable, interval = np.all(list(checks.values()), 0), np.cumsum(read)[:-1]
    return np.bincount(interval, ~usable)[interval] == 0


def _rows(readings: np.ndarray, acting: np.ndarray, usable: np.ndarray, p: int) -> dict[str, np.ndarray]:
    return {
        "states": readings[:-1][usable],
        "inputs": acting[usable, :p],
        "next_states": readings[1:][usable],
        "disturbances": acting[usable, p:],
        "starts": (np.diff(usable.astype(int), prepend=0) > 0)[usable],
    }
