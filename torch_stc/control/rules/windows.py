"""The window of an order: the range of the readings that each piece should bring, and a margin on both sides."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._core.batches import on_host
from ..._core.coordinates import wrap, wrap_around
from ..._core.module import Float64Module
from ..._core.pieces import from_pieces, rows_at, switches
from ..._core.rows import stacked
from ...bands import edges
from ...estimation.silence import Window
from ..objective import Objective
from ..outlook import Outlook

# The present reading lies inside the window by at least this share of the noise margin.
AROUND_THE_READING = 1 / 3
# A piece of its own must narrow the window by so many margins, summed over its steps.
LEAST_NARROWING = 1.0


class WindowRule(Float64Module):
    """Each tensor is ``(m,)``, in the units of the readings.

    Args:
        margin: How far a reading may lie beyond the predicted ones. inf where it is not watched.
        noise_margin: The margin that noise alone seldom passes.
        stopping_distance: How far inside a limit the node wakes, so that there is time to act.
        predicts: Without, the margin lies around the present reading, as in send-on-delta.
        pushes: ``(m, p)``. 1 where more of an input raises a reading, -1 where it lowers it, and 0 if that is unclear.
        foresees: Without, the path is that under the present disturbances, so that the node wakes when they change.
    """

    margin: Tensor
    noise_margin: Tensor
    stopping_distance: Tensor
    pushes: Tensor

    def __init__(
        self,
        margin: Tensor,
        noise_margin: Tensor,
        stopping_distance: Tensor,
        predicts: bool = True,
        pushes: Tensor | None = None,
        foresees: bool = True,
    ) -> None:
        super().__init__()
        self.predicts, self.foresees = predicts, foresees
        pushes = torch.zeros_like(margin[:, None]) if pushes is None else pushes
        self._register(margin=margin, noise_margin=noise_margin, stopping_distance=stopping_distance, pushes=pushes)

    def forward(
        self,
        objective: Objective,
        path: Tensor,
        reading: Tensor,
        inputs: np.ndarray,
        hold: np.ndarray,
        outlook: Outlook,
        widening: np.ndarray,
    ) -> Window:
        """Return the windows ``(S, s, m)`` of orders after some readings.

        Args:
            objective: The task.
            path: The mean states from now on, ``(S, T, n)``.
            reading: ``(S, m)``.
            inputs: ``(S, s, p)``.
            hold: ``(S,)``.
            outlook: From now on.
            widening: A factor on the margins, ``(S,)``.
        """
        m, task = objective.readings, objective.task
        path = path[..., :m]
        reading = torch.where(reading.isfinite(), reading, path[:, 0])
        if not self.predicts:
            low, high = reading[:, None] - self.margin, reading[:, None] + self.margin
            return _open_where(~high.isfinite(), low, ~high.isfinite(), high)

        # An angle is watched on the turn on which its sensor reports it.
        path = path + (reading + wrap(path[:, 0] - reading, task.angles) - path[:, 0])[:, None]
        lowest, highest = torch.full_like(reading, -torch.inf), torch.full_like(reading, torch.inf)
        if task.state_limits is not None:
            turns = reading - wrap_around(reading, objective.states.centre[:m], task.angles)
            lowest, highest = (end + turns for end in task.state_limits.to(reading.device).T)
        setpoints = wrap_around(outlook.setpoints.span(0, path.shape[1]), reading[:, None], task.angles)
        band = torch.stack([setpoints + edge for edge in edges(outlook.widths.span(0, path.shape[1]))])
        # Where no input has a price, nothing is gained by hearing of a reading that is inside its band.
        is_free = ~outlook.prices.values.flatten(1).bool().any(1)[:, None, None]
        margin = (self.margin * reading.new_tensor(widening)[:, None]).maximum(self.noise_margin)[:, None]

        # From here on each of the J pieces has its own row, with the T steps that it spans.
        starts = np.zeros((len(hold), 1), int)
        if task.segments > 1:
            starts = _starts(on_host(path / margin), inputs, hold, task.segments)
        ends = np.column_stack([starts[:, 1:], hold])
        steps = torch.from_numpy(np.minimum(starts[..., None] + np.arange(path.shape[1]), ends[..., None]))
        plants = torch.from_numpy(np.arange(len(hold))[:, None, None])
        path, band = path[plants, steps], band[:, plants, steps]
        first = torch.where(steps[..., :1].to(path.device) == 0, reading[:, None], path[:, :, 0])
        raising, lowering = self._saturated(objective, reading.new_tensor(rows_at(inputs, starts)))
        lowest, highest = lowest[:, None], highest[:, None]
        high = self._upper_threshold(path.amax(2), first, margin, band.amin(3), is_free, highest, raising)
        low = -self._upper_threshold(-path.amin(2), -first, margin, -band.amax(3).flip(0), is_free, -lowest, lowering)
        usable = self.margin.isfinite() & path.isfinite().all(2) & ~(high - low).isnan()
        # While the inputs do all that they can against one side, a reading on that side would change no order.
        by_piece = _open_where(~usable | raising, low, ~usable | lowering, high)
        return Window._make(from_pieces(starts, end) for end in by_piece)

    def _saturated(self, objective: Objective, input: Tensor) -> tuple[Tensor, Tensor]:
        """Return which readings ``(S, J, m)`` all inputs raise as much as they can, and which they lower so."""
        agreements = objective.sides(objective.inputs.to_unit(input))[:, :, None] * self.pushes
        return (agreements > 0).all(3), (agreements < 0).all(3)

    def _upper_threshold(
        self,
        top: Tensor,
        reading: Tensor,
        margin: Tensor,
        band: Tensor,
        is_free: Tensor,
        limit: Tensor,
        raising: Tensor,
    ) -> Tensor:
        """Return the threshold above the highest predicted reading. Near a limit it shrinks, as far as noise allows.

        A reading that the inputs are ``raising`` as fast as they can may go half of the way to the next edge of its
        ``band``, ``(2, S, J, m)``.
        """
        (low, high), wanted = band, top + margin
        wanted = torch.where(raising, wanted.maximum((top + torch.where(top < low, low, high)) / 2), wanted)
        wanted = torch.where(is_free & (low < high) & (reading >= low), wanted.maximum(high), wanted)
        wanted = wanted.minimum(limit - self.stopping_distance)
        least = top + (limit - top).clamp(self.noise_margin / 2, self.noise_margin)
        return wanted.maximum(least).maximum(reading + AROUND_THE_READING * self.noise_margin)


def _starts(path: np.ndarray, inputs: np.ndarray, hold: np.ndarray, segments: int) -> np.ndarray:
    """Return the steps ``(S, J)`` at which the window changes: with the inputs, and where spare pieces narrow it most.

    The ``path`` ``(S, T, m)`` is in margins. A plant with fewer repeats its last.
    """
    found = []
    for readings, later, steps in zip(np.nan_to_num(path), switches(inputs).tolist(), hold.tolist(), strict=True):
        edges = sorted({0, *(step for step in later if step < steps), steps})
        for _ in range(segments - 1 - np.count_nonzero(later)):
            gain, step = max(_best_cut(readings, start, end) for start, end in pairwise(edges))
            edges = sorted([*edges, step]) if gain > LEAST_NARROWING else edges
        found.append(np.array(edges[:-1])[:, None])
    return stacked(found, 1)[0][..., 0].astype(int)


def _best_cut(readings: np.ndarray, start: int, end: int) -> tuple[float, int]:
    """Return by how much one cut of a piece can lower the sum of its steps' ranges, and its step."""
    own, steps = readings[start : end + 1], np.arange(end - start + 1)
    before, after = ((np.maximum.accumulate(way) - np.minimum.accumulate(way)).sum(1) for way in (own, own[::-1]))
    areas = steps * before + (steps * after)[::-1]
    return areas[0] - areas.min(), start + int(areas.argmin())


def _open_where(below: Tensor, low: Tensor, above: Tensor, high: Tensor) -> Window:
    return Window(on_host(low.masked_fill(below, -torch.inf)), on_host(high.masked_fill(above, torch.inf)))
