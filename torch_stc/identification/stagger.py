"""Find by how many steps each input's dead time is longer than the shortest."""

from __future__ import annotations

import numpy as np

from .descent import Fit, descend
from .gaps import interpolated
from .likelihood import Filtered
from .records import Records
from .search import QUICK_ROUNDS, Search, Shape, most_dead_time
from .subspace import guess_dead_times


def staggered(records: Records, hint: Shape | None) -> Records:
    """Return the records with the late inputs moved, if a linear model is then clearly more probable."""
    if records.p == 1:
        return records
    guess = guess_dead_times(interpolated(records) if records.sparse else records, most_dead_time(records))
    if not np.ptp(guess):
        return records
    search = Search(records)
    fit, last = Search(records.staggered(guess - guess.min())).linear(hint), None
    while fit is not last:
        last, fit = fit, min([fit, *_neighbours(fit, records)], key=search.score)
    return min(search.linear(hint), fit, key=search.score).filtered.records


def _neighbours(fit: Fit, records: Records) -> list[Fit]:
    """Return the same model, fitted again with each input a step earlier and a step later."""
    fits, units = [], np.eye(records.p, dtype=int)
    for dead_times in fit.structure.dead_times + np.vstack([units, -units]):
        if dead_times.min() >= 0 and dead_times.max() <= most_dead_time(records):
            later = dead_times - dead_times.min()
            structure = fit.structure._replace(dead_time=int(dead_times.min()), later=later)
            start = Filtered(structure, fit.theta, records.staggered(later), fit.filtered.states)
            fits.append(descend(start, fit.sizes, QUICK_ROUNDS))
    return fits
