"""A figure is one cell of a table. It has a value for each seed, and it slips if their summary gets clearly worse."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.common import spread

LOWER, HIGHER = -1, 1
# A figure may get worse by so many standard errors of its summary over seeds.
STANDARD_ERRORS, RESAMPLES = 2.0, 500


class Column(NamedTuple):
    heading: str
    form: str = ".2f"
    better: int = 0  # LOWER or HIGHER. 0 if the figure only describes a result, and cannot slip
    share: float = 0.03  # the least allowance, as a share of the figure
    least: float = 0.0  # and in its own units
    summary: Callable = np.mean

    def summarised(self, values):
        """Return the summary of the values that exist. None stands for one that is not finite."""
        known = [value for value in values if value is not None]
        return float(self.summary(known)) if known else math.nan

    def allowance(self, values):
        """Return how much worse the summary may get by chance."""
        known = np.array([value for value in values if value is not None])
        floor = max(self.least, self.share * abs(self.summarised(values)))
        if len(known) < 2:
            return floor
        resampled = np.random.default_rng(0).choice(known, (RESAMPLES, len(known)))
        error = np.std([self.summary(each) for each in resampled]) * math.sqrt(len(known) / (len(known) - 1))
        return max(floor, STANDARD_ERRORS * error)

    def change(self, committed, found):
        """Return 1 if the figure is clearly better, -1 if it has slipped, and else 0."""
        if not self.better:
            return 0
        if (lost := found.count(None) - committed.count(None)) != 0:
            return -int(np.sign(lost))
        gain = self.better * (self.summarised(found) - self.summarised(committed))
        return int(np.sign(gain)) if abs(gain) > self.allowance(committed) else 0

    def cell(self, values):
        """Return the summary as text. A mean that can slip also shows its range."""
        known = [value for value in values if value is not None]
        if not known:
            return "–"
        if self.better and self.summary is np.mean:
            return spread(known, self.form)
        return format(self.summarised(values), self.form)


class Row(NamedTuple):
    """What one seed gives for one row of a table."""

    table: str
    label: str
    values: dict


class Table:
    """Its ``name`` is its key in the committed figures, and its mark in the manual. ``corner`` heads the labels."""

    by_name = {}

    def __init__(self, name, corner, *columns):
        self.name, self.corner = name, corner
        self.columns = {column.heading: column for column in columns}
        self.by_name[name] = self

    def row(self, label, *values):
        """Return a row with a value for each of the first columns."""
        numbers = (float(f"{float(value):.5g}") if math.isfinite(value) else None for value in values)
        return Row(self.name, label, dict(zip(self.columns, numbers, strict=False)))

    def markdown(self, rows):
        """Return the table, from each row's label to each column's values."""
        lines = [[self.corner, *self.columns]]
        for label, cells in rows.items():
            lines.append([label, *(column.cell(cells.get(heading, [])) for heading, column in self.columns.items())])
        header, *body = ("| " + " | ".join(line) + " |" for line in lines)
        return "\n".join([header, "|" + "---|" * len(lines[0]), *body])


class Change(NamedTuple):
    slipped: bool
    text: str


def changes(committed, found):
    """Yield each figure that differs by more than its allowance. Both map table, row and column to the values."""
    for name, rows in found.items():
        for label, cells in rows.items():
            for heading, values in cells.items():
                column = Table.by_name[name].columns[heading]
                before = committed.get(name, {}).get(label, {}).get(heading)
                if before and (change := column.change(before, values)):
                    text = f"{name}: {label}, {heading}: {column.cell(before)} to {column.cell(values)}"
                    yield Change(change < 0, text)
