"""All that a learner has measured, and which of its transitions follow one another."""

from __future__ import annotations

import torch
from torch import Tensor

from ..dynamics.kernel import spread_out
from ..dynamics.regression import standardise
from ..estimation.identification import Run
from ..task import Task
from ..transitions import Transitions

SHORTEST_RUN = 2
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

    def extended(self, steps: Transitions) -> Dataset:
        """Return this dataset with another episode or log."""
        starts = steps.starts.clone()
        starts[:1] = True
        return Dataset(self.steps + steps.changed(starts=starts))

    def until(self, count: int) -> Dataset:
        """Return the dataset as it was with so many steps."""
        return Dataset(self.steps.take(slice(count)))

    def runs(self, wild: Tensor | None = None) -> list[Run]:
        """Return the stretches of consecutive steps. What the ``wild`` transitions reached counts as missing."""
        data = self.steps.to("cpu")
        spoiled = torch.zeros_like(data.starts)
        if wild is not None:
            spoiled[data.whole()] = wild
        reached, inputs = data.next_states.masked_fill(spoiled[:, None], torch.nan), data.model_inputs
        # A run cannot start from a reading that is wild or missing.
        sound = ~spoiled & data.states.isfinite().all(1)
        edges = torch.cat([(~data.continues()).nonzero()[:, 0], torch.tensor([len(self)], device="cpu")])
        long = (edges.diff() >= SHORTEST_RUN).nonzero()[:, 0]
        runs = []
        for first, end in zip(edges[long].tolist(), edges[long + 1].tolist(), strict=True):
            first += int(sound[first:end].long().argmax())
            runs.append(Run(torch.cat([data.states[first, None], reached[first:end]]), inputs[first:end]))
        return runs


def subset(data: Transitions, task: Task) -> Transitions:
    """Return at most ``MODEL_POINTS`` transitions, each far from the others."""
    data = data.take(slice(None, None, max(1, -(-len(data) // MOST_CANDIDATES))))
    if len(data) <= MODEL_POINTS:
        return data
    points = torch.cat([task.error(data.states), data.model_inputs], 1)
    return data.take(spread_out(points / standardise(points)[1], MODEL_POINTS))
