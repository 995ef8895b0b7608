"""The window of an order: the range of the readings that the hold should bring, and a margin on both sides."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core.batches import on_host
from ..._core.coordinates import wrap, wrap_around
from ..._core.tensors import Float64Module
from ...estimation.silence import Window
from ..objective import Objective

# The present reading lies inside the window by at least this share of the noise margin.
AROUND_THE_READING = 1 / 3


class WindowRule(Float64Module):
    """Each tensor is ``(m,)``, in the units of the readings.

    Args:
        margin: How far a reading may lie beyond the predicted ones. inf where it is not watched.
        noise_margin: The margin that noise alone seldom passes.
        stopping_distance: How far inside a limit the node wakes, so that there is time to act.
        predicts: Without, the margin lies around the present reading, as in send-on-delta.
    """

    margin: Tensor
    noise_margin: Tensor
    stopping_distance: Tensor

    def __init__(self, margin: Tensor, noise_margin: Tensor, stopping_distance: Tensor, predicts: bool = True) -> None:
        super().__init__()
        self.predicts = predicts
        self._register(margin=margin, noise_margin=noise_margin, stopping_distance=stopping_distance)

    def forward(self, objective: Objective, path: Tensor, reading: Tensor, hold: Tensor) -> Window:
        """Return the windows ``(S, m)`` of holds ``(S,)`` after readings, along the mean states ``(S, T, n)``."""
        m, task = objective.readings, objective.task
        path = path[..., :m]
        reading = torch.where(reading.isfinite(), reading, path[:, 0])
        if not self.predicts:
            return _finite_or_open(reading - self.margin, reading + self.margin)

        # An angle is watched on the turn on which its sensor reports it.
        path = path + (reading + wrap(path[:, 0] - reading, task.angles) - path[:, 0])[:, None]
        after_the_end = torch.arange(path.shape[1], device=hold.device) > hold[:, None]
        path = torch.where(after_the_end[..., None], path[:, :1], path)
        lowest, highest = torch.full_like(reading, -torch.inf), torch.full_like(reading, torch.inf)
        if task.state_limits is not None:
            turns = reading - wrap_around(reading, objective.states.centre[:m], task.angles)
            lowest, highest = (end + turns for end in task.state_limits.to(reading.device).T)
        high = self._upper_threshold(path.amax(1), reading, highest)
        low = -self._upper_threshold(-path.amin(1), -reading, -lowest)
        watched = self.margin.isfinite()
        return _finite_or_open(low.masked_fill(~watched, torch.nan), high)

    def _upper_threshold(self, top: Tensor, reading: Tensor, limit: Tensor) -> Tensor:
        """Return the threshold above the highest predicted reading. Near a limit it shrinks, as far as noise allows."""
        wanted = (top + self.margin).minimum(limit - self.stopping_distance)
        least = top + (limit - top).clamp(self.noise_margin / 2, self.noise_margin)
        return wanted.maximum(least).maximum(reading + AROUND_THE_READING * self.noise_margin)

    def pack(self) -> dict[str, Any]:
        return super().pack() | {"predicts": self.predicts}


def _finite_or_open(low: Tensor, high: Tensor) -> Window:
    usable = low.isfinite() & high.isfinite()
    return Window(on_host(low.masked_fill(~usable, -torch.inf)), on_host(high.masked_fill(~usable, torch.inf)))
