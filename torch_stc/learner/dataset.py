"""All that a learner has measured, and which of its transitions follow one another."""

from __future__ import annotations

from typing import Any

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
    """Transitions in the order of their arrival.

    Attributes:
        transitions: All of them.
        breaks: The rows that begin an episode or a log.
        gaps: For a row that follows missing readings, the inputs ``(g, p)`` since the row before it.
    """

    def __init__(self, transitions: Transitions, breaks: list[int], gaps: dict[int, Tensor]) -> None:
        self.transitions, self.breaks, self.gaps = transitions, breaks, gaps

    def __len__(self) -> int:
        return len(self.transitions)

    def extended(self, transitions: Transitions, gaps: dict[int, Tensor] | None = None) -> Dataset:
        """Return this dataset with another episode or log, whose ``gaps`` count from its own first row."""
        moved = {len(self) + row: inputs for row, inputs in (gaps or {}).items()}
        return Dataset(self.transitions + transitions, [*self.breaks, len(self)], self.gaps | moved)

    def until(self, count: int) -> Dataset:
        """Return the dataset as it was with so many transitions."""
        gaps = {row: inputs for row, inputs in self.gaps.items() if row < count}
        return Dataset(self.transitions.take(slice(count)), [row for row in self.breaks if row < count], gaps)

    def continues(self) -> Tensor:
        """Return whether each row starts where the one before it ended, ``(N,)``, on the CPU."""
        data = self.transitions
        joined = (data.states == data.next_states.roll(1, 0)).all(1).cpu()
        joined[[row for row in (0, *self.breaks, *self.gaps) if row < len(self)]] = False
        return joined

    def runs(self, wild: Tensor) -> list[Run]:
        """Return the stretches of consecutive steps. What the ``wild`` rows ``(N,)`` reached counts as missing."""
        data, joined = self.transitions.to("cpu"), self.continues()
        joined[list(self.gaps)] = True
        reached = data.next_states.masked_fill(wild[:, None], torch.nan)
        edges = torch.cat([(~joined).nonzero()[:, 0], torch.tensor([len(self)], device="cpu")])
        long = (edges.diff() >= SHORTEST_RUN).nonzero()[:, 0]
        runs = []
        for first, end in zip(edges[long].tolist(), edges[long + 1].tolist(), strict=True):
            # A run cannot start from a wild reading.
            first += int((~wild[first:end]).long().argmax())
            readings, inputs, done = [data.states[first, None]], [], first
            for row in sorted(row for row in self.gaps if first < row < end):
                missing = torch.full_like(data.states[:1], torch.nan).expand(len(self.gaps[row]) - 1, -1)
                readings += [reached[done:row], missing, data.states[row, None]]
                inputs += [data.inputs[done:row], self.gaps[row]]
                done = row
            runs.append(Run(torch.cat([*readings, reached[done:end]]), torch.cat([*inputs, data.inputs[done:end]])))
        return runs

    def pack(self) -> dict[str, Any]:
        return {
            "transitions": vars(self.transitions) | self.transitions.names,
            "breaks": self.breaks,
            "gaps": self.gaps,
        }

    @classmethod
    def unpack(cls, content: dict[str, Any], device: torch.device) -> Dataset:
        transitions = Transitions(**content["transitions"]).to(device)
        return cls(transitions, list(content.get("breaks", [])), dict(content.get("gaps", {})))


def subset(data: Transitions, task: Task) -> Transitions:
    """Return at most ``MODEL_POINTS`` transitions, each far from the others."""
    data = data.take(slice(None, None, max(1, -(-len(data) // MOST_CANDIDATES))))
    if len(data) <= MODEL_POINTS:
        return data
    points = torch.cat([task.error(data.states), data.inputs], 1)
    return data.take(spread_out(points / standardise(points)[1], MODEL_POINTS))
