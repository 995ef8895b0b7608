"""All that a learner has measured, and which of its transitions follow one another."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dynamics.kernel import spread_out
from ..dynamics.regression import standardise
from ..task import Task
from ..transitions import Transitions, series
from .records import Run

SHORTEST_RUN = 2
COMPLETE_SHARE = 2 / 3
# Beyond this many transitions the model takes a well-spread subset, so that a refit stays within seconds.
MODEL_POINTS = 3000
# Choosing it takes time in proportion to the data, so longer logs are first thinned evenly to this.
MOST_CANDIDATES = 60_000


class Dataset:
    """Steps in the order of their arrival. ``len`` counts them.

    Attributes:
        steps: All of them. A missing reading is NaN.
        transitions: Those that have all readings at both ends.
    """

    def __init__(self, steps: Transitions) -> None:
        self.steps, self.transitions = steps, steps.complete()

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def spans(self) -> Transitions:
        """From each reading to the next in its run, with the mean inputs between. A sensor keeps its last value."""
        parts = [self.steps.take(slice(0)).to("cpu")]
        for readings, inputs in self.runs(shortest=1):
            steps = readings.isfinite().any(1).nonzero()[:, 0]
            latest = (torch.arange(len(readings), device="cpu")[:, None] * readings.isfinite()).cummax(0).values
            ends, sums = readings.gather(0, latest)[steps], pad(inputs.cumsum(0), (0, 0, 1, 0))[steps]
            means = (sums.diff(dim=0) / steps.diff()[:, None]).tensor_split([self.steps.sizes[1]], 1)
            parts.append(Transitions.unpack(series.steps_of(ends, *means)))
        packed = [part.pack() for part in parts]
        rows = {name: torch.cat([part[name] for part in packed]) for name in parts[0].rows()}
        return Transitions.unpack(rows).complete()

    @property
    def is_sparse(self) -> bool:
        """Whether much of what was read lies beside a missing reading, and so in no transition."""
        return len(self.transitions) < COMPLETE_SHARE * int(self.steps.next_states.isfinite().any(1).sum())

    def extended(self, steps: Transitions) -> Dataset:
        """Return this dataset with another episode or log."""
        starts = steps.starts.clone()
        starts[:1] = True
        return Dataset(self.steps + steps.changed(starts=starts))

    def until(self, count: int) -> Dataset:
        """Return the dataset as it was with so many steps."""
        return Dataset(self.steps.take(slice(count)))

    def runs(self, wild: Tensor | None = None, *, shortest: int = SHORTEST_RUN, most: int | None = None) -> list[Run]:
        """Return the stretches of consecutive steps, or the ``most`` from all over them.

        What the ``wild`` transitions reached counts as missing.
        """
        return list(self.runs_by_step(wild, shortest=shortest, most=most).values())

    def runs_by_step(self, wild: Tensor | None, *, shortest: int, most: int | None = None) -> dict[int, Run]:
        """Return the same, each under the step at which it begins."""
        data = self.steps.to("cpu")
        spoiled = torch.zeros_like(data.starts)
        if wild is not None:
            spoiled[data.whole()] = wild
        reached, inputs = data.next_states.masked_fill(spoiled[:, None], torch.nan), data.model_inputs
        # A run cannot start from a reading that is wild or missing.
        sound = ~spoiled & data.states.isfinite().any(1)
        edges = torch.cat([(~data.continues()).nonzero()[:, 0], torch.tensor([len(self)], device="cpu")])
        long = (edges.diff() >= shortest).nonzero()[:, 0]
        long, runs = long if most is None else long[:: len(long) // most + 1], {}
        for first, end in zip(edges[long].tolist(), edges[long + 1].tolist(), strict=True):
            first += int(sound[first:end].long().argmax())
            runs[first] = Run(torch.cat([data.states[first, None], reached[first:end]]), inputs[first:end])
        return runs


def subset(data: Transitions, task: Task) -> Transitions:
    """Return at most ``MODEL_POINTS`` transitions, each far from the others."""
    data = data.take(slice(None, None, max(1, -(-len(data) // MOST_CANDIDATES))))
    if len(data) <= MODEL_POINTS:
        return data
    points = torch.cat([task.error(data.states), data.model_inputs], 1)
    return data.take(spread_out(points / standardise(points)[1], MODEL_POINTS))
