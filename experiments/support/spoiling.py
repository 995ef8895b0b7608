"""Ways in which a log goes wrong. Each changes the readings ``(T, m)`` and the inputs ``(T, p)``, in half-ranges."""

import numpy as np


def another_plants_inputs(readings, inputs, random):
    return readings, np.roll(inputs[::-1], random.integers(len(inputs)), 0)


def inputs_logged_early(readings, inputs, random):
    shift = random.integers(30, 100)
    return readings[:-shift], inputs[shift:]


def inputs_logged_late(readings, inputs, random):
    shift = random.integers(30, 100)
    return readings[shift:], inputs[:-shift]


def sensor_freezes(readings, inputs, random):
    start = random.integers(len(readings) // 3, 2 * len(readings) // 3)
    return np.vstack([readings[:start], 0 * readings[start:] + readings[start]]), inputs


def wires_swapped_halfway(readings, inputs, random):
    return readings, inputs * np.where(np.arange(len(inputs)) < len(inputs) // 2, 1, -1)[:, None]


def units_change_halfway(readings, inputs, random):
    return readings, inputs * np.where(np.arange(len(inputs)) < len(inputs) // 2, 1, 0.25)[:, None]


def rows_shuffled(readings, inputs, random):
    order = random.permutation(len(inputs))
    return readings[order], inputs[order]


def newest_first(readings, inputs, random):
    return readings[::-1], inputs[::-1]


def only_noise(readings, inputs, random):
    return 0.02 * random.normal(size=readings.shape).cumsum(0) / 3, inputs


def too_short(readings, inputs, random):
    return readings[:40], inputs[:40]


def columns_swapped(readings, inputs, random):
    return inputs, readings


def inputs_lost_in_patches(readings, inputs, random):
    return readings, inputs * (np.arange(len(inputs)) // 100 % 3 > 0)[:, None]


SPOILERS = (
    another_plants_inputs,
    inputs_logged_early,
    inputs_logged_late,
    sensor_freezes,
    wires_swapped_halfway,
    units_change_halfway,
    rows_shuffled,
    newest_first,
    only_noise,
    too_short,
    columns_swapped,
    inputs_lost_in_patches,
)
